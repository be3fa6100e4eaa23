"""One number a tensor: Σ_b = its priority / (tr H_b + the median of those traces)."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence

from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.weights import Weight
from zo_precond.optim.preconditioners.base import Context, Preconditioner, second_differences
from zo_precond.optim.preconditioners.priorities import priorities
from zo_precond.optim.preconditioners.roles import MOST_BLOCKS, group_by_role
from zo_precond.optim.probing.weights.probe import Direction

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


class TensorPreconditioner(Preconditioner):
    """With N given, every tensor gets N queries at the start.

    Otherwise tensors of one role share theirs, and all but the first are spread over the early
    steps. Either way the blocks are then queried in turn, for as long as training goes on.
    """

    def __init__(self, weights: Sequence[Weight], num_samples: int | None) -> None:
        self._weights = weights
        self._num_samples = num_samples

    def start(self, context: Context) -> None:
        super().start(context)
        state, names = context.state, context.passes.observer.parameter_names()
        state.priorities = priorities(self._weights, names)
        if self._num_samples is None:
            state.blocks = group_by_role(self._weights, names)
        else:
            state.blocks = list(range(len(self._weights)))
        count = max(state.blocks) + 1
        state.curvatures, state.evidence, state.probe_sizes = ([0.0] * count for _ in range(3))
        state.samples = [0] * count
        for _ in range(self._num_samples or 1):
            self._query(context, range(count))
        self._rescale(context)

    def refresh(self, context: Context) -> None:
        state = context.state
        blocks = self._due(state)
        if blocks:
            self._query(context, blocks)
            # Each change of Σ costs room in the step log, so late ones wait for each other.
            if state.age >= state.next_refresh or len(blocks) > 1:
                self._rescale(context)
                state.next_refresh = state.age + min(200, state.age // 4)

    def plan(self, state: State) -> int:
        if state.scales:
            return 2 * len(self._due(state))
        if self._num_samples is None:
            return 2 * min(len(self._weights), MOST_BLOCKS)
        return 2 * self._num_samples * len(self._weights)

    def _due(self, state: State) -> list[int]:
        if state.age == 0:
            return []
        if self._num_samples is None and (unsure := _unsure(state)):
            return unsure[:_QUERIES_PER_EARLY_STEP]
        if state.age % _STEPS_BETWEEN_QUERIES:
            return []
        return [state.age // _STEPS_BETWEEN_QUERIES % len(state.samples)]

    def _query(self, context: Context, blocks: Sequence[int]) -> None:
        """One more sample of each block's trace."""
        state = context.state
        sizes, directions = [], []
        for block in blocks:
            members = [place for place, own in enumerate(state.blocks) if own == block]
            size = _probe_size(context, block, members)
            sizes.append(size)
            confined = {self._weights[place].index: size for place in members}
            directions.append(Direction(context.key(state.samples[block]), confined))
        differences = second_differences(context.passes, directions)
        memory = max(_MEMORY, (self._num_samples or 0) - 1)
        curvatures, evidence = list(state.curvatures), list(state.evidence)
        samples, probe_sizes = list(state.samples), list(state.probe_sizes)
        for block, size, difference in zip(blocks, sizes, differences, strict=True):
            # Magnitudes, as a third of the samples are negative; weighted by size², as rounding
            # drowns the small probes.
            difference = abs(difference)
            if not difference and context.alpha is None:  # The probe may have been too small.
                difference = _TARGET * state.loss_scale / _MISSIZED**3
            earlier = min(evidence[block], min(samples[block], memory) * size**2)
            total = earlier + size**2
            curvatures[block] = (earlier * curvatures[block] + difference) / total
            saturated = context.alpha is None and difference > _SATURATED * state.loss_scale
            evidence[block] = 0.0 if saturated else total
            samples[block] += 1
            probe_sizes[block] = size
        state.curvatures, state.evidence = curvatures, evidence
        state.samples, state.probe_sizes = samples, probe_sizes

    def _rescale(self, context: Context) -> None:
        state = context.state
        # A tensor that looks flat must not be moved by more than its own size.
        least = [_FLATTEST * state.loss_scale / ceiling**2 for ceiling in context.ceilings]
        traces = [max(pair) for pair in zip(tensor_traces(state), least, strict=True)]
        damping = statistics.median_low(traces)
        factors = state.priorities or [1.0] * len(traces)  # A stored state may have none.
        scales = [(f / (trace + damping)) ** 0.5 for f, trace in zip(factors, traces, strict=True)]
        sizes = [weight.size for weight in self._weights]
        mean_square = sum(n * s**2 for n, s in zip(sizes, scales, strict=True)) / sum(sizes)
        scales = [_coarse(scale / math.sqrt(mean_square)) for scale in scales]
        state.trace *= _predicted(scales, traces) / _predicted(state.scales, traces)
        state.scales = scales


def tensor_traces(state: State) -> list[float]:
    """tr H_b for each trained tensor: an equal share of its block's."""
    members = Counter(state.blocks)
    return [state.curvatures[block] / members[block] for block in state.blocks]


def _unsure(state: State) -> list[int]:
    """The blocks whose first probes were too small or too large, the least sampled first."""
    if state.age > _EARLY_STEPS:
        return []

    def missized(block: int) -> bool:
        share = state.curvatures[block] * state.probe_sizes[block] ** 2 / state.loss_scale
        return not _MISSIZED**-2 < share / _TARGET < _MISSIZED**2

    blocks = [block for block, count in enumerate(state.samples) if count < _MOST_EARLY_SAMPLES]
    return sorted(filter(missized, blocks), key=state.samples.__getitem__)


def _probe_size(context: Context, block: int, members: Sequence[int]) -> float:
    state = context.state
    ceiling = max(context.ceilings[place] for place in members)
    if context.alpha is not None:
        size = context.alpha * state.scales[members[0]]
    elif not state.samples[block]:
        size = _FIRST_SIZE * ceiling * state.caution
    else:
        size = min(ceiling, _LARGEST_GROWTH * state.probe_sizes[block])
        if state.curvatures[block]:
            wanted = math.sqrt(_TARGET * state.loss_scale / state.curvatures[block])
            size = min(size, wanted * state.caution)
    return max(size, statistics.median(context.floors[place] for place in members))


def _predicted(scales: Sequence[float], traces: Sequence[float]) -> float:
    return sum(scale**2 * trace for scale, trace in zip(scales, traces, strict=True))


def _coarse(scale: float) -> float:
    """Four significant bits: more than the estimates have, and few enough to change seldom."""
    mantissa, exponent = math.frexp(scale)
    return math.ldexp(round(mantissa * 16) / 16, exponent)
