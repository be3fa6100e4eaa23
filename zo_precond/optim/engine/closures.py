"""What we ask of a user's closure, and the conditions that it runs in."""

import numbers
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zo_precond.optim.engine.weights import Weight

NO_CLOSURE = (
    "step() needs a closure that runs the model and returns the loss, without backward(): "
    "optimizer.step(lambda: model(**batch).loss). transformers' Trainer passes none: use "
    "zo_precond.integrations.trainer.ZOTrainer in its place."
)
_BACKWARD_IN_CLOSURE = (
    "The closure asks for a gradient, but none is used: remove backward() and return the loss. "
    "Under Lightning, use manual optimisation (zo_precond.integrations.lightning)."
)
_HOOK_WARNING = r"Using `torch.compile\(module\)` when there are global hooks"


@contextmanager
def refusing_backward(weights: Sequence[Weight]) -> Iterator[None]:
    """Explain a call of backward(), also where the closure has turned gradients on again."""

    def refuse(_: Tensor) -> None:
        raise RuntimeError(_BACKWARD_IN_CLOSURE)

    with ExitStack() as stack:
        for weight in weights:
            stack.callback(weight.parameter.register_hook(refuse).remove)
        try:
            yield
        except RuntimeError as error:
            if "does not require grad" in str(error):
                raise RuntimeError(_BACKWARD_IN_CLOSURE) from error
            raise


@contextmanager
def eager() -> Iterator[None]:
    """Compiled graphs hide the weights' uses and the modules' calls, so probes run eagerly."""
    if "torch._dynamo" not in sys.modules:
        yield
        return
    # Each change of the filters makes Python repeat the warnings that it has shown already.
    if not any(text and text.pattern == _HOOK_WARNING for _, text, *_ in warnings.filters):
        warnings.filterwarnings("ignore", _HOOK_WARNING)
    with torch.compiler.set_stance("force_eager"):
        yield


def as_losses(value: Any) -> Tensor:
    """A copy, because a loss may be a view of a weight that the next pass overwrites."""
    if isinstance(value, np.ndarray | np.bool_) and value.dtype.kind in "biuf":
        value = torch.from_numpy(np.array(value, dtype=np.float64))
    if isinstance(value, numbers.Real):
        return torch.tensor(float(value), dtype=torch.float64, device="cpu")
    if isinstance(value, Tensor) and not value.is_complex():
        return value.detach().clone()
    raise not_a_loss(value)


def not_a_loss(value: Any) -> TypeError:
    found = (
        f"a {value.dtype} tensor of shape {tuple(value.shape)}"
        if isinstance(value, Tensor)
        else type(value).__name__
    )
    return TypeError(
        f"The closure returned {found}. It must return one real number to probe weights, as in "
        "`lambda: model(**batch).loss`, or a tensor with a loss for each row for "
        "ZOPrecondOptimizer to probe rows, as in `lambda: row_losses(model, batch)`."
    )
