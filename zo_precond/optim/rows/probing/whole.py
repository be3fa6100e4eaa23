"""Probes by whole passes, where tokens cannot be copied: noise at all the kept tokens at once."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from zo_precond.optim.rows.probing.errors import Kept
from zo_precond.optim.rows.probing.layers import Layer
from zo_precond.optim.rows.probing.passes import RowPasses
from zo_precond.optim.rows.probing.site import Noise, Site, features, one_probe_each
from zo_precond.optim.rows.probing.watch import Watch


class WholePasses(Site):
    """`first` is the number of this process's first kept token in the job."""

    def __init__(
        self, rows: RowPasses, calls: Sequence[Kept], first: int, has_inputs: bool
    ) -> None:
        errors = torch.cat([kept.errors for kept in calls])
        super().__init__(*one_probe_each(errors, first), rows.width)
        self._rows, self._calls, self.needs_probes = rows, calls, not has_inputs

    def changes(self, noises: Iterable[Noise]) -> Iterator[tuple[Noise, Tensor]]:
        for noise in noises:
            watch = _Probing(self, self._calls, noise, self._rows.has_graph)
            self._rows.hooks.run(watch)
            self._rows.passes.count += 1
            yield noise, watch.changes[:, None]


class _Probing(Watch):
    def __init__(self, site: Site, calls: Sequence[Kept], noise: Noise, has_graph: bool) -> None:
        super().__init__(None, has_graph)
        self._noise, self._call, self._calls, start = noise, 0, {}, 0
        for kept in calls:
            self._calls[kept.call] = kept, slice(start, start := start + len(kept.places))
        self.changes = torch.zeros_like(site.errors[:, 0])

    def at_layer(self, layer: Layer, x: Tensor, y: Tensor) -> Tensor | None:
        if layer.key not in self._noise.sizes or not (found := self._lines(y)):
            return None
        (kept, own), key = found, layer.key
        places = kept.places.to(y.device)
        if key not in kept.inputs:
            kept.inputs[key] = features(layer, x.detach().flatten(0, -2)[places])
        noise, size = self._noise.at(key)[own].to(y), self._noise.sizes[key]
        return y.detach().flatten(0, -2).index_add_(0, places, noise, alpha=size).view_as(y)

    def at_last_block(self, y: Tensor) -> None:
        if found := self._lines(y):
            kept, own = found
            self.changes[own] = (
                y.detach().flatten(0, -2)[kept.places].to(self.changes) - kept.values
            )
        self._call += 1

    def _lines(self, y: Tensor) -> tuple[Kept, slice] | None:
        found = self._calls.get(self._call)
        return found if found and found[0].size == y.shape[:-1].numel() else None
