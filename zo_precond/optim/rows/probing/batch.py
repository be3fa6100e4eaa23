"""One look at a batch: the unperturbed pass, and probes of whichever kind the model allows."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from zo_precond.noise import DTYPES
from zo_precond.optim.engine.closures import refusing_backward
from zo_precond.optim.engine.passes import NonFiniteLoss
from zo_precond.optim.rows import tokens
from zo_precond.optim.rows.move import Part
from zo_precond.optim.rows.probing.account import refuse_what_cannot_move
from zo_precond.optim.rows.probing.clean import CleanPass
from zo_precond.optim.rows.probing.errors import LAST_BLOCK, Kept
from zo_precond.optim.rows.probing.layers import Layer
from zo_precond.optim.rows.probing.passes import RowPasses
from zo_precond.optim.rows.probing.site import Site, features
from zo_precond.optim.rows.probing.survey import Survey, misfit, one_number
from zo_precond.optim.rows.probing.values import Values
from zo_precond.optim.rows.probing.whole import WholePasses

Visit = Callable[[Site], None]
V = TypeVar("V", bound=Visit)


def look(rows: RowPasses, new_visitor: Callable[[], V]) -> tuple["Batch", V]:
    """Make the pass, and have a visitor probe its kept tokens.

    A survey comes first if need be. A pass that shows what was not foreseen is made again.
    """
    is_surveyed = not rows.memory.layers
    if is_surveyed:
        _survey(rows)
    batch = Batch(rows, visitor := new_visitor())
    if batch.is_unforeseen and not is_surveyed:
        rows.passes.count += 1
        _survey(rows)
        batch = Batch(rows, visitor := new_visitor())
    if batch.is_half_copied:
        rows.passes.count += 1
        batch, visitor = Batch(rows, None), new_visitor()
    batch.conclude(visitor)
    return batch, visitor


def _survey(rows: RowPasses) -> None:
    survey = Survey(rows.has_graph, rows.may_differentiate)
    with refusing_backward(rows.passes.weights), survey.record:
        losses = rows.hooks.run(survey)
    if not rows.exchange.anywhere(losses.numel() > 0):
        rows.passes.count += 1
        raise NonFiniteLoss  # As the mean of no losses is.
    found = survey.conclude(losses, rows.passes)
    rows.passes.count += 1
    if rows.memory.differentiates and not found.differentiates:
        warnings.warn(
            "The closure no longer returns `row_losses` unchanged, so from now on it is probed by "
            "its values, which takes more passes. To weigh the losses, pass guided=True.",
            RuntimeWarning,
            stacklevel=2,
        )
    rows.recall(rows.memory.joined(found) if rows.memory.layers else found)
    refuse_what_cannot_move(rows)


class Batch:
    """Every process makes the unperturbed pass, since each needs its own tokens.

    Attributes:
        clean: The job's losses.
        values: The site, if it is probed by value.
        probes, cost: The job's probes in one round, and the passes that those count for.
        decodes: Whether layers were called again and again for the same rows, as in generation.
    """

    def __init__(self, rows: RowPasses, visit: Visit | None) -> None:
        self._rows, self._watch = rows, CleanPass(rows, visit)
        self.values: Values | None = None
        self.probes, self.cost = 0, 1.0
        self.losses = rows.hooks.run(self._watch)
        self._agree()

    def conclude(self, visit: Visit) -> None:
        """Hand in the losses, and visit the tokens that have had no copies."""
        rows, watch, passes = self._rows, self._watch, self._rows.passes
        if self.losses.dim() == 0 and not rows.memory.guides:
            raise one_number()
        if self._misfits:
            raise misfit(self.losses)
        rows.number(self.losses, self._counted, self._of_losses)
        if not self._of_losses.total:
            passes.count += 1
            raise NonFiniteLoss
        number = rows.submit(self.losses)
        if rows.memory.guides and self.probes and not self.is_copied:
            visit(
                WholePasses(rows, watch.kept[LAST_BLOCK], self._of_tokens.first, self._has_inputs)
            )
        self.clean = passes.losses([number])[0]
        if self._body and not rows.memory.guides:
            calls = [(owners, first) for first, owners in watch.by_token.items()]
            self.values = Values(rows, self._body, self.losses, self.clean, calls, watch.inputs)
            self.probes = self.values.losses.shape[1]
            visit(self.values)

    def body(self, deltas: Sequence[Tensor], falls: Sequence[Tensor]) -> Part | None:
        """The layers below the head, with what was found at each site that was visited."""
        if not self.probes:
            return None
        layers, values = self._rows.hooks.layers, self.values
        dtype = next(d for d in DTYPES if torch.finfo(d).eps == self._rows.memory.precision)
        kept = self._watch.kept[LAST_BLOCK]
        if not deltas:  # Only other processes have errors.
            deltas, falls = [kept[0].errors[:, : self._rows.width]], [kept[0].weights]
        inputs = {}
        for key in self._body:
            lines = [_inputs_of(layers[key], call) for call in ([values] if values else kept)]
            inputs[key] = (torch.cat(lines) if lines[1:] else lines[0]).to(dtype)
        if not values:
            return self._part(LAST_BLOCK, torch.cat([*deltas]), torch.cat([*falls]), inputs)
        part = Part(deltas[0], falls[0], values.numbers, inputs, values.weights, values.columns)
        part.weigh(values.weights)
        return self._gathered(part)

    @property
    def errors(self) -> Tensor:
        """Some of those at the last block, which show their width, type and device."""
        return self._watch.kept[LAST_BLOCK][0].errors

    def heads(self) -> list[Part]:
        """Each layer above the last block, with its exact δ."""
        parts = []
        for key in self._heads:
            errors, x = (_joined(self._watch.kept[key], name) for name in ("errors", "values"))
            parts.append(self._part(key, errors, errors.square().sum(1), {key: x}))
        return [part for part in parts if len(part.deltas)]

    def new_tokens(self) -> tuple[Tensor, Tensor, Tensor]:
        """The head's inputs and its errors at some places, and the token at each of the body's."""
        rows, watch, like = self._rows, self._watch, self.errors
        ids = {call: own.flatten() for _, own, call in watch.shown if own is not None}
        read = [
            ids[k.call].to(k.places)[k.places] if k.call in ids else torch.full_like(k.places, -1)
            for k in watch.kept[LAST_BLOCK]
        ]
        shown = [kept for kept, *_ in watch.shown]
        inputs = [kept.values.to(like) for kept in shown]
        errors = [(kept.errors * kept.weights[:, None]).to(like) for kept in shown]
        table = rows.weight(next(iter(rows.memory.tables.values()))[0]).parameter
        inputs.append(like.new_zeros(0, table.shape[1]))
        errors.append(like.new_zeros(0, len(rows.memory.new_tokens)))
        x, e = rows.gathered([torch.cat(inputs), torch.cat(errors)])
        return x, e, rows.gathered([torch.cat(read)])[0]

    def row_numbers(self) -> NDArray[np.int64] | None:
        """The row of each of the job's losses, if that is known."""
        if not self._knows_rows:
            return None
        is_last = torch.isin(self._rows.counted, self._ends.to(self._rows.counted)).float()
        ends = self._rows.gathered([is_last])[0].cpu().long().numpy()
        return ends.cumsum() - ends

    def _part(self, key: int, deltas: Tensor, falls: Tensor, inputs: dict[int, Tensor]) -> Part:
        rows, kept = self._rows, self._watch.kept[key]
        factors, losses = _joined(kept, "factors") / rows.passes.unit, _joined(kept, "sequences")
        if self._knows_rows:
            losses = rows.numbers_of(self._ends.to(losses)[losses])
        part = Part(deltas * factors[:, None], falls * factors.square(), losses, inputs, factors)
        # One number is a mean, whose error at each token falls as there are more rows.
        rise = 1 if self.losses.dim() else self._sequences * rows.exchange.share_of_mean()
        part.weigh(_joined(kept, "weights") * rise)
        return self._gathered(part)

    def _gathered(self, part: Part) -> Part:
        tables = [part.deltas, part.falls, part.losses, *part.inputs.values()]
        deltas, falls, losses, *inputs = self._rows.gathered(tables)
        by_layer = dict(zip(part.inputs, inputs, strict=True))
        return Part(deltas, falls, losses, by_layer, torch.ones_like(falls), part.columns)

    def _fits(self, key: int) -> bool:
        """Whether the layer has met each loss equally often, or else has an error to go by."""
        rows, watch, count = self._rows, self._watch, self.losses.numel()
        if key not in rows.body:
            return bool(watch.kept[key])
        if rows.memory.guides:
            return key in rows.hooks.layers and bool(watch.kept[LAST_BLOCK])
        if (met := watch.met.get(key)) is None:
            return False
        return met == count if watch.by_token or not count else met % count == 0

    def _last_losses(self) -> Tensor | None:
        """For each sequence of the pass, the last loss of its row, or −1."""
        watch, count, device = self._watch, self.losses.numel(), self.losses.device
        calls = [(layout.owners, first) for layout, first in watch.layouts]
        if watch.announced != count:
            calls = [(owners, first) for first, owners in watch.by_token.items()]
        if calls:
            lasts = [(owners.index.amax(1), first) for owners, first in calls]
            return torch.cat(
                [(last + first).where(last >= 0, -1).to(device) for last, first in lasts]
            )
        sequences = max(watch.sequences.values(), default=0) if self._rows.memory.guides else count
        if not sequences or count % sequences:
            return None
        return torch.arange(1, sequences + 1, device=device) * (count // sequences) - 1

    def _agree(self) -> None:
        """Count what each process has, and settle what all must do alike."""
        rows, watch, losses, memory = self._rows, self._watch, self.losses, self._rows.memory
        self._counted = torch.arange(losses.numel(), device=losses.device)
        if watch.by_token and watch.announced is None:  # Padding has no loss.
            owned = [(o.index[o.owned] + n).to(losses.device) for n, o in watch.by_token.items()]
            self._counted = torch.isin(self._counted, torch.cat(owned)).nonzero()[:, 0]
        own, kept = len(self._counted) * rows.exchange.has_rows, watch.kept[LAST_BLOCK]
        fits = {key: self._fits(key) for key in rows.known}
        called = [key for key in rows.body if key in rows.called]
        misfits = bool(own and called and not any(fits[key] for key in called))
        ends = self._last_losses() if losses.dim() else None
        self._ends = self._counted if ends is None else ends
        # Without an announced layout, a layer's second call shows as more rows than losses.
        repeats = watch.inputs.repeats or any(met > own for met in watch.met.values())
        flags: dict[Any, object] = {
            "misfits": misfits,
            "unforeseen": misfits or watch.is_changed or watch.has_new_layer,
            "offered": watch.was_offered,
            "uncopied": len(watch.copied) < len(kept) or not kept,
            "no inputs": not all(call.inputs for call in kept),
            "copies fail": watch.copies_work is False,
            "copies work": watch.copies_work,
            "no rows": ends is None or any(n != len(ends) for n in watch.sequences.values()),
            "no nats": watch.announced != losses.numel()
            or rows.has_graph
            or not all(layout.in_nats for layout, _ in watch.layouts),
            "new tokens": watch.shown,
            "decodes": own and repeats and not watch.by_token,
        }
        flags |= {("unfit", key): not fit for key, fit in fits.items()}
        flags |= {("called", key): key in rows.called for key in fits}
        counts = [own, sum(len(call.places) for call in kept), *watch.counts.values()]
        counts.append(max(watch.sequences.values(), default=0))
        spans, found = rows.exchange.tally(counts, list(flags.values()))
        anywhere = dict(zip(flags, found, strict=True))

        self._of_losses, self._of_tokens = spans[:2]
        live, copies, run, self._sequences = (span.total for span in spans[2:])
        self._misfits, self.is_unforeseen = anywhere["misfits"], anywhere["unforeseen"]
        self.is_copied, self._knows_rows = not anywhere["uncopied"], not anywhere["no rows"]
        self.is_half_copied = anywhere["offered"] and not self.is_copied
        self._has_inputs, self.has_new_tokens = not anywhere["no inputs"], anywhere["new tokens"]
        self.in_nats, self.decodes = not anywhere["no nats"], anywhere["decodes"]
        moved = [key for key in fits if anywhere["called", key] and not anywhere["unfit", key]]
        self._body = [key for key in moved if key in rows.body]
        self._heads = [key for key in moved if key not in rows.body]
        if anywhere["copies fail"] or anywhere["copies work"]:
            memory.copies_work = not anywhere["copies fail"]
        self.probes, self.cost, memory.probe_cost = (
            self._of_tokens.total * bool(self._body),
            1.0,
            1.0,
        )
        if live:
            # Copies count as their tokens through the blocks, over the batch's.
            share = 1 - memory.first_block / len(rows.hooks.stack)
            whole, memory.part_of_pass = divmod(memory.part_of_pass + share * run / live, 1)
            rows.passes.count += int(whole)
        if self.is_copied and live:
            self.probes, self.cost = copies, share * copies / live
            memory.probe_cost = share * tokens.COPIES_PER_TOKEN


def _inputs_of(layer: Layer, call: Kept | Values) -> Tensor:
    """Zeros, where the layer had no part in the call."""
    if layer.key in call.inputs:
        return call.inputs.pop(layer.key)
    return features(layer, call.weights.new_zeros(len(call.weights), layer.inputs))


def _joined(calls: Sequence[Kept], name: str) -> Tensor:
    return torch.cat([getattr(kept, name) for kept in calls])
