"""Failures of the machine that any command may meet, as messages for the user."""

import errno
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from zo_precond.settings.errors import UserError, shorten

LESS_MEMORY = (
    "Set a smaller train.micro_batch_size, or train.eval_batch_size for evaluating and predicting, "
    "and run the same command again. Or spread the model with model.device_map=auto or FSDP2."
)
# Only CUDA's allocator has an error of its own. MPS's and the CPU's raise a plain RuntimeError.
_NO_MEMORY = re.compile(
    r"^(OutOf)?MemoryError|out of memory|not enough memory|can(no|')t allocate memory"
    r"|Invalid buffer size|Unable to allocate|ALLOC_FAILED",
    re.IGNORECASE,
)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def foreseen_failures() -> Iterator[None]:
    try:
        yield
    except RecursionError as error:
        raise UserError("A value in the data is nested too deeply. Flatten it.") from error
    except (MemoryError, RuntimeError, OSError) as error:
        described = f"{type(error).__name__}: {error}"
        if isinstance(error, MemoryError) or _NO_MEMORY.search(described):
            detail = shorten(str(error), 400) or type(error).__name__
            raise UserError(f"The device ran out of memory. {LESS_MEMORY} ({detail})") from error
        if isinstance(error, OSError) and error.errno:
            raise system_error(error) from error
        raise


def system_error(error: OSError) -> UserError:
    """Whoever writes a result explains that failure, so a full disk here is the temporary one."""
    message = f"{error.filename}: " * (error.filename is not None) + f"{error.strerror}."
    if error.errno in _NO_ROOM:
        message += f" If {tempfile.gettempdir()} is full, set TMPDIR to a folder with more room."
    return UserError(message)
