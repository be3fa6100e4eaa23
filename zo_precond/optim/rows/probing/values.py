"""Probes by value: other noise for each loss, and nothing to go by but the losses.

A loss for a row has the mean x of the row's tokens. Layers of one width share their noise, as their
δ are alike.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor, nn

from zo_precond.optim.engine.hardware import chunk_elements, wide_type
from zo_precond.optim.engine.passes import Losses
from zo_precond.optim.engine.update import Purpose
from zo_precond.optim.rows import tokens
from zo_precond.optim.rows.probing.interface import Owners
from zo_precond.optim.rows.probing.layers import Layer
from zo_precond.optim.rows.probing.passes import RowPasses
from zo_precond.optim.rows.probing.site import Noise, Site, features, one_probe_each
from zo_precond.optim.rows.probing.watch import Watch

# Probing some rows may change the others' losses by this share as much before it is reported.
_TOLERATED_COUPLING = 0.02


class Inputs:
    """Sums each layer's x over the positions of each loss, and over the calls of a pass.

    Attributes:
        repeats: Whether some rows have come in several calls, as in generation.
    """

    def __init__(self) -> None:
        self.repeats = False
        self._sums: dict[int, dict[int, tuple[Tensor, Tensor]]] = {}

    def add_rows(self, layer: Layer, x: Tensor, owners: Owners, first: int) -> None:
        """A call's [sequences, positions, width]."""
        # Attention parks on a sequence's first token, whose activations dwarf all the others'.
        owned = owners.owned
        owned = owned & ((owned.cumsum(1) > 1) | (owned.sum(1, keepdim=True) == 1))
        height = max(1, chunk_elements(x.device) // x[0].numel())
        pieces = zip(x.split(height), owned[..., None].split(height), strict=True)
        sums = [part.where(counts, 0).sum(1, dtype=wide_type(x)) for part, counts in pieces]
        self.add(layer, torch.cat(sums), owned.sum(1), owners.index.amax(1).clamp(min=0), first)

    def add(self, layer: Layer, sums: Tensor, counts: Tensor, losses: Tensor, first: int) -> None:
        calls, table = self._sums.setdefault(layer.key, {}), torch.cat([sums, counts[:, None]], 1)
        losses = losses + first
        if first in calls and calls[first][1].shape == table.shape:
            # A generation that has ended owns nothing.
            losses, table = losses.maximum(calls[first][0]), table + calls[first][1]
            self.repeats = True
        calls[first] = losses, table

    def means(self, rows: RowPasses, numbers: Tensor) -> dict[int, Tensor]:
        """By layer, x for the losses of these numbers."""
        found = {}
        while self._sums:
            key, calls = self._sums.popitem()
            losses, table = (torch.cat(column) for column in zip(*calls.values(), strict=True))
            table = (numbers.to(losses.device)[:, None] == rows.numbers_of(losses)).to(
                table
            ) @ table
            found[key] = features(
                rows.hooks.layers[key], table[:, :-1] / table[:, -1:].clamp(min=1)
            )
        return found


class Values(Site):
    """The output h of a kept token is its loss.

    Args:
        returned, clean: This process's losses as the closure gave them, and the job's.
        calls: With a loss for each token, each call's owners and first loss.
        inputs: With a loss for each row, what the unperturbed pass has shown.

    Attributes:
        numbers: Those of this process's kept losses in the job, whose weights are `weights`.
        losses: All the job's kept losses: the unperturbed ones, and then each round's.
    """

    def __init__(
        self,
        rows: RowPasses,
        layers: Sequence[int],
        returned: Tensor,
        clean: Losses,
        calls: Sequence[tuple[Owners, int]],
        inputs: Inputs,
    ) -> None:
        self.rows, self.collected, self._returned, self._calls = rows, inputs, returned, calls
        like = rows.passes.weights[0].values
        self._like = like = like.new_zeros((), dtype=wide_type(like))
        self.numbers = rows.numbers[rows.counted].to(like.device)
        self.weights = like.new_ones(len(self.numbers))
        if calls and len(self.numbers):
            chosen = [self._choose(clean, *call) for call in calls]
            self.numbers, self.weights = (torch.cat(column) for column in zip(*chosen, strict=True))
        (span,), _ = rows.exchange.tally([len(self.numbers)], [])
        self.own = slice(span.first, span.first + span.own)
        self._in_job = rows.gathered([self.numbers])[0].cpu().numpy()
        self.losses = clean[None, self._in_job]
        # Beyond the job's losses stands one that belongs to nobody, at −1.
        self.slots = torch.full((len(clean) + 1,), -1, device=like.device)
        self.slots[self.numbers] = torch.arange(len(self.numbers), device=like.device)
        widths = {key: rows.hooks.layers[key].outputs for key in layers}
        distinct = list(dict.fromkeys(widths.values()))
        ends = dict(zip(distinct, accumulate(distinct), strict=True))
        self.columns = {key: slice(ends[w] - w, ends[w]) for key, w in widths.items()}
        errors = like.new_ones(len(self.numbers), 1)
        super().__init__(*one_probe_each(errors, span.first), sum(distinct))

    def changes(self, noises: Iterable[Noise]) -> Iterator[tuple[Noise, Tensor]]:
        given, reads = list(noises), bool(self._calls) and not self.inputs
        watches = [_Probing(self, noise, reads and not n) for n, noise in enumerate(given)]
        probed = self.rows.evaluate(watches, not reads)[:, self._in_job]
        self.losses = np.vstack([self.losses, probed])
        self.inputs = self.inputs or self.collected.means(self.rows, self.numbers)
        changes = self.uploaded(probed - self.losses[0])[..., None, None]
        return zip(given, changes, strict=True)

    def uploaded(self, table: Losses) -> Tensor:
        """This process's columns of a table like `losses`."""
        return torch.from_numpy(table[:, self.own]).to(self._like.dtype).to(self._like.device)

    def check_independence(self, noise: Noise) -> None:
        """Probe only the first half of this process's rows: the others' losses must not change."""
        rows, clean, last = self.rows, self._returned, (self._returned.numel() - 1) // 2
        for owners, first in self._calls[:1]:
            last = first + int(owners.index[: (len(owners.index) + 1) // 2].max())
        probed = rows.counted <= last
        chosen = torch.isin(self.numbers, rows.numbers[rows.counted][probed].to(self.numbers))
        watch = _Probing(self, noise._replace(z=noise.z * chosen[:, None, None]), False)
        after, before = (v.flatten()[rows.counted].cpu() for v in (rows.hooks.run(watch), clean))
        rows.passes.count += 1
        changes, probed = (after.double() - before.double()).abs(), probed.cpu()
        if changes[~probed].mean() > _TOLERATED_COUPLING * changes[probed].mean():
            warnings.warn(
                "Probing some rows changed the losses of others, so each row's slope is partly "
                "noise. Rows affect each other through BatchNorm in training mode (call "
                "model.eval()) or through a loss with in-batch negatives; or the losses are not in "
                "the order of the rows. If that cannot be changed, return the mean loss, one "
                "number, to probe weights instead.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _choose(self, clean: Losses, owners: Owners, first: int) -> tuple[Tensor, Tensor]:
        """No error is known, so a token's loss stands in. A loss of zero may have a slope too."""
        numbers = self.rows.numbers_of(owners.index + first).to(self._like.device)
        sizes = np.abs(clean) + (np.abs(clean).mean() or 1.0)
        sizes = torch.from_numpy(sizes / sizes.max()).float().to(numbers.device)[numbers]
        sizes = sizes * owners.owned.to(numbers.device)
        positions, weights = tokens.keep(sizes, self.rows.settings.key(Purpose.TOKENS))
        return numbers.gather(1, positions)[weights > 0], weights[weights > 0].to(self._like)


class _Probing(Watch):
    def __init__(self, site: Values, noise: Noise, reads: bool) -> None:
        super().__init__(site.rows.memory.shift, site.rows.has_graph)
        self._site, self._noise, self._reads = site, noise, reads

    def at_layer(self, layer: Layer, x: Tensor, y: Tensor) -> Tensor | None:
        site, key = self._site, layer.key
        if key not in site.columns:
            return None
        time_first = site.rows.known[key].time_first
        outputs = self.as_sequences(y.detach(), time_first)
        if not (found := self.owners(layer, outputs)):
            return None
        owners, first = found
        numbers = site.rows.numbers_of(owners.index + first).where(owners.owned, -1)
        slots = site.slots.to(y.device)[numbers]
        if self._reads:
            lines = self.as_sequences(x.detach(), time_first)[slots >= 0].to(wide_type(x))
            losses = owners.index[slots >= 0]
            site.collected.add(layer, lines, torch.ones_like(losses), losses, first)
        table = nn.functional.pad(self._noise.at(key)[:, site.columns[key]].to(y), (0, 0, 0, 1))
        outputs.add_(table[slots], alpha=self._noise.sizes[key])
        if time_first:
            return outputs.view(y.transpose(0, 1).shape).transpose(0, 1)
        return outputs.view(y.shape)
