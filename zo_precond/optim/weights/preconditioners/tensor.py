"""One number a tensor: Σ_b = its priority / (tr H_b + the median of those traces)."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import ClassVar, NamedTuple

from zo_precond.estimation.traces import estimate_traces
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.update import Scale
from zo_precond.optim.weights.control.loss_statistics import LossStatistics
from zo_precond.optim.weights.preconditioners.base import Context, Preconditioner
from zo_precond.optim.weights.preconditioners.roles import MOST_BLOCKS, group_by_role, priorities
from zo_precond.optim.weights.probe import Direction, Sizes
from zo_precond.optim.weights.resolution import spare_the_stiff, visible


class Block(NamedTuple):
    """The running estimate of tr H for each tensor of one block."""

    mean: float = 0.0
    mean_square: float = 0.0
    evidence: float = 0.0
    """The sum of the squared sizes of the probes behind it: rounding drowns the small ones."""
    queries: int = 0
    probe_size: float = 0.0
    """That of the last query."""


@dataclass
class TensorPreconditioner(Preconditioner):
    """Each block of tensors gets N queries when it is first used, and then more in turn."""

    priorities: list[float] = field(default_factory=list)
    block_of: list[int] = field(default_factory=list)
    estimates: list[list[float]] = field(default_factory=list)
    """A `Block` for each block, as a plain list."""
    next_rescale: int = 0

    # Second differences, as shares of the loss: the one that a probe is sized for, one past the
    # quadratic range, and the least that a probe as large as a tensor's weights is taken to give.
    TARGET: ClassVar = 0.05
    SATURATED: ClassVar = 2.0
    FLATTEST: ClassVar = 0.002
    # The first probe's size as a share of the tensor's weights, and the most that the next grows.
    FIRST_SIZE: ClassVar = 0.05
    LARGEST_GROWTH: ClassVar = 8.0
    # With no N given, a block gets one query, and more in the first steps only if its probe was
    # this far from the right size: Σ bears estimates that are off by a factor of several.
    MISSIZED: ClassVar = 2.5
    BLOCKS_IN_A_STEP: ClassVar = 4
    STEPS_BETWEEN_QUERIES: ClassVar = 10

    def plan(self, loss: LossStatistics) -> int:
        if self.scales:
            blocks = len(self._unmeasured()[: self.BLOCKS_IN_A_STEP])
        else:
            blocks = min(
                len(self._weights), MOST_BLOCKS if self._shares_roles else len(self._weights)
            )
        queries = blocks * (self._budget.num_samples or 1) + len(self._due(loss))
        return 2 * self._budget.repeats * queries

    def start(self, context: Context) -> float | None:
        super().start(context)
        weights, names = self._weights, context.probing.passes.observer.parameter_names()
        self.priorities = priorities(weights, names)
        self.block_of = (
            group_by_role(weights, names) if self._shares_roles else [*range(len(weights))]
        )
        self.estimates = [list(Block())] * (max(self.block_of) + 1)
        self._measure_anew(context, len(self.estimates))
        self._rescale(context)
        used = (weight.index not in context.probing.unused for weight in weights)
        return (
            _total(self.scales, [u * t for u, t in zip(used, self._traces(), strict=True)]) or None
        )

    def estimate(self, context: Context) -> float:
        step, due = context.loss.count, self._due(context.loss)
        is_new = step > 0 and self._measure_anew(context, self.BLOCKS_IN_A_STEP)
        self._query(context, due, 1)
        # Each change of Σ costs room in the step log, so late ones wait for each other.
        if is_new or len(due) > 1 or (due and step >= self.next_rescale):
            self.next_rescale = step + min(200, step // 4)
            return self._rescale(context)
        return 1.0

    def sizes(self, context: Context, alpha: float) -> tuple[Sizes, list[Scale]]:
        least, _ = context.probing.alpha_range(self.scales)
        traces = [trace / context.loss.scale for trace in self._traces()]
        scales, floors = spare_the_stiff(self.scales, traces, context.probing.floors, least)
        return visible(self._weights, scales, alpha, floors)

    def traces(self, state: State) -> dict[int, float]:
        known = zip(self._weights, self.block_of, self._traces(), strict=False)
        return {w.index: trace for w, block, trace in known if self._block(block).queries}

    @property
    def _shares_roles(self) -> bool:
        return self._budget.num_samples is None

    @property
    def _window(self) -> int:
        """The queries that a running estimate stands for."""
        return max(4, self._budget.num_samples or 0)

    def _block(self, block: int) -> Block:
        return Block(*self.estimates[block])  # type: ignore[arg-type]

    def _members(self, block: int) -> list[int]:
        return [place for place, own in enumerate(self.block_of) if own == block]

    def _in_use(self, context: Context, block: int) -> int:
        indices = {self._weights[place].index for place in self._members(block)}
        return len(indices - context.probing.unused)

    def _magnitude(self, block: int) -> float:
        """√(estimate² + error²), which tends to |tr H|. A third of single queries are negative."""
        mean, mean_square, _, queries, _ = self._block(block)
        variance = max(0.0, mean_square - mean * mean) / max(1, min(queries, self._window) - 1)
        return math.sqrt(mean * mean + variance)

    def _traces(self) -> list[float]:
        magnitudes = [self._magnitude(block) for block in range(len(self.estimates))]
        return [magnitudes[block] for block in self.block_of]

    def _unmeasured(self) -> list[int]:
        return [block for block in range(len(self.estimates)) if not self._block(block).queries]

    def _measure_anew(self, context: Context, most: int) -> bool:
        """Give N queries to blocks that are in use for the first time. Returns whether any is."""
        if blocks := self._unmeasured():
            context.probing.losses([context.probing.at()])  # This settles what is in use.
            blocks = [block for block in blocks if self._in_use(context, block)][:most]
        self._query(context, blocks, 1)  # Its answer sizes the others.
        self._query(context, blocks, (self._budget.num_samples or 1) - 1)
        return bool(blocks)

    def _due(self, loss: LossStatistics) -> list[int]:
        measured = [block for block in range(len(self.estimates)) if self._block(block).queries]
        if self._budget.num_samples is None and 0 < loss.count <= 7:
            early = [b for b in measured if self._block(b).queries < 3 and self._missized(b, loss)]
            return sorted(early, key=lambda b: self._block(b).queries)[: self.BLOCKS_IN_A_STEP]
        turn, wait = divmod(loss.count, self.STEPS_BETWEEN_QUERIES)
        return [measured[turn % len(measured)]] if measured and turn and not wait else []

    def _missized(self, block: int, loss: LossStatistics) -> bool:
        trace = self._magnitude(block) * len(self._members(block))
        share = trace * self._block(block).probe_size ** 2 / loss.scale
        return not self.MISSIZED**-2 < share / self.TARGET < self.MISSIZED**2

    def _query(self, context: Context, blocks: Sequence[int], count: int) -> None:
        """Add `count` queries to the estimate of each of `blocks`."""
        if not blocks or not count:
            return
        sizes = {block: self._probe_size(context, block) for block in blocks}
        confined = {
            block: {self._weights[place].index: size for place in self._members(block)}
            for block, size in sizes.items()
        }

        def oracle(queries: list[tuple[int, int]]) -> list[float]:
            directions = [Direction(key, confined[block]) for block, key in queries]
            return context.probing.second_differences(directions)[:, 0].tolist()

        seed = context.key(context.probing.passes.next_number)
        found = estimate_traces(oracle, blocks, count, repeats=self._budget.repeats, seed=seed)
        self.estimates = list(self.estimates)
        for block, difference, error in zip(
            blocks, found.trace.tolist(), found.standard_error.tolist(), strict=True
        ):
            if members := self._in_use(context, block):
                old, size = self._block(block), sizes[block]
                earlier = min(old.evidence, min(old.queries, self._window - 1) * size**2)
                evidence = earlier + count * size**2
                kept, unit = earlier / evidence, size**2 * members
                spread = (error / unit) ** 2 * (count - 1) if count > 1 else 0.0
                saturated = abs(difference) > self.SATURATED * context.loss.scale
                self.estimates[block] = [
                    kept * old.mean + (1 - kept) * difference / unit,
                    kept * old.mean_square + (1 - kept) * ((difference / unit) ** 2 + spread),
                    0.0 if saturated else evidence,
                    old.queries + count,
                    size,
                ]

    def _probe_size(self, context: Context, block: int) -> float:
        probing, loss, probe = context
        members, known = self._members(block), self._block(block)
        ceiling = max(probing.ceilings[place] for place in members)
        if probe.fixed:
            size, share = probe.fixed * self.scales[members[0]], self.SATURATED / 2
        elif known.queries:
            size, share = min(ceiling, self.LARGEST_GROWTH * known.probe_size), self.TARGET
        else:
            size, share = self.FIRST_SIZE * ceiling, self.TARGET
        if trace := self._magnitude(block) * len(members):
            size = min(size, math.sqrt(share * loss.scale / trace))
        floor = statistics.median(probing.floors[place] for place in members)
        return max(size * probe.backoff, floor)

    def _rescale(self, context: Context) -> float:
        """Set Σ^½ to a root mean square of 1. Returns the factor by which tr(ΣH) changes."""
        # A tensor that looks flat must not be moved by more than its own size.
        least = [self.FLATTEST * context.loss.scale / size**2 for size in context.probing.ceilings]
        traces = list(map(max, self._traces(), least))
        known = [self._block(block).queries > 0 for block in self.block_of]
        damping = statistics.median_low(compress(traces, known) if any(known) else traces)
        traces = [
            trace if is_known else damping for trace, is_known in zip(traces, known, strict=True)
        ]
        scales = [(f / (t + damping)) ** 0.5 for f, t in zip(self.priorities, traces, strict=True)]
        sizes = [weight.size for weight in self._weights]
        norm = math.sqrt(_total(scales, sizes) / sum(sizes))
        before, self.scales = self.scales, [_coarse(scale / norm) for scale in scales]
        return _total(self.scales, traces) / _total(before, traces)


def _total(scales: Sequence[float], amounts: Sequence[float]) -> float:
    return sum(scale**2 * amount for scale, amount in zip(scales, amounts, strict=True))


def _coarse(scale: float) -> float:
    """Four significant bits: more than the estimates have, and few enough to change seldom."""
    mantissa, exponent = math.frexp(scale)
    return math.ldexp(round(mantissa * 16) / 16, exponent)


class RolePreconditioner(TensorPreconditioner):
    """Tensors of one role share their queries, whatever N is."""

    @property
    def _shares_roles(self) -> bool:
        return True
