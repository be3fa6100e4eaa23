"""Changing what a module does for the length of one call of the model."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from zo_precond.optim.engine.patching import forward_replaced, method_replaced


def without_padding_check(model: Any) -> contextlib.AbstractContextManager[None]:
    """Given no mask, some models wait for the device to look for padding, and then warn of it."""
    return method_replaced(
        model.base_model, "warn_if_padding_and_no_attention_mask", lambda *_: None
    )


def without_repeating_keys(device: torch.device) -> contextlib.AbstractContextManager[None]:
    """Under a mask, transformers copies the keys for each head of a group. A CPU does without."""
    from accelerate.utils import patch_environment

    if device.type != "cpu":
        return contextlib.nullcontext()
    return patch_environment(transformers_sdpa_force_gqa=1)


@contextlib.contextmanager
def taking_any_mask(model: Any) -> Iterator[None]:
    """Flash attention and its like know only causal masks, so torch's own stands in for them."""
    config = model.config.get_text_config()
    own = config._attn_implementation
    if own not in ("eager", "sdpa"):
        config._attn_implementation = "sdpa" if model._supports_sdpa else "eager"
    try:
        yield
    finally:
        config._attn_implementation = own


def rotating_as_up_to(rotary: Any, last: Tensor | int) -> contextlib.AbstractContextManager[None]:
    """It goes by the `last` position of a call, so it is given that one too."""
    forward = rotary.forward

    def rotating(x: Tensor, position_ids: Tensor, *given: Any, **keywords: Any) -> Any:
        ends = torch.zeros_like(position_ids[..., :1]) + last
        found = forward(x, torch.cat([position_ids, ends], -1), *given, **keywords)
        return found[:, :-1] if isinstance(found, Tensor) else tuple(t[:, :-1] for t in found)

    return forward_replaced(rotary, rotating)


def without_autocast(layer: Any) -> contextlib.AbstractContextManager[None]:
    """Keep an output layer in its weights' own precision."""
    if layer is None:
        return contextlib.nullcontext()
    forward = layer.forward

    def exact(hidden: Tensor) -> Tensor:
        if not torch.is_autocast_enabled(hidden.device.type):
            return forward(hidden)
        with torch.autocast(hidden.device.type, enabled=False):
            return forward(hidden.to(layer.weight.dtype))

    return forward_replaced(layer, exact)
