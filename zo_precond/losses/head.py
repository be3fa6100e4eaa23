"""Calling a whole model, as a user would, but holding back its output head.

The head then runs on the places and tokens that are needed. A model whose head is not a plain
linear layer, or that mixes its logits afterwards, computes them all in its own way.
"""

import contextlib
import inspect
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from zo_precond.losses.deferred import DeferredLogits, NotDeferrableError
from zo_precond.losses.logits import LazyLogits, Logits, WholeLogits
from zo_precond.losses.patching import without_autocast, without_padding_check
from zo_precond.optim.engine.patching import forward_replaced
from zo_precond.optim.engine.shards import is_sharded

_not_deferrable: weakref.WeakSet[Any] = weakref.WeakSet()


def base_of(model: Any) -> Any:
    """The transformers model, under torch.compile or peft."""
    model = getattr(model, "_orig_mod", model)
    return model.get_base_model() if hasattr(model, "get_base_model") else model


def is_seq2seq(model: Any) -> bool:
    return getattr(getattr(base_of(model), "config", None), "is_encoder_decoder", False)


def has_virtual_tokens(model: Any) -> bool:
    return getattr(getattr(model, "active_peft_config", None), "is_prompt_learning", False)


def without_cache(model: Any) -> dict[str, bool]:
    """Keywords for a pass that keeps no keys and values."""
    caches = "use_cache" in inspect.signature(base_of(model).forward).parameters
    return {"use_cache": False} if caches else {}


def at_places(
    model: Any,
    inputs: Callable[[], Mapping[str, Any]],
    places: tuple[Tensor, Tensor],
    use: Callable[[Logits], Tensor],
) -> Tensor:
    """What `use` makes of the logits at some places.

    Args:
        inputs: Gives the model's keyword arguments, anew if the call has to be repeated.
        places: The sequence of each, and its position from the end.
    """
    base = base_of(model)
    head = base.get_output_embeddings()

    def picked(outputs: Tensor) -> Tensor:
        return outputs[places[0].to(outputs.device), places[1].to(outputs.device)]

    with without_padding_check(base):
        if _is_plain_linear(head) and model not in _not_deferrable:
            try:
                return _deferring(model, inputs(), head, picked, use)
            except NotDeferrableError:
                _not_deferrable.add(model)
        with without_autocast(head):
            return use(WholeLogits(picked(model(**inputs()).logits)))


def without_logits(model: Any, inputs: dict[str, Any]) -> None:
    """A call for the sake of what hooks see in it."""
    with contextlib.ExitStack() as stack:
        if (head := base_of(model).get_output_embeddings()) is not None:
            stack.enter_context(forward_replaced(head, lambda hidden: hidden[..., :1].clone()))
        model(**inputs)


def _deferring(
    model: Any,
    inputs: Mapping[str, Any],
    head: torch.nn.Linear,
    picked: Callable[[Tensor], Tensor],
    use: Callable[[Logits], Tensor],
) -> Tensor:
    held: list[Tensor] = []

    def hold(hidden: Tensor) -> Tensor:
        if held or hidden.dim() != 3:
            raise NotDeferrableError
        held.append(picked(hidden))
        return DeferredLogits.like(hidden, head.out_features)

    def resume(_model: Any, _inputs: Any, output: Any) -> None:
        if not held:
            output.logits = use(WholeLogits(picked(output.logits)))
            return
        if not isinstance(output.logits, DeferredLogits):
            raise NotDeferrableError
        with forward_replaced(head, lambda h: use(LazyLogits(head, h, output.logits))):
            output.logits = head(held[0])

    # As the model's first hook, `resume` runs while sharded weights are still gathered. FSDP2
    # gathers them again for a gradient only if that passes through the model's output.
    with model.register_forward_hook(resume, prepend=True), forward_replaced(head, hold):
        return model(**inputs).logits


def _is_plain_linear(head: Any) -> bool:
    return (
        isinstance(head, torch.nn.Linear)
        and type(head).forward is torch.nn.Linear.forward
        and (type(head.weight) is torch.nn.Parameter or is_sharded(head.weight))
        # accelerate fetches an offloaded weight in a `forward` of its own.
        and not (head.weight.is_meta and "forward" in vars(head))
    )
