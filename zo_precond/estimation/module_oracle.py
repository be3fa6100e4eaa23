"""Finite differences of a loss in a module's parameters, leaving the module as it was."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from zo_precond.estimation.finite_difference import FiniteDifferenceOracle
from zo_precond.random_streams import keep_random_state


class ModuleOracle(FiniteDifferenceOracle):
    """The Hessian's quadratic form for `closure()`, over the module's trainable parameters.

    u is those parameters laid end to end, and `split` undoes that. The parameters are pointed at
    perturbed copies, so their own memory is never written. Every evaluation starts from the same
    buffers and random state, so dropout and batch normalisation may stay on.
    """

    def __init__(
        self, closure: Callable[[], Any], module: nn.Module, alpha: float | None = None
    ) -> None:
        self._closure, self._module = closure, module
        self._parameters = {name: p for name, p in module.named_parameters() if p.requires_grad}
        if not self._parameters:
            raise ValueError("the module has no parameter with requires_grad=True")
        for name, parameter in self._parameters.items():
            if parameter.is_meta or parameter.is_complex() or not parameter.isfinite().all():
                raise ValueError(f"the parameter {name!r} must be loaded, real and finite")
        pieces = [p.detach().flatten().cpu() for p in self._parameters.values()]
        super().__init__(self._loss_at, torch.cat(pieces), alpha)

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """One view of `vector` for each trainable parameter, in its shape and under its name."""
        pieces = vector.split([p.numel() for p in self._parameters.values()])
        named = zip(self._parameters.items(), pieces, strict=True)
        return {name: piece.view(parameter.shape) for (name, parameter), piece in named}

    def _precision(self) -> float:
        return max(torch.finfo(parameter.dtype).eps for parameter in self._parameters.values())

    def _loss_at(self, point: Tensor) -> Any:
        pieces = zip(self._parameters.values(), self.split(point).values(), strict=True)
        stand_ins = [(own, torch.empty_like(own).copy_(piece)) for own, piece in pieces]
        with _pointed_at(stand_ins), _scratch_buffers(self._module), keep_random_state():
            return self._closure()


@contextmanager
def _pointed_at(stand_ins: list[tuple[nn.Parameter, Tensor]]) -> Iterator[None]:
    originals = [(parameter, parameter.data) for parameter, _ in stand_ins]
    try:
        for parameter, values in stand_ins:
            parameter.data = values
        # An outer autocast keeps its cast of each parameter, and would not see the change.
        torch.clear_autocast_cache()
        yield
    finally:
        for parameter, values in originals:
            parameter.data = values
        torch.clear_autocast_cache()


@contextmanager
def _scratch_buffers(module: nn.Module) -> Iterator[None]:
    originals = [(part, dict(part._buffers)) for part in module.modules()]
    copies = {id(buffer): buffer.clone() for buffer in module.buffers()}
    try:
        for part, buffers in originals:
            part._buffers.update({name: copies.get(id(own)) for name, own in buffers.items()})
        yield
    finally:
        for part, buffers in originals:
            part._buffers.update(buffers)
