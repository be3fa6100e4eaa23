"""A causal model's keys and values, kept from one call so that copies of its tokens can be run."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor

from zo_precond.losses.architecture import (
    ATTENDING,
    MIXING,
    blocks_of,
    bytes_per_token,
    cache_keyword,
    has_copyable_tokens,
    is_mixture,
    layer_kinds,
    length_bound_rotaries,
    takes_cache,
)
from zo_precond.losses.head import (
    at_places,
    base_of,
    without_logits,
)
from zo_precond.losses.logits import second_differences
from zo_precond.losses.mixers import HeldMixers
from zo_precond.losses.patching import rotating_as_up_to, taking_any_mask, without_repeating_keys
from zo_precond.losses.routing import HeldRouting
from zo_precond.optim.engine.shards import is_shard_unit
from zo_precond.optim.rows.probing.interface import listener
from zo_precond.optim.rows.tokens import copies_for

# Keys and values that take less than either of these are never worth splitting a batch for.
_BYTES = 32_000_000
_SHARE_OF_WEIGHTS = 0.02

_is_allowed = ContextVar("caches_prompts", default=True)


@contextlib.contextmanager
def prompt_caching(allowed: bool) -> Iterator[None]:
    """If not `allowed`, a step holds the keys and values of one row at a time."""
    token = _is_allowed.set(allowed)
    try:
        yield
    finally:
        _is_allowed.reset(token)


def is_allowed() -> bool:
    return _is_allowed.get()


def has_shards(model: Any) -> bool:
    """Sharded processes must all make the same calls, whatever their own rows are."""
    return any(map(is_shard_unit, model.modules()))


def may_cache(model: Any) -> bool:
    """Whether a prompt's keys and values are all that its continuations need of it."""
    base = base_of(model)
    return (
        takes_cache(model)
        and set(layer_kinds(base)) <= {"full_attention", "sliding_attention"}
        and not getattr(base, "_is_stateful", False)
        and not length_bound_rotaries(base)
    )


def will_copy(model: Any, inputs: Mapping[str, Any], live: Tensor) -> bool:
    """Whether a step wants copies, and one in this call would compute what its token does."""
    if listener().first_copied_block is None:
        return False
    given = (value for value in inputs.values() if not isinstance(value, bool | None))
    if not (
        "input_ids" in inputs
        and all(isinstance(value, Tensor) and value.shape == live.shape for value in given)
        and has_copyable_tokens(model)
    ):
        return False
    if (positions := inputs.get("position_ids")) is None:
        return True
    # Positions that start again mark packed rows, which only some processes might have.
    return (
        not has_shards(model) and not ((positions.diff() != 1) & live[:, 1:] & live[:, :-1]).any()
    )


def few_rows(model: Any, lengths: Sequence[int]) -> list[slice]:
    """Even runs of rows, whose keys and values do not outweigh the whole batch's activations."""
    base, count, first = base_of(model), len(lengths), listener().first_copied_block
    keys, activations = (count * max(lengths) * size for size in bytes_per_token(base, first))
    room = max(activations, _BYTES, _SHARE_OF_WEIGHTS * sum(p.nbytes for p in model.parameters()))
    # Short rows have more copies than tokens. On a CPU, fewer at a time take no longer.
    copies = activations * copies_for(max(lengths), 1.0) / max(lengths)
    needed = max(keys, copies) if base.device.type == "cpu" else keys
    parts = min(count, math.ceil(needed / room)) if is_allowed() else count
    # Shorter rows by themselves would be rotated differently.
    is_long = any(max(lengths) > limit for limit in length_bound_rotaries(base).values())
    parts = 1 if has_shards(model) or is_long else parts
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


@contextlib.contextmanager
def copied(
    model: Any, inputs: Mapping[str, Any], live: Tensor, is_copied: bool
) -> Iterator[Callable[[], Mapping[str, Any]]]:
    """Gives the inputs for a call of the model. If it `is_copied`, the step is offered its keys."""
    if not is_copied:
        yield lambda: inputs
        return
    cache = PromptCache(model, inputs, live)
    with cache.mixers.noting(), cache.routing.running(), listener().offered(cache) as is_filled:
        yield (lambda: inputs) if is_filled else cache.filling


class PromptCache:
    """A `Copier` for the call of the model that is made with `filling()`."""

    def __init__(self, model: Any, inputs: Mapping[str, Any], live: Tensor) -> None:
        self.model, self._base, self._inputs = model, base_of(model), inputs
        self.ids: Tensor = inputs["input_ids"]
        self.live, self._first = live.to(self.ids.device), listener().first_copied_block or 0
        self._cache: Any = None
        self._kinds = layer_kinds(self._base)
        has_experts = is_mixture(self._base)
        blocks = blocks_of(self._base) if has_experts or set(self._kinds) & set(MIXING) else []
        mixing = [block for depth, block in enumerate(blocks) if self._kinds[depth] in MIXING]
        self.mixers = HeldMixers(mixing, blocks[self._first :])
        self.routing = HeldRouting(blocks[self._first :] * has_experts, live.shape[1])

    def filling(self) -> dict[str, Any]:
        """The call's inputs, with an empty cache."""
        from transformers import DynamicCache, DynamicLayer

        # Given no config, it also keeps the keys that have left a sliding window.
        self._cache = DynamicCache()
        self._cache.layers += [DynamicLayer() for _ in range(self._first)]
        for layer in self._cache.layers:
            layer.update = _not_kept
        return {**self._inputs, **self._cached()}

    def fill(self) -> None:
        without_logits(self.model, self.filling())

    def run(self, at: Tensor, positions: Tensor | None) -> None:
        for layer in self._cache.layers[self._first :]:
            layer.update = partial(_joined, layer.keys, layer.values)
        longest = self.live.shape[1] - 1 if positions is None else positions.amax()
        with contextlib.ExitStack() as stack:
            stack.enter_context(without_repeating_keys(self.ids.device))
            stack.enter_context(self.mixers.holding(at))
            stack.enter_context(self.routing.running(at))
            stack.enter_context(taking_any_mask(self._base))
            for rotary in length_bound_rotaries(self._base):
                stack.enter_context(rotating_as_up_to(rotary, longest))
            without_logits(self.model, self._of_copies(at, positions))

    def second_differences(self, at: Tensor, positions: Tensor | None) -> Tensor:
        each = torch.arange(at.numel(), device=at.device)
        places = each // at.shape[1], each % at.shape[1]
        inputs = partial(self._of_copies, at, positions)
        with taking_any_mask(self._base):
            return at_places(self.model, inputs, places, second_differences)

    def _of_copies(self, at: Tensor, positions: Tensor | None) -> dict[str, Any]:
        at, live = at.to(self.ids.device), self.live
        inputs = {k: v.gather(1, at) if torch.is_tensor(v) else v for k, v in self._inputs.items()}
        inputs["position_ids"] = (
            at if positions is None else positions.to(at.device).expand_as(live).gather(1, at)
        )
        return inputs | {"attention_mask": self._masks(at, live)} | self._cached()

    def _cached(self) -> dict[str, Any]:
        return {cache_keyword(self._base): self._cache, "use_cache": True}

    def _masks(self, at: Tensor, live: Tensor) -> Any:
        """Additive, over the clean keys and then the copies'. One for each kind of layer."""
        config, cached = self._base.config.get_text_config(), self._cache.layers
        dtype = next((x.values.dtype for x in cached if x.values is not None), self._base.dtype)
        ages = at[..., None] - torch.arange(live.shape[1], device=at.device)
        itself = torch.eye(at.shape[1], dtype=torch.bool, device=at.device).expand(len(at), -1, -1)
        masks: dict[str, Tensor] = {}
        for kind in set(self._kinds).intersection(ATTENDING):
            seen = live[:, None] & (ages > 0)
            if kind == "sliding_attention":
                seen &= ages < config.sliding_window
            if kind == "chunked_attention":
                chunks = (live.cumsum(1) - 1) // config.attention_chunk_size
                seen &= chunks[:, None] == chunks.gather(1, at)[..., None]
            hidden = ~torch.cat([seen, itself], 2)[:, None]
            masks[kind] = hidden.to(dtype).mul_(torch.finfo(dtype).min)
        return dict.fromkeys(self._kinds) | masks if len(masks) > 1 else masks.popitem()[1]


def _not_kept(keys: Tensor, values: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
    return keys, values


def _joined(
    keys: Tensor, values: Tensor, new_keys: Tensor, new_values: Tensor, *_: Any, **__: Any
) -> tuple[Tensor, Tensor]:
    """In place of a cache's `update`, which would keep the copies."""
    return torch.cat([keys, new_keys], -2), torch.cat([values, new_values], -2)
