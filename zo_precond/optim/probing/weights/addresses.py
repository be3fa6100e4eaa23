"""Which weights a tensor shares memory with. By address, so a view from any time is found."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable

import torch
from torch import Tensor

from zo_precond.optim.engine.weights import Weight


def extent(tensor: Tensor) -> int:
    """The number of elements from a tensor's first to its last, gaps included."""
    if tensor.is_contiguous():
        return tensor.numel()
    strides = zip(tensor.shape, tensor.stride(), strict=True)
    return 1 + sum((size - 1) * stride for size, stride in strides)


class AddressMap:
    """Finds weights by address. Those that overlap another are left out, in `overlapping`."""

    def __init__(self, weights: Iterable[Weight]) -> None:
        self.weights: list[Weight] = []
        self.overlapping: list[Weight] = []
        self._starts: list[int] = []
        self._ends: list[int] = []
        for weight in sorted(weights, key=lambda weight: weight.values.data_ptr()):
            start = weight.values.data_ptr()
            if self._ends and start < self._ends[-1]:
                self.overlapping.append(weight)
                continue
            self.weights.append(weight)
            self._starts.append(start)
            self._ends.append(start + extent(weight.values) * weight.values.element_size())
        self._by_identity = {id(weight.parameter): [weight] for weight in self.weights}

    def under(self, tensor: Tensor) -> list[Weight]:
        """The weights that `tensor` reads. There are several if it is a buffer that holds them."""
        if found := self._by_identity.get(id(tensor)):
            return found
        if type(tensor) is not Tensor and not isinstance(tensor, torch.nn.Parameter):
            return []
        try:
            start = tensor.data_ptr()
            end = start + (
                tensor.nbytes if tensor.is_contiguous() else extent(tensor) * tensor.itemsize
            )
        except RuntimeError:  # Sparse, nested and vmapped tensors have no plain memory.
            return []
        return self.weights[bisect_right(self._ends, start) : bisect_left(self._starts, end)]
