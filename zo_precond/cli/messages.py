"""Warnings and notes, as the command shows them."""

import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


def show(text: str, end: str = "\n") -> None:
    """Print a user's or a model's text, also on a terminal that lacks some of its characters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), end=end, flush=True)


def stream(text: str) -> None:
    """Print part of a model's reply, in which no character may act on the terminal."""
    if sys.stdout.isatty():
        text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
    show(text, end="")


def is_main_process() -> bool:
    return os.environ.get("RANK", "0") == "0"


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _note(record.getMessage(), is_warning=record.levelno >= logging.WARNING)


def _note(message: object, *_: object, is_warning: bool = True, **__: object) -> None:
    text = str(message)
    if isinstance(message, RuntimeWarning):  # The optimizer's, to whoever wrote its closure.
        text = re.sub(r"The closure must .* If it does, the", "The", text)
        text = text.replace("closure", "forward pass")
    if is_main_process():
        tqdm.write(f"Warning: {text}" if is_warning else text, file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show warnings once for the job, with no source lines, and above any progress bar."""
    logger, handler = logging.getLogger("zo_precond"), _Notes()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _note
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
