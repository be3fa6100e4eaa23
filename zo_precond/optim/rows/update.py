"""A move of low rank, written into a layer's weights or into its adapter."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize

from zo_precond.noise.reference import Rounding, gaussians
from zo_precond.optim.engine.hardware import chunk_elements, quickest_type, wide_type
from zo_precond.optim.engine.shards import is_sharded, local_part, whole
from zo_precond.optim.engine.update import Purpose, StepSettings
from zo_precond.optim.engine.weights import Weight
from zo_precond.optim.rows.length import share_of_length
from zo_precond.optim.rows.move import Move, total
from zo_precond.optim.rows.new_tokens import TokenMove
from zo_precond.optim.rows.preconditioner import Moments, alike, orthonormal
from zo_precond.optim.rows.probing.layers import Layer


class RowUpdate:
    """Each parameter moves by its group's rate times `length`. Only `write` changes any."""

    def __init__(
        self,
        settings: StepSettings,
        layers: Mapping[int, Layer],
        move: Move,
        length: Tensor | float,
        moments: Moments,
        token_moves: Sequence[TokenMove] = (),
    ) -> None:
        move = move.scaled(lambda p: length.to(p.deltas) if isinstance(length, Tensor) else length)
        self._settings, self._layers, self._factors = settings, layers, move.factors()
        self._rounding = Rounding(settings.key(Purpose.UPDATE_ROUNDING))
        self._adapters: list[tuple[Weight, Tensor]] = []
        self._checked = [table for part in move.parts for table in (part.deltas, part.calm)]
        self._token_moves = token_moves
        self._checked += [changes for *_, changes in token_moves]
        adapted = {
            key: [whole(layer.weight.parameter).T, whole(layer.down.parameter), d, p]
            for key, (_, d, p) in self._factors.items()
            if (layer := layers[key]).weight and layer.down
            if self._rate_and_keep(layer.weight)[0] and self._rate_and_keep(layer.down)[0]
        }
        for keys in alike(adapted):
            self._adapt(keys, [adapted[key] for key in keys], moments)

    def is_finite(self) -> bool:
        """It waits for the device."""
        return not self._checked or bool(total(self._checked).isfinite())

    def write(self, weights: Sequence[Weight]) -> StepSettings:
        """Change the weights. A log gets only the settings: the rest depends on the rows."""
        for key, (size, d, p) in self._factors.items():
            layer = self._layers[key]
            if layer.weight is not None and layer.down is None:
                pair = d, p[:, : layer.inputs]
                self._subtract(layer.weight, size, *pair[:: -1 if layer.stores_transposed else 1])
            if layer.bias is not None:
                self._subtract(layer.bias, size, d, p[:, -1:])
        for weight, values in self._adapters:
            self._store(values[_own_rows(weight)], weight.values, weight.offset)
            torch.autograd.graph.increment_version(weight.parameter)
        for index, rows, changes in self._token_moves:
            self._add_to_rows(weights[index], rows, changes)
        torch.clear_autocast_cache()
        return self._settings

    def _rate_and_keep(self, weight: Weight) -> tuple[float, float]:
        group = self._settings.groups[weight.index]
        rate = self._settings.rates[group]
        return rate, 1 - rate * self._settings.decays[group]

    def _subtract(self, weight: Weight, size: float, left: Tensor, right: Tensor) -> None:
        """W ← keep·W − rate·size·leftᵀ·right. A bias has a `right` of one column."""
        rate, keep = self._rate_and_keep(weight)
        if not rate:
            return
        values = weight.values if weight.values.dim() == 2 else weight.values[:, None]
        # Rounding the move to bfloat16 errs far less than rounding the weights after it does.
        kind = values.device, quickest_type(values)
        columns, right = left[:, _own_rows(weight)].T.to(*kind), right.to(*kind)
        if values.element_size() > 2:
            values.addmm_(columns, right, beta=keep, alpha=-rate * size)
        else:
            height = max(1, chunk_elements(values.device) // values.shape[1])
            for top in range(0, len(values), height):
                piece, change = values[top : top + height], columns[top : top + height] @ right
                wide = piece.float() if keep == 1 else piece.float().mul_(keep)
                offset = weight.offset + top * values.shape[1]
                self._store(wide.add_(change, alpha=-rate * size), piece, offset)
        torch.autograd.graph.increment_version(weight.parameter)

    def _add_to_rows(self, weight: Weight, rows: list[int], changes: Tensor) -> None:
        """`changes` have the whole length, of which the rate gives a share."""
        share = share_of_length(self._rate_and_keep(weight)[0], self._settings.step)
        own = range(len(weight.parameter))[_own_rows(weight)]
        for row, change in zip(rows, changes.to(weight.values.device), strict=True):
            if row in own:
                weight.values[row - own.start].add_(change, alpha=share)
        torch.autograd.graph.increment_version(weight.parameter)

    def _store(self, wide: Tensor, out: Tensor, offset: int) -> None:
        if out.element_size() > 2:
            out.copy_(wide)
        elif out.numel():
            self._rounding.write(wide.to(out.device, torch.float32).contiguous(), out, offset)

    def _adapt(self, keys: list[int], tensors: list[list[Tensor]], moments: Moments) -> None:
        """Add the move to some adapters' B·A, which all have one shape."""
        b, a, d, p = (torch.stack(part) for part in zip(*tensors, strict=True))
        pairs, scales = [], []
        for key in keys:
            layer = self._layers[key]
            assert layer.weight
            assert layer.down
            (rate, keep_b), (_, keep_a) = map(self._rate_and_keep, (layer.weight, layer.down))
            pairs.append((layer.weight, layer.down))
            scales.append([keep_b * keep_a, -rate * self._factors[key][0] / layer.scaling])
        p, width = p.to(wide_type(p)), a.shape[2]
        kept, added = p.new_tensor(scales).T[..., None, None]
        left = torch.cat([kept * b.to(p), added * d.to(p)], 1)
        right = torch.cat([a.to(p), p[..., :width]], 1)
        squares, strongest = (moment[..., :width] for moment in moments.of(keys, p))
        key = self._settings.key(Purpose.FACTORS, 1)
        b, a = of_lower_rank(left, right, squares, strongest, a.shape[1], key)
        self._checked += [b, a]
        for (up, down), new_b, new_a in zip(pairs, b.mT, a, strict=True):
            self._adapters += [(up, new_b), (down, new_a)]


def of_lower_rank(
    left: Tensor, right: Tensor, squares: Tensor, strongest: Tensor, rank: int, key: int
) -> tuple[Tensor, Tensor]:
    """Bᵀ and A, with B·A the part of leftᵀ·right that most changes typical inputs' outputs.

    It takes two steps of subspace iteration from the last A, the first `rank` rows of `right`.
    """
    # Some of the new rows are mixed in, so that an A of lower rank can gain any.
    noise = gaussians(key, torch.arange(rank, device=right.device), right.shape[1] - rank)
    a, new = right[:, :rank], noise.to(right) @ normalize(right[:, rank:], dim=2, eps=1e-30)
    for _ in range(2):
        a = normalize(a, dim=2, eps=1e-30) + new * (0.3 / noise.shape[1] ** 0.5)
        duals = torch.baddbmm(a * squares, a @ strongest.mT, strongest)
        b = orthonormal(duals @ right.mT @ left)
        a = b @ left.mT @ right
    a = 2 * a - b @ b.mT @ a  # Or else `orthonormal`'s ridge would shrink B·A in every step.
    sizes = a.norm(dim=2, keepdim=True).sqrt()
    return b * sizes, a / sizes.clamp(min=1e-30)


def _own_rows(weight: Weight) -> slice:
    """This process's part of a parameter."""
    if not is_sharded(weight.parameter):
        return slice(None)
    first = local_part(weight.parameter)[1] // (weight.size // len(weight.parameter))
    return slice(first, first + len(weight.values))
