"""One number a tensor: Σ_b = its priority / (tr H_b + the median of those traces)."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from zo_precond.optim.control.loss_statistics import LossStatistics
from zo_precond.optim.engine.update import Scale
from zo_precond.optim.preconditioners.base import Context, Preconditioner
from zo_precond.optim.preconditioners.priorities import priorities
from zo_precond.optim.preconditioners.roles import MOST_BLOCKS, group_by_role
from zo_precond.optim.probing.base import Direction
from zo_precond.optim.probing.weights.resolution import spare_the_stiff, visible

# Second differences, as shares of the loss: the one that a probe is sized for, one that is past the
# quadratic range, and the least that a probe as large as a tensor's weights is taken to give.
_TARGET = 0.05
_SATURATED = 2.0
_FLATTEST = 0.002
# The first probe's size, as a share of the tensor's weights.
_FIRST_SIZE = 0.05
_LARGEST_GROWTH = 8.0
# With no N given, a block is queried again in the early steps only if its probe was this far from
# the size that its answer calls for: Σ bears estimates that are off by a factor of several.
_MISSIZED = 2.5
_MOST_EARLY_SAMPLES = 3
_EARLY_STEPS = 7
_QUERIES_PER_EARLY_STEP = 4
_STEPS_BETWEEN_QUERIES = 10
_MEMORY = 3


@dataclass
class TensorPreconditioner(Preconditioner):
    """With N given, every tensor gets N queries at the start.

    Otherwise tensors of one role share theirs, and all but the first are spread over the early
    steps. Either way the blocks are then queried in turn, for as long as training goes on.
    """

    priorities: list[float] = field(default_factory=list)
    blocks: list[int] = field(default_factory=list)
    curvatures: list[float] = field(default_factory=list)
    evidence: list[float] = field(default_factory=list)
    samples: list[int] = field(default_factory=list)
    probe_sizes: list[float] = field(default_factory=list)
    next_refresh: int = 0

    def start(self, context: Context) -> float | None:
        super().start(context)
        names = context.probing.passes.observer.parameter_names()
        self.priorities = priorities(self._weights, names)
        if self._budget.num_samples is None:
            self.blocks = group_by_role(self._weights, names)
        else:
            self.blocks = list(range(len(self._weights)))
        count = max(self.blocks) + 1
        self.curvatures, self.evidence, self.probe_sizes = ([0.0] * count for _ in range(3))
        self.samples = [0] * count
        for _ in range(self._budget.num_samples or 1):
            self._query(context, range(count))
        self._rescale(context)
        return sum(s * s * t for s, t in zip(self.scales, self._traces(), strict=True))

    def estimate(self, context: Context) -> float:
        age = context.loss.count
        blocks = self._due(context.loss)
        if blocks:
            self._query(context, blocks)
            # Each change of Σ costs room in the step log, so late ones wait for each other.
            if age >= self.next_refresh or len(blocks) > 1:
                self.next_refresh = age + min(200, age // 4)
                return self._rescale(context)
        return 1.0

    def plan(self, loss: LossStatistics) -> int:
        if self.scales:
            return 2 * len(self._due(loss))
        if self._budget.num_samples is None:
            return 2 * min(len(self._weights), MOST_BLOCKS)
        return 2 * self._budget.num_samples * len(self._weights)

    def sizes(
        self, context: Context, alpha: float
    ) -> tuple[dict[int, float | Tensor], list[Scale]]:
        least, _ = context.probing.alpha_range(self.scales)
        traces = [trace / context.loss.scale for trace in self._traces()]
        scales, floors = spare_the_stiff(self.scales, traces, context.probing.floors, least)
        return visible(self._weights, scales, alpha, floors)

    def traces(self) -> dict[int, float]:
        return {w.index: trace for w, trace in zip(self._weights, self._traces(), strict=False)}

    def _traces(self) -> list[float]:
        members = Counter(self.blocks)
        return [self.curvatures[block] / members[block] for block in self.blocks]

    def _due(self, loss: LossStatistics) -> list[int]:
        if loss.count == 0:
            return []
        if self._budget.num_samples is None and (unsure := _unsure(self, loss)):
            return unsure[:_QUERIES_PER_EARLY_STEP]
        if loss.count % _STEPS_BETWEEN_QUERIES:
            return []
        return [loss.count // _STEPS_BETWEEN_QUERIES % len(self.samples)]

    def _query(self, context: Context, blocks: Sequence[int]) -> None:
        """One more sample of each block's trace."""
        state = self
        sizes, directions = [], []
        for block in blocks:
            members = [place for place, own in enumerate(state.blocks) if own == block]
            size = _probe_size(self, context, block, members)
            sizes.append(size)
            confined = {self._weights[place].index: size for place in members}
            directions.append(Direction(context.key(state.samples[block]), confined))
        differences = context.probing.second_differences(directions)[:, 0].tolist()
        memory = max(_MEMORY, (self._budget.num_samples or 0) - 1)
        curvatures, evidence = list(state.curvatures), list(state.evidence)
        samples, probe_sizes = list(state.samples), list(state.probe_sizes)
        for block, size, difference in zip(blocks, sizes, differences, strict=True):
            # Magnitudes, as a third of the samples are negative; weighted by size², as rounding
            # drowns the small probes.
            difference = abs(difference)
            if (
                not difference and context.probe_size.fixed is None
            ):  # The probe may have been too small.
                difference = _TARGET * context.loss.scale / _MISSIZED**3
            earlier = min(evidence[block], min(samples[block], memory) * size**2)
            total = earlier + size**2
            curvatures[block] = (earlier * curvatures[block] + difference) / total
            saturated = (
                context.probe_size.fixed is None and difference > _SATURATED * context.loss.scale
            )
            evidence[block] = 0.0 if saturated else total
            samples[block] += 1
            probe_sizes[block] = size
        state.curvatures, state.evidence = curvatures, evidence
        state.samples, state.probe_sizes = samples, probe_sizes

    def _rescale(self, context: Context) -> float:
        state = self
        # A tensor that looks flat must not be moved by more than its own size.
        least = [
            _FLATTEST * context.loss.scale / ceiling**2 for ceiling in context.probing.ceilings
        ]
        traces = [max(pair) for pair in zip(self._traces(), least, strict=True)]
        damping = statistics.median_low(traces)
        factors = state.priorities or [1.0] * len(traces)  # A stored state may have none.
        scales = [(f / (trace + damping)) ** 0.5 for f, trace in zip(factors, traces, strict=True)]
        sizes = [weight.size for weight in self._weights]
        mean_square = sum(n * s**2 for n, s in zip(sizes, scales, strict=True)) / sum(sizes)
        scales = [_coarse(scale / math.sqrt(mean_square)) for scale in scales]
        change = _predicted(scales, traces) / _predicted(state.scales, traces)
        state.scales = scales
        return change


def _unsure(state: TensorPreconditioner, loss: LossStatistics) -> list[int]:
    """The blocks whose first probes were too small or too large, the least sampled first."""
    if loss.count > _EARLY_STEPS:
        return []

    def missized(block: int) -> bool:
        share = state.curvatures[block] * state.probe_sizes[block] ** 2 / loss.scale
        return not _MISSIZED**-2 < share / _TARGET < _MISSIZED**2

    blocks = [block for block, count in enumerate(state.samples) if count < _MOST_EARLY_SAMPLES]
    return sorted(filter(missized, blocks), key=state.samples.__getitem__)


def _probe_size(
    state: TensorPreconditioner, context: Context, block: int, members: Sequence[int]
) -> float:
    ceiling = max(context.probing.ceilings[place] for place in members)
    if context.probe_size.fixed is not None:
        size = context.probe_size.fixed * state.scales[members[0]]
    elif not state.samples[block]:
        size = _FIRST_SIZE * ceiling * context.probe_size.backoff
    else:
        size = min(ceiling, _LARGEST_GROWTH * state.probe_sizes[block])
        if state.curvatures[block]:
            wanted = math.sqrt(_TARGET * context.loss.scale / state.curvatures[block])
            size = min(size, wanted * context.probe_size.backoff)
    return max(size, statistics.median(context.probing.floors[place] for place in members))


def _predicted(scales: Sequence[float], traces: Sequence[float]) -> float:
    return sum(scale**2 * trace for scale, trace in zip(scales, traces, strict=True))


def _coarse(scale: float) -> float:
    """Four significant bits: more than the estimates have, and few enough to change seldom."""
    mantissa, exponent = math.frexp(scale)
    return math.ldexp(round(mantissa * 16) / 16, exponent)
