"""The unperturbed pass, which shows the losses and the head's error. Copies are made during it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from zo_precond.optim.engine.shards import is_sharded
from zo_precond.optim.engine.update import Purpose
from zo_precond.optim.rows.probing.copies import Copies, Original
from zo_precond.optim.rows.probing.errors import (
    LAST_BLOCK,
    NEW_TOKENS,
    Choice,
    Kept,
    Tap,
    errors_at,
)
from zo_precond.optim.rows.probing.interface import Copier, NewTokens, Owners
from zo_precond.optim.rows.probing.layers import Layer
from zo_precond.optim.rows.probing.passes import RowPasses
from zo_precond.optim.rows.probing.site import Site, features
from zo_precond.optim.rows.probing.values import Inputs
from zo_precond.optim.rows.probing.watch import Watch


class CleanPass(Watch):
    """`visit`, if given, gets the copies of each call while its keys and values are still there.

    Attributes:
        kept: For the last block and each of the head's layers, the tokens of each call.
        sequences: How many those calls had.
        by_token: Without the head's error: each call's owners and first loss, if those are tokens.
        inputs: Or else, each row's x.
        copied: By their calls' numbers, the last block's tokens that have had copies.
        shown: For each call with a new token: its places at the head, its ids, and its number.
        counts: The "tokens" of those calls, the "copies" in a round, and all the copies "run".
    """

    def __init__(self, rows: RowPasses, visit: Callable[[Site], None] | None) -> None:
        super().__init__(rows.memory.shift, rows.has_graph)
        self._rows, self._visit, memory = rows, visit, rows.memory
        self.copies_work = memory.copies_work
        if visit and rows.hooks.guided and self.copies_work is not False:
            self.first_copied_block = memory.first_block
        self.kept: dict[int, list[Kept]] = defaultdict(list)
        self.sequences: Counter[int] = Counter()
        self.by_token: dict[int, Owners] = {}
        self.inputs = Inputs()
        self.copied: dict[int, Kept] = {}
        self.counts = dict.fromkeys(("tokens", "copies", "run"), 0)
        self.has_new_layer = self.is_changed = self.was_offered = False
        self.shown: list[tuple[Kept, Tensor | None, int]] = []
        self._calls: Counter[int] = Counter()
        self._taps: list[Tap] = []
        self._summaries: dict[int, Tensor] = {}
        self._original: Original | None = None

    def at_layer(self, layer: Layer, x: Tensor, y: Tensor) -> Tensor | None:
        rows, key, x = self._rows, layer.key, x.detach()
        if key not in rows.known:
            self.as_sequences(y)  # Its shape tells that of a later, flattened call.
            self.has_new_layer |= layer.is_trained and key not in rows.memory.seen
            return None
        rows.called.add(key)
        if rows.known[key].band is None:
            return self._tap(key, features(layer, x), y)
        if rows.memory.guides:
            self._note_summaries(layer, x)
        else:
            x = self.as_sequences(x, rows.known[key].time_first)
            if (found := self.owners(layer, x)) and found[0].by_token:
                self.by_token[found[1]] = found[0]
            elif found:
                self.inputs.add_rows(layer, x, *found)
        return None

    def at_last_block(self, y: Tensor) -> Tensor | None:
        return self._tap(LAST_BLOCK, y.detach(), y.detach())

    @contextmanager
    def offered(self, copier: Copier) -> Iterator[bool]:
        self._rows.hooks.meet(copier.model, {})
        self._original, self.was_offered = Original(self._rows, copier), True
        with self._original.running() as has_run:
            yield has_run

    def wanted_tokens(self, model: Any) -> list[int]:
        return self._rows.memory.new_tokens

    def show(self, found: NewTokens) -> None:
        tap = Tap(NEW_TOKENS, 0, 0, found.hidden, found.errors)
        kept = Choice(tap, found.errors, self._rows.settings.key(Purpose.TOKENS, 1)).kept
        self.shown.append((kept, found.ids, self._calls[LAST_BLOCK] - 1))

    def score(self, losses: Callable[[], Tensor]) -> Tensor:
        if not self._rows.memory.differentiates:
            return losses()
        start = len(self._taps)
        with torch.enable_grad():
            found = losses()
        original, self._original, taps = self._original, None, self._taps[start:]
        if original or not self.has_graph:
            errors = errors_at(taps, found, self.has_graph)
            if not self.has_graph:
                found, self._taps = found.detach(), self._taps[:start]
            for tap in taps:
                self._keep(tap, errors, original if len(taps) == 1 else None)
        return super().score(lambda: found)

    def at_end(self, result: Any) -> None:
        if not self.has_graph:
            self.is_changed = self._rows.memory.differentiates and not self.is_as_scored(result)
            return
        taps, self._taps, errors = self._taps, [], errors_at(self._taps, result, False)
        self.kept.clear()
        for tap in taps:
            if tap.key == LAST_BLOCK and tap.call in self.copied:
                self.copied[tap.call].reweigh(errors.pop(0))
                self.kept[LAST_BLOCK].append(self.copied[tap.call])
            else:
                self._keep(tap, errors, None)

    def _note_summaries(self, layer: Layer, x: Tensor) -> None:
        """Where the head reads one token of each sequence, its x can be had with no second pass."""
        at = self.layout.summaries if self.layout and not self._original else None
        if at is not None and len(x := self.as_sequences(x)) == len(at):
            lines = x.take_along_dim(at.to(x.device)[:, None, None], 1)[:, 0]
            self._summaries[layer.key] = features(layer, lines)

    def _tap(self, key: int, values: Tensor, y: Tensor) -> Tensor | None:
        self._calls[key] += 1
        if not torch.is_grad_enabled():
            return None
        values, leaf = self.as_sequences(values), y.new_zeros(()).expand_as(y).requires_grad_()
        self._taps.append(Tap(key, self._calls[key] - 1, self.sequences[key], values, leaf))
        self.sequences[key] += len(values)
        return y + leaf

    @torch.no_grad()
    def _keep(self, tap: Tap, errors: list[Tensor], original: Original | None) -> None:
        """It takes the first of the `errors`, which is too large to hold while copies run."""
        rows = self._rows
        if original and original.copier.live.shape != tap.values.shape[:2]:
            original = None
        live = original.copier.live if original else None
        choice = Choice(tap, errors.pop(0), rows.settings.key(Purpose.TOKENS), live)
        self.kept[tap.key].append(choice.kept)
        if original and self._visit:
            original.positions = self.positions
            self._copy(original, choice, self._visit)
        elif tap.key == LAST_BLOCK and self._summaries and self.layout and not self.has_graph:
            assert self.layout.summaries is not None
            kept, length = choice.kept, tap.values.shape[1]
            sequences, summaries, self._summaries = kept.places // length, self._summaries, {}
            if torch.equal(kept.places % length, self.layout.summaries.to(sequences)[sequences]):
                kept.inputs = {key: x[sequences.to(x.device)] for key, x in summaries.items()}

    def _copy(self, original: Original, choice: Choice, visit: Callable[[Site], None]) -> None:
        if self.copies_work is None:
            self.copies_work = original.copies_work()
        if not self.copies_work:
            return
        self.copied[choice.kept.call] = choice.kept
        self.counts["tokens"] += choice.tokens
        self.counts["run"] += len(choice.lengths) * (self._rows.memory.copies_work is None)
        # Sharded processes must all make the same calls.
        if any(choice.lengths) or is_sharded(self._rows.passes.weights[0].parameter):
            visit(site := Copies(original, choice))
            choice.kept.inputs = site.inputs
            self.counts["copies"] += site.count
            self.counts["run"] += site.calls * site.count
