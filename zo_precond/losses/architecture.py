"""What a transformers model says of its blocks, as far as copies of its tokens depend on it."""

import inspect
from typing import Any

import torch

from zo_precond.losses.head import base_of, has_virtual_tokens, is_seq2seq

# transformers' kinds of block.
ATTENDING = ("full_attention", "sliding_attention", "chunked_attention")
MIXING = ("linear_attention", "conv")
_TOKEN_WISE = ("mlp", "moe")


def has_copyable_tokens(model: Any) -> bool:
    base = base_of(model)
    config, kinds = base.config.get_text_config(), set(layer_kinds(base))
    return (
        takes_cache(model)
        and kinds <= {*ATTENDING, *MIXING, *_TOKEN_WISE}
        and not kinds.isdisjoint(ATTENDING)
        and (not kinds.isdisjoint(MIXING) or not getattr(base, "_is_stateful", False))
        and "local" not in getattr(config, "attention_layers", ())  # GPT-Neo's own window.
        and not any(_is_changed_by_training(m) for m in model.modules() if m.training)
    )


def is_mixture(base: Any) -> bool:
    settings = vars(base.config.get_text_config())
    return any("expert" in name and value for name, value in settings.items())


def cache_keyword(base: Any) -> str:
    """transformers has renamed it."""
    return "cache" if "cache" in inspect.signature(base.forward).parameters else "past_key_values"


def takes_cache(model: Any) -> bool:
    base = base_of(model)
    keywords = inspect.signature(base.forward).parameters.keys()
    is_plain = not is_seq2seq(model) and not has_virtual_tokens(model)
    return is_plain and {cache_keyword(base), "position_ids"} <= keywords


def layer_kinds(base: Any) -> list[str]:
    config = base.config.get_text_config()
    alike = "sliding_attention" if getattr(config, "sliding_window", None) else "full_attention"
    return getattr(config, "layer_types", None) or [alike] * config.num_hidden_layers


def blocks_of(base: Any) -> list[torch.nn.Module]:
    lists = (m for m in base.get_decoder().modules() if isinstance(m, torch.nn.ModuleList))
    return [*next((own for own in lists if len(own) == len(layer_kinds(base))), ())]


def length_bound_rotaries(base: Any) -> dict[torch.nn.Module, int]:
    """Those that rotate every position differently past some length, each with that length."""
    config = base.config.get_text_config()
    rope = getattr(config, "rope_parameters", None) or {}
    if not any(kind in str(rope) for kind in ("dynamic", "longrope")):
        return {}
    limit = rope.get("original_max_position_embeddings") or config.max_position_embeddings
    return {part: limit for part in base.get_decoder().modules() if hasattr(part, "rope_type")}


def bytes_per_token(base: Any, first: int | None) -> tuple[int, int]:
    """Of the trained blocks' keys and values, and of what one block holds at its peak."""
    config, keys = base.config.get_text_config(), 0
    layers = getattr(config, "per_layer_config", None) or [config] * config.num_hidden_layers
    for layer in list(layers)[first:]:
        heads = getattr(layer, "num_key_value_heads", None) or layer.num_attention_heads
        width = getattr(layer, "qk_head_dim", None) or getattr(layer, "head_dim", None)
        keys += 2 * heads * (width or layer.hidden_size // layer.num_attention_heads)
    inner = getattr(layer, "intermediate_size", None)
    # The MLP's three inner tensors, beside four of the stream's width.
    activations = 3 * (inner if isinstance(inner, int) else 4 * layer.hidden_size)
    activations += 4 * layer.hidden_size
    return keys * base.dtype.itemsize, activations * base.dtype.itemsize


def _is_changed_by_training(module: torch.nn.Module) -> bool:
    """Dropout would differ in a copy, and a checkpointed layer fills no cache."""
    if isinstance(module, torch.nn.Dropout):
        return module.p > 0
    names = ("drop", "jitter", "gradient_checkpointing")
    return any(
        isinstance(value, int | float) and value > 0 and any(part in name for part in names)
        for name, value in vars(module).items()
    )
