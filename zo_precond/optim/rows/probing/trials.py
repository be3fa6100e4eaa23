"""Trying a move out through hooks, before any weight changes."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from zo_precond.optim.engine.passes import Losses
from zo_precond.optim.rows.move import Move, Part
from zo_precond.optim.rows.probing.batch import Batch
from zo_precond.optim.rows.probing.layers import Layer
from zo_precond.optim.rows.probing.passes import RowPasses
from zo_precond.optim.rows.probing.watch import Perturbing


class MoveTrials:
    """`length.Trials`. A row's losses count for as much as its tokens do in the move."""

    def __init__(self, rows: RowPasses, batch: Batch, move: Move) -> None:
        self._rows, self._move, self._numbers = rows, move, batch.row_numbers()
        self._weights = np.ones_like(batch.clean)
        if (numbers := self._numbers) is not None:
            for part in move.parts:
                own, size = numbers[part.losses.cpu().numpy()], numbers[-1] + 1
                lost = np.bincount(own, 1 - part.calm.cpu().numpy(), size)
                calm = 1 - lost / np.bincount(own, minlength=size).clip(1)
                self._weights = np.minimum(self._weights, calm[numbers])
        self.clean = batch.clean * self._weights

    def either_side(self, length: float) -> tuple[Losses, Losses]:
        ahead, behind = self._after(self._move, [length, -length])
        return ahead, behind

    def rises_elsewhere(self, length: float) -> Losses | None:
        # Under advantages, any move raises half of the losses by chance.
        if self._numbers is None or not self._numbers[-1] or self._rows.memory.has_advantages:
            return None
        is_odd = self._numbers % 2 == 1

        def is_even(part: Part) -> Tensor:
            return torch.from_numpy(~is_odd).to(part.losses.device)[part.losses, None]

        return (self._after(self._move.scaled(is_even), [length])[0] - self.clean)[is_odd]

    def _after(self, move: Move, lengths: list[float]) -> Losses:
        factors = move.factors()

        def add(length: float, layer: Layer, x: Tensor, y: Tensor) -> None:
            if layer.key in factors:
                size, d, p = factors[layer.key]
                p = p.to(y.device)
                # A bias is a weight whose input is 1.
                bias, width = p[:, -1] if layer.bias else None, layer.inputs * bool(layer.weight)
                along = torch.nn.functional.linear(x[..., :width].to(p), p[:, :width], bias)
                y.add_(along @ d.to(p), alpha=-length * size)

        watches = [Perturbing(partial(add, length), self._rows.has_graph) for length in lengths]
        return self._rows.evaluate(watches) * self._weights
