"""A pass that finds the layers, the size of their outputs, and the form of the losses."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from zo_precond.optim.engine.errors import OtherProbing, RowProbingError
from zo_precond.optim.engine.passes import Passes
from zo_precond.optim.rows.bands import bands_of
from zo_precond.optim.rows.probing.layers import Layer
from zo_precond.optim.rows.probing.stream import (
    CallRecord,
    Calls,
    above_lowest_quarter,
    final_writers,
    worth_probing,
)
from zo_precond.optim.rows.probing.vocabulary import find_tables
from zo_precond.optim.rows.probing.watch import Watch

_WAY_OUT = "Return the mean loss, one number, to probe weights instead."
NO_GRAPH = (
    "The closure's result does not depend on the output of the model's last block through "
    "autograd. Compute the loss with torch, and without no_grad(), detach() or item(). If it has "
    "no gradient, as a reward has none, pass guided=False."
)


class Known(NamedTuple):
    """A layer that steps move."""

    tensors: list[int]
    name: str
    size: float
    """σ before the bands are weighed: the geometric mean of its outputs' magnitudes."""
    band: int | None
    """None above the last block, where its δ is exact."""
    time_first: bool


@dataclass
class Surveyed:
    """What surveys have found, and what batches have been like, for all later steps."""

    layers: dict[int, list[Any]] = field(default_factory=dict)
    """A `Known` as a plain list for each layer's key, in the order of their calls."""
    seen: list[int] = field(default_factory=list)
    """The keys of all trained layers that a survey has met."""
    differentiates: bool = False
    """Whether the head's error is to be had."""
    guides: bool = False
    """Whether it guides the layers that are no heads. If not, they are probed by value."""
    shift: int | None = None
    """None for a loss a row. For a loss a token, how many last positions have none."""
    precision: float = 0.0
    """The relative spacing of the numbers in the layers' outputs."""
    first_block: int = 0
    """The lowest that has a guided layer."""
    copies_work: bool | None = None
    """Whether a copy with no noise equals its token. None until one has been tried."""
    probe_cost: float = 1.0
    """The most passes that a round of probes takes, if it is made as the last one was."""
    part_of_pass: float = 0.0
    """What copies have cost beyond the whole passes that are counted."""
    has_advantages: bool = False
    """As in a `RowLayout`."""
    streams_axis: int | None = None
    """Where the guided blocks pass on several streams."""
    tables: dict[str, list[Any]] = field(default_factory=dict)
    """What `find_tables` gives."""
    moved_tables: list[int] = field(default_factory=list)
    """The indices of those in which a row has moved."""

    @property
    def new_tokens(self) -> list[int]:
        return sorted({token for _, rows in self.tables.values() for token in rows})

    def known(self) -> dict[int, Known]:
        return {key: Known(*fields) for key, fields in self.layers.items()}

    def moved(self) -> set[int]:
        """The indices of the parameters that steps move."""
        return {index for x in self.known().values() for index in x.tensors} | {*self.moved_tables}

    def joined(self, found: "Surveyed") -> "Surveyed":
        """With a later survey's layers and form, if it is of the same kind."""
        if (self.differentiates, self.guides) != (found.differentiates, found.guides):
            return found
        layers = self.layers | {k: v for k, v in found.layers.items() if k not in self.layers}
        seen, precision = sorted({*self.seen, *found.seen}), max(self.precision, found.precision)
        return replace(self, layers=layers, seen=seen, shift=found.shift, precision=precision)


class Survey(Watch):
    """Watches every linear layer for one pass."""

    def __init__(self, has_graph: bool, may_differentiate: bool) -> None:
        super().__init__(None, has_graph)
        self._differentiates = has_graph or may_differentiate
        self.record = CallRecord()
        self._precision, self._language_model = 0.0, None

    def wanted_tokens(self, model: Any) -> list[int]:
        self._language_model = model
        return []

    def at_layer(self, layer: Layer, x: Tensor, y: Tensor) -> None:
        calls = self.record.note(layer, y)
        y = self.as_sequences(y.detach())
        calls.shapes.append((y.shape[0], y.shape[1]))
        if not layer.is_trained:
            return
        tokens, found = self.live(y), self.owners(layer, y)
        if found and self.announced is not None:  # A row may have no loss.
            tokens = tokens & found[0].owned.any(1, keepdim=True)
            tokens = found[0].owned if found[0].by_token else tokens
        for outputs, live in zip(y, tokens, strict=True):
            counts = live[:, None] & (outputs != 0)
            calls.log_sum += outputs.abs().where(counts, 1).float().log().sum()
            calls.count += counts.sum()
        self._precision = max(self._precision, torch.finfo(y.dtype).eps)

    def at_block(self, block: nn.Module, output: Any) -> None:
        self.record.note_block(block, None, output)

    def at_end(self, result: Any) -> None:
        self._differentiates = self._differentiates and (
            self.has_graph or self.is_as_scored(result)
        )

    def conclude(self, losses: Tensor, passes: Passes) -> Surveyed:
        called = list(self.record.called.values())
        differentiates = not passes.exchange.anywhere(not self._differentiates)
        _warn_of_parametrisations(called)
        if self.has_graph and not called:
            raise RowProbingError(NO_GRAPH)
        if not (candidates := worth_probing(called)):
            if losses.dim() == 0:
                raise one_number()
            raise RowProbingError(
                "The closure returns a loss for each row, but it calls no linear layer that "
                "this optimizer trains. Row probing trains torch.nn.Linear and Conv1D layers, "
                f"except one over the vocabulary. {_WAY_OUT}"
            )
        heads = {calls.layer.key for calls in _above_blocks(called) if differentiates}
        writers = final_writers(called) if differentiates else []
        stream = [calls for calls in writers if calls.layer.is_trained]
        if all(c.layer.weight and not c.layer.down for c in writers):  # The user has chosen none.
            stream = above_lowest_quarter(stream)
        body = [calls for calls in candidates if calls.layer.key not in heads]
        shift, chosen = None, [(calls, False) for calls in stream]
        if body and not stream:
            shift, chosen = self._form(body, losses)
        chosen += [(calls, False) for calls in candidates if calls.layer.key in heads]

        sizes, seen = _sizes(called, [calls.layer.key for calls, _ in chosen], passes)
        moved = [(calls.layer, time_first) for calls, time_first in chosen]
        moved = [(layer, time_first) for layer, time_first in moved if layer.key in sizes]
        bands = bands_of({x.key: id(x.block or x) for x, _ in moved if x.key not in heads})
        if stream and bands:  # All that write into the stream start alike.
            sizes |= dict.fromkeys(bands, fmean(sizes[key] for key in bands))
        layers = {
            x.key: [x.tensors, x.name, sizes[x.key], bands.get(x.key), time_first]
            for x, time_first in moved
        }
        first = min((calls.layer.depth for calls in stream), default=0)
        guides = bool(stream) or not body
        found = Surveyed(layers, seen, differentiates, guides, shift, self._precision, first)
        found.has_advantages = any(layout.has_advantages for layout, _ in self.layouts)
        found.streams_axis = self.record.axes.get(stream[-1].layer.stack[-1]) if stream else None
        if self._language_model is not None and stream and not self.has_graph:
            trained = {id(weight.parameter): weight.index for weight in passes.weights}
            found.tables = find_tables(self._language_model, trained)
        return found

    def _form(
        self, candidates: Sequence[Calls], losses: Tensor
    ) -> tuple[int | None, list[tuple[Calls, bool]]]:
        """Whether the losses are by row or by token, and the layers whose calls fit that."""
        count = losses.numel()
        if losses.dim() == 0:
            raise one_number()
        if self.announced is not None:
            if fitting := [calls for calls in candidates if calls.layer.key in self.met]:
                return None, [(calls, False) for calls in fitting]
            raise RowProbingError(
                "No trained layer sees the tokens that have a loss. With a loss for each of a "
                f"decoder's tokens, only the decoder is probed. {_WAY_OUT}"
            )

        def by_row(calls: Calls, axis: int) -> bool:
            sizes = [shape[axis] for shape in calls.shapes]
            return max(sizes) <= count and sum(sizes) % count == 0

        def by_token(calls: Calls, shift: int) -> bool:
            rows = sum(rows for rows, _ in calls.shapes)
            tokens = sum(rows * (length - shift) for rows, length in calls.shapes)
            return tokens == count and (losses.dim() == 1 or len(losses) == rows)

        is_flat = count > 0 and count == len(losses)
        forms: list[tuple[int | None, list[tuple[Calls, bool]]]] = []
        if is_flat:
            forms.append(
                (
                    None,
                    [
                        (c, not by_row(c, 0))
                        for c in candidates
                        if by_row(c, 0) or (by_row(c, 1) and any(by_row(o, 0) for o in candidates))
                    ],
                )
            )
        forms += [(s, [(c, False) for c in candidates if by_token(c, s)]) for s in (0, 1)]
        if is_flat:
            forms.append((None, [(calls, True) for calls in candidates if by_row(calls, 1)]))
        if form := next((form for form in forms if form[1]), None):
            return form
        raise misfit(losses, candidates[0].shapes[0])


def _sizes(
    called: Sequence[Calls], chosen: list[int], passes: Passes
) -> tuple[dict[int, float], list[int]]:
    """The size of each layer that all processes have chosen, and the keys that any has called."""
    table = torch.zeros(passes.weights[-1].index + 2, 4, dtype=torch.float64, device="cpu")
    table[[-1, *chosen], 0] = 1
    for calls in filter(lambda calls: calls.layer.is_trained, called):
        table[calls.layer.key, 1:] += table.new_tensor([1, calls.log_sum, calls.count])
    *lines, (processes, *_) = passes.exchange.sum_over_rows([table])[0].tolist()
    # In a root mean square, a few huge features would hide all the others.
    sizes = {
        key: math.exp(log_sum / count) if count else 1.0
        for key, (votes, _, log_sum, count) in enumerate(lines)
        if votes == processes
    }
    return sizes, [key for key, (_, callers, *_) in enumerate(lines) if callers]


def _above_blocks(called: Sequence[Calls]) -> list[Calls]:
    """The head's layers. Where a network has no blocks, only its last layer counts as one."""
    in_blocks = [calls.last for calls in called if calls.layer.block is not None]
    end_of_body = max(in_blocks, default=max(calls.last for calls in called) - 1)
    return [calls for calls in called if calls.last > end_of_body]


def _warn_of_parametrisations(called: Sequence[Calls]) -> None:
    modules = [calls.layer.module for calls in called]
    if computed := [m for m in modules if parametrize.is_parametrized(m) or hasattr(m, "weight_g")]:
        warnings.warn(
            f"{len(computed)} linear layers compute their weight from other parameters, as under "
            "weight_norm, so a step on rows cannot write it. Remove the parametrisation to train "
            f"them. Or else: {_WAY_OUT}",
            RuntimeWarning,
            stacklevel=2,
        )


def one_number() -> OtherProbing:
    return OtherProbing(
        'The closure returned one number, but probing="rows" needs a loss for each row, such as '
        '`row_losses(model, batch)` or a loss with reduction="none". One number will do with '
        "guided=True, if layers that write into a residual stream are trained."
    )


def misfit(losses: Tensor, shape: tuple[int, int] | None = None) -> RowProbingError:
    seen = f" Its layers see {shape[0]} sequences of {shape[1]} positions." if shape else ""
    return RowProbingError(
        f"The closure returned losses of shape {tuple(losses.shape)}, which fits neither the "
        f"model's rows nor its tokens, so the rows cannot be told apart inside it.{seen} Return "
        "one loss for each sequence that the model is given, or one for each token: reduce any "
        f"further axis, as in `.mean(-1)`, and use `row_losses` as it is. {_WAY_OUT}"
    )
