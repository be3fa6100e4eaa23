"""One step on rows.

A linear layer's gradient is δ·xᵀ, for its input x and the loss's gradient δ at its output. One D
for each token stands in for the δ of all the layers that write into the residual stream.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from zo_precond.optim.engine.hardware import without_autocast
from zo_precond.optim.engine.passes import NonFiniteLoss, Passes
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.update import Purpose, StepSettings
from zo_precond.optim.rows.bands import QUERIES
from zo_precond.optim.rows.length import share_of_length
from zo_precond.optim.rows.memory import Memory
from zo_precond.optim.rows.move import Move, Part, balance, total
from zo_precond.optim.rows.new_tokens import TokenMove, moves_of_tokens
from zo_precond.optim.rows.preconditioner import DAMPING
from zo_precond.optim.rows.probing.account import say_what_moves
from zo_precond.optim.rows.probing.batch import Batch, look
from zo_precond.optim.rows.probing.passes import RowPasses
from zo_precond.optim.rows.probing.trials import MoveTrials
from zo_precond.optim.rows.search import EARLY_STEPS, has_jumps
from zo_precond.optim.rows.update import RowUpdate
from zo_precond.optim.rows.visits import Probes, Queries


class RowStep:
    """`options` are the optimizer's arguments."""

    def __init__(self, options: Mapping[str, Any], state: State) -> None:
        self.memory = Memory(options, state)

    def take(
        self,
        passes: Passes,
        settings: StepSettings,
        measuring: Callable[[], AbstractContextManager[None]],
    ) -> tuple[float, RowUpdate]:
        """The loss, and the change to make. Passes under `measuring` count as curvature's."""
        memory = self.memory
        rows = RowPasses(passes, settings, memory.rows, memory.options, memory.usual.cost_of_noise)
        # A clean pass gives the head's error, by which tokens are kept. Their probes give D and x.
        batch, probes = look(rows, partial(Probes, rows, memory))
        length: Tensor | float = 1.0
        token_moves: list[TokenMove] = []
        if self._is_search(batch):
            move = self._searched(rows, batch, probes)
        else:
            # At the start, the paper's estimator sets σ, under which the batch is probed again.
            with measuring():
                is_weighed = self._weigh_bands(rows, batch)
            if is_weighed:
                del batch, probes  # Or both looks' inputs would be held at once.
                batch, probes = look(rows, partial(Probes, rows, memory))
            self._teach_jacobian(rows, batch, probes)
            # x is divided by its second moments, and the move's length is measured.
            body = batch.body(probes.deltas, probes.falls)
            move = Move(self._preconditioned(rows, batch, body, DAMPING), probes.sizes)
            with measuring():
                length = self._length(rows, batch, move)
            if body and batch.has_new_tokens:
                over_moments = partial(self._over_moments, rows, damping=DAMPING)
                token_moves = moves_of_tokens(rows, batch, body.deltas, over_moments)
        with without_autocast(passes.weights[0].values):
            update = RowUpdate(
                settings, rows.hooks.layers, move, length, memory.moments, token_moves
            )
        if not update.is_finite():
            raise NonFiniteLoss
        loss, passes.has_gradient = float(batch.clean.mean()), memory.rows.differentiates
        if memory.moments.steps == 1:
            say_what_moves(rows, batch.is_copied)
        memory.usual.note(loss if batch.in_nats else 0.0)
        memory.length.backoff **= 0.9
        memory.keep()
        return loss, update

    def most_passes(self) -> int:
        return self.memory.most_passes()

    def trained(self) -> set[int]:
        return self.memory.rows.moved()

    def back_off(self) -> None:
        """After a probe that gave no finite loss."""
        self.memory.length.backoff /= 4
        self.memory.keep()

    def _weigh_bands(self, rows: RowPasses, batch: Batch) -> bool:
        """Make the queries that are due. Returns whether they have changed σ."""
        memory, bands, repeats = self.memory, self.memory.bands, self.memory.options["repeats"]
        wanted, before = (memory.options["num_samples"] or 0) * repeats, bands.estimates
        while memory.estimates_left and batch.probes:
            rounds = bands.rounds_for(wanted or QUERIES * repeats, batch.probes, batch.cost)
            queries = look(rows, partial(Queries, rows, memory, rounds))[1].of_job()
            if not bands.take(queries, wanted, repeats, memory.used_bands):
                break
            memory.start_anew()
        return bands.estimates > before

    def _teach_jacobian(self, rows: RowPasses, batch: Batch, probes: Probes) -> None:
        if rows.memory.guides and batch.probes:
            self.memory.jacobian.start(sum(probes.sizes.values()), batch.errors, rows.width)
            lesson = probes.lesson or self.memory.jacobian.no_lesson()
            self.memory.jacobian.learn(*rows.exchange.sum_over_rows(lesson))

    def _preconditioned(
        self, rows: RowPasses, batch: Batch, body: Part | None, damping: float
    ) -> list[Part]:
        memory, heads = self.memory, batch.heads()
        parts = [body, *heads] if body else heads
        for part in () if batch.in_nats or memory.is_search else parts:
            memory.usual.tame(part)
        if body:
            balance(body, heads)
        memory.moments.advance()
        for part in parts:
            part.inputs, calm = self._over_moments(rows, part.inputs, damping)
            part.calm = part.calm * calm.to(part.calm)
        return parts

    def _over_moments(
        self, rows: RowPasses, inputs: dict[int, Tensor], damping: float
    ) -> tuple[dict[int, Tensor], Tensor]:
        damped = None if self.memory.options["preconditioner"] == "none" else damping
        with without_autocast(next(iter(inputs.values()))):
            key = rows.settings.key(Purpose.FACTORS)
            return self.memory.moments.precondition(inputs, damped, key)

    def _length(self, rows: RowPasses, batch: Batch, move: Move) -> Tensor | float:
        """For each unit of `lr`."""
        length, lr = self.memory.length, max(rows.settings.rates)
        if not move.parts or not lr:
            return 0.0
        expected = total([part.falls for part in move.parts]) / len(batch.clean)
        if length.passes:
            if not math.isfinite(known := float(expected)):
                raise NonFiniteLoss
            if not known:
                return 0.0
            length.measure(MoveTrials(rows, batch, move), known, batch.in_nats)
        share = share_of_length(lr, rows.settings.step)
        is_cautious = bool(batch.values) or not batch.in_nats
        return length.of(batch.clean, expected, is_cautious) * (share / lr)

    # Losses that change in jumps have no slope, so a search finds D and its length.

    def _is_search(self, batch: Batch) -> bool:
        memory = self.memory
        if not batch.values or memory.rows.differentiates or memory.options["discrete"] is False:
            return False
        # Only the first steps decide: a smooth loss also ties, once it has reached its floor.
        is_early = memory.moments.steps < EARLY_STEPS
        return memory.is_search or (is_early and has_jumps(batch.values.losses))

    def _searched(self, rows: RowPasses, batch: Batch, probes: Probes) -> Move:
        search, site = self.memory.search, batch.values
        assert site is not None
        search.generates |= batch.decodes
        weights = site.uploaded(-search.weights(site.losses))[..., None] * probes.alpha
        deltas = (weights * torch.stack([site.signs(key)[:, 0] for key in probes.keys])).sum(0)
        # A whole text's reward is mostly chance, which only a move that rows share averages out.
        damping = math.inf if search.generates else DAMPING
        body = batch.body([deltas], probes.falls)
        return Move(self._preconditioned(rows, batch, body, damping), probes.sizes)
