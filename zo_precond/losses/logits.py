"""The logits at a few places, in float32, computed only for the tokens that are asked for."""

from collections.abc import Iterator
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from zo_precond.estimation.finite_difference import second_difference
from zo_precond.losses.deferred import DeferredLogits
from zo_precond.optim.engine.hardware import has_fast_products
from zo_precond.optim.rows.probing.interface import in_step

# A chunk's weights and its logits each have at most this many elements.
_CPU_CHUNK_ELEMENTS = 2**20
_ACCELERATOR_CHUNK_ELEMENTS = 2**24


class Logits(Protocol):
    totals: Tensor
    """The logarithm of the sum of each place's odds, once `log_probabilities` has been called."""

    def of(self, tokens: Tensor) -> Tensor:
        """[places, tokens]"""

    def log_probabilities(self, places: Tensor, tokens: Tensor) -> Tensor:
        """Of each of `tokens`, at its place."""

    def chunks(self) -> Iterator[Tensor]:
        """[places, some tokens] in turn, over the whole vocabulary."""


def second_differences(logits: Logits) -> Tensor:
    """Proposition 1 on the cross-entropy against the model's own odds.

    The places come in threes: a centre, whose odds are the labels, and its two sides.
    """
    # Running sums, since a result kept for each chunk would pin the heap between the chunks.
    totals, mean = torch.tensor(-torch.inf), torch.tensor(0.0)
    for chunk in logits.chunks():
        centre, ahead, behind = (threes := chunk.unflatten(0, (-1, 3))).unbind(1)
        own = (centre.softmax(1) * second_difference(ahead, behind, centre)).sum(1)
        totals = torch.logaddexp(added := threes.logsumexp(2), totals.to(added))
        mean = mean + (own - mean) * (added[:, 0] - totals[:, 0]).exp()
    centre, ahead, behind = totals.unbind(1)
    return second_difference(ahead, behind, centre) - mean


class WholeLogits:
    """Logits that the model has computed in full."""

    def __init__(self, logits: Tensor) -> None:
        self._logits, self._device = logits, logits.device

    def of(self, tokens: Tensor) -> Tensor:
        return self._logits[:, tokens.to(self._device)].float()

    def log_probabilities(self, places: Tensor, tokens: Tensor) -> Tensor:
        found = self._logits.float().log_softmax(1)
        self.totals = (self._logits.amax(1) - found.amax(1)).detach()
        return found[places.to(self._device), tokens.to(self._device)]

    def chunks(self) -> Iterator[Tensor]:
        return (chunk.float() for chunk in self._logits.split(_chunk_width(self._logits[:, :1]), 1))


class LazyLogits:
    """Logits that are still hidden states [places, width] in front of a linear head."""

    def __init__(self, head: torch.nn.Linear, hidden: Tensor, after: DeferredLogits) -> None:
        self._device = head.weight.device
        self._head, self._hidden, self._after = head, hidden.to(self._device, torch.float32), after

    def of(self, tokens: Tensor) -> Tensor:
        with self._exact():
            return self._logits(self._hidden, tokens.to(self._device))

    def log_probabilities(self, places: Tensor, tokens: Tensor) -> Tensor:
        """One chunk of the vocabulary is in memory at a time.

        A graph would keep every chunk. So for a step, each is differentiated as it is made, and
        the result is linear in the hidden states, with the right value and the right slope.
        """
        places, tokens = places.to(self._device), tokens.to(self._device)
        hidden, dtype = self._hidden, self._product_dtype()
        is_linear = in_step() and torch.is_grad_enabled() and hidden.requires_grad
        given = hidden.detach().requires_grad_() if is_linear else hidden
        chosen, start = hidden.new_zeros(tokens.shape), 0
        total = hidden.new_full(hidden.shape[:1], torch.finfo(hidden.dtype).min)
        slopes = torch.zeros_like(hidden) if is_linear else None
        with self._exact():
            for chunk in self._chunks(given, dtype):
                values = chunk.detach() if is_linear else chunk
                # A later chunk overwrites the tokens that lie beyond this one.
                found = values[places, (tokens - start).clamp(0, chunk.shape[1] - 1)]
                chosen, start = torch.where(tokens >= start, found, chosen), start + chunk.shape[1]
                before, total = total, torch.logaddexp(total, values.logsumexp(1))
                if slopes is not None:
                    (slope,) = torch.autograd.grad(chunk, given, (values - total[:, None]).exp_())
                    slopes.mul_((before - total).exp_()[:, None]).add_(slope)
            self.totals = total.detach()
            if slopes is None:
                return chosen - total[places]
            rows = self._head.weight.index_select(0, tokens.flatten()).float()
            own = torch.linalg.vecdot(hidden[places.flatten()], rows)
            linear = self._finish(own, tokens.flatten()).view_as(chosen)
            linear = linear - torch.linalg.vecdot(hidden, slopes)[places]
        return chosen - total[places] + (linear - linear.detach())

    def chunks(self) -> Iterator[Tensor]:
        dtype = self._product_dtype()
        with self._exact():
            yield from self._chunks(self._hidden, dtype)

    def _chunks(self, hidden: Tensor, dtype: torch.dtype) -> Iterator[Tensor]:
        size = _chunk_width(hidden)
        vocabulary = torch.arange(self._head.out_features, device=self._device)
        if dtype == torch.float32:
            yield from (self._logits(hidden, tokens) for tokens in vocabulary.split(size))
            return
        # GPT-2's logits lie near -100, where bfloat16 steps by 0.5. What they share comes from
        # the head's mean row: take that product in float32, and only the rest in half precision.
        sample = vocabulary[:: max(len(vocabulary) // 256, 1)]
        centre = self._head.weight.index_select(0, sample).mean(0, keepdim=True)
        rounded = hidden.to(dtype)
        for tokens in vocabulary.split(size):
            rows = self._head.weight.index_select(0, tokens).sub_(centre).to(dtype)
            shared = F.linear(hidden, centre.float())
            yield self._finish(F.linear(rounded, rows).float().add_(shared), tokens)

    def _logits(self, hidden: Tensor, tokens: Tensor) -> Tensor:
        rows = self._head.weight.index_select(0, tokens).float()
        return self._finish(F.linear(hidden, rows), tokens)

    def _finish(self, logits: Tensor, tokens: Tensor) -> Tensor:
        if self._head.bias is not None:
            logits = logits + self._head.bias.index_select(0, tokens).float()
        return self._after.finish(logits, tokens)

    def _product_dtype(self) -> torch.dtype:
        if torch.is_autocast_enabled(self._device.type):
            return torch.get_autocast_dtype(self._device.type)
        dtype = self._head.weight.dtype
        is_half = dtype.itemsize == 2 and has_fast_products(dtype, self._device)
        return dtype if is_half else torch.float32

    def _exact(self) -> torch.autocast:
        return torch.autocast(self._device.type, enabled=False)


def _chunk_width(hidden: Tensor) -> int:
    budget = _CPU_CHUNK_ELEMENTS if hidden.is_cpu else _ACCELERATOR_CHUNK_ELEMENTS
    return max(budget // max(hidden.shape), 64)
