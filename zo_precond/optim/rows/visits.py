"""What a step does at each site of kept tokens: probes, which find D, and queries, which set σ."""

import torch
from torch import Tensor

from zo_precond.noise import derive_key
from zo_precond.noise.reference import gaussians
from zo_precond.optim.engine.passes import NonFiniteLoss
from zo_precond.optim.engine.update import Purpose
from zo_precond.optim.rows.bands import BANDS, QUERY_SIZE
from zo_precond.optim.rows.estimate import PRIOR, Estimator
from zo_precond.optim.rows.memory import Memory
from zo_precond.optim.rows.probing.passes import RowPasses
from zo_precond.optim.rows.probing.site import Noise, Site
from zo_precond.optim.rows.probing.values import Values


class Probes(Estimator):
    """Each probe adds α·σ·z to every layer."""

    def __init__(self, rows: RowPasses, memory: Memory) -> None:
        memory.follow(rows.memory)
        self._memory, self.alpha, self.sizes = memory, memory.alpha, memory.sizes
        self.keys = [rows.settings.key(Purpose.DIRECTION, n) for n in range(memory.rounds)]
        jacobian = memory.jacobian if rows.memory.guides else None
        super().__init__(jacobian, PRIOR * rows.cost_of_noise)

    def __call__(self, site: Site) -> None:
        memory, sizes = self._memory, {key: self.alpha * size for key, size in self.sizes.items()}
        if isinstance(site, Values) and not (memory.moments.steps or memory.bands.estimates):
            site.check_independence(Noise(site.signs(self.keys[0]), sizes))
        if self._jacobian:
            self._jacobian.start(sum(self.sizes.values()), site.errors, site.width)
        is_probed = site.needs_probes or memory.length.passes or memory.options["directions"]
        changes = site.changes(Noise(site.signs(key), sizes) for key in self.keys if is_probed)
        probes = ((noise.z, change.div_(self.alpha)) for noise, change in changes)
        self.add(site.errors, site.owners, site.kept, probes)


class Queries:
    """Each query adds ±α·σ·u·z to every layer, for a larger α and the u of the layer's band."""

    def __init__(self, rows: RowPasses, memory: Memory, rounds: int) -> None:
        self._rows, self._alpha = rows, QUERY_SIZE * memory.alpha
        self._sizes = {key: self._alpha * size for key, size in memory.sizes.items()}
        number = memory.bands.estimates
        self._keys = [rows.settings.key(Purpose.CURVATURE, number, n) for n in range(rounds)]
        self._lines = [torch.zeros(0, rounds, BANDS + 1, dtype=torch.float64, device="cpu")]

    def __call__(self, site: Site) -> None:
        rounds, known = [], self._rows.known
        for key in self._keys:
            u = gaussians(derive_key(key, 1), site.lines, BANDS).to(site.errors)
            lengths = {layer: u[..., known[layer].band, None] for layer in self._sizes}
            forms = site.second_differences(Noise(site.signs(key), self._sizes, lengths))
            rounds.append(torch.cat([u, forms[..., None] / self._alpha**2], 2))
        self._lines.append(torch.stack(rounds, 2)[site.owners >= 0].cpu().double())

    def of_job(self) -> Tensor:
        """A line for each query: its u, and then uᵀHu."""
        lines = self._rows.gathered([torch.cat(self._lines)])[0].flatten(0, 1)
        if not lines.isfinite().all():
            raise NonFiniteLoss
        return lines
