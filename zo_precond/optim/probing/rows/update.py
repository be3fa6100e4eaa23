"""A move of low rank, written into a layer's weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from zo_precond.noise import Noise
from zo_precond.optim.engine.shards import is_sharded, local_part
from zo_precond.optim.engine.update import Purpose, StepSettings
from zo_precond.optim.engine.weights import Weight, add_noise

_CHUNK_ELEMENTS = 1 << 18


class Factors(NamedTuple):
    """A parameter changes by −lr·scale·leftᵀ·right. A bias has a `right` of one column."""

    weight: Weight
    scale: float
    left: Tensor
    right: Tensor


@dataclass(frozen=True)
class RowUpdate:
    settings: StepSettings
    factors: Sequence[Factors]

    def write(self, weights: Sequence[Weight]) -> StepSettings:
        """Change the weights. A log gets only the settings: the rest depends on the rows."""
        settings = self.settings
        rounding = Noise((), (), rounding_key=settings.key(Purpose.UPDATE_ROUNDING))
        for weight, scale, left, right in self.factors:
            group = settings.groups[weight.index]
            if not (rate := settings.rates[group]):
                continue
            values = weight.values if weight.values.dim() == 2 else weight.values[:, None]
            width = values.shape[1]
            first = local_part(weight.parameter)[1] // width if is_sharded(weight.parameter) else 0
            height = max(1, _CHUNK_ELEMENTS // width)
            for top in range(0, len(values), height):
                piece = values[top : top + height]
                wide = piece.to(torch.promote_types(piece.dtype, torch.float32))
                columns = left[:, first + top : first + top + len(piece)].T.to(wide)
                keep = 1 - rate * settings.decays[group]
                wide.addmm_(columns, right.to(wide), beta=keep, alpha=-rate * scale)
                if wide is not piece:
                    add_noise(wide, piece, rounding, weight.offset + top * width)
            torch.autograd.graph.increment_version(weight.parameter)
        torch.clear_autocast_cache()
        return settings
