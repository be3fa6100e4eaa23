"""Half-precision products in float32, for the weights that the optimizer does not multiply itself.

A CPU with no instructions for half precision emulates them, 10 to 130 times slower.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from zo_precond.optim.engine.hardware import FEWEST_ROWS_TO_WIDEN, multiply_by_columns

_CHUNK_ELEMENTS = 1 << 19


class Widening(TorchFunctionMode):
    """Widens each linear layer's weight a chunk at a time, so that no copy of it is made."""

    def __init__(self, frozen_only: bool) -> None:
        super().__init__()
        self._frozen_only = frozen_only

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if not kwargs and len(args) == 3:
            if func is functional.linear and self._pays(args[0], args[1]):
                return _multiply(args[0], args[1].T, args[2])
            if func is torch.addmm and self._pays(args[1], args[2]) and args[0].dim() == 1:
                return _multiply(args[1], args[2], args[0])
        return func(*args, **(kwargs or {}))

    def _pays(self, inputs: Tensor, weight: Tensor) -> bool:
        return (
            type(weight) is torch.nn.Parameter
            and weight.dim() == 2
            and weight.itemsize == 2
            and inputs.dtype == weight.dtype
            and not (self._frozen_only and weight.requires_grad)
            and inputs.shape[:-1].numel() >= FEWEST_ROWS_TO_WIDEN
        )


def _multiply(inputs: Tensor, matrix: Tensor, bias: Tensor | None) -> Tensor:
    depth, width = matrix.shape
    rows = inputs.reshape(-1, inputs.shape[-1]).float()
    out = inputs.new_empty(len(rows), width)
    columns = max(1, _CHUNK_ELEMENTS // depth)
    spans = (slice(left, left + columns) for left in range(0, width, columns))
    chunks = ((span, matrix[:, span].float()) for span in spans)
    multiply_by_columns(rows, chunks, None if bias is None else bias.float(), out)
    return out.view(*inputs.shape[:-1], width)
