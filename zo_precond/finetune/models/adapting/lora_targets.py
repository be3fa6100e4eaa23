"""Which layers get LoRA."""

from contextlib import suppress
from typing import Any

import peft
import torch
from peft.utils import TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING
from transformers.pytorch_utils import Conv1D

from zo_precond.finetune.models.adapting.writers import writer_names
from zo_precond.settings.errors import UserError, suggest

_LAYERS = (torch.nn.Linear, torch.nn.Embedding, Conv1D)
# For architectures that peft has no choice for, and where "every linear layer" fails: a Mamba
# block reads the weights of dt_proj and out_proj without calling them.
_MORE_DEFAULTS = {
    "llama4_text": ["q_proj", "v_proj"],
    "mamba": ["in_proj", "x_proj"],
    "falcon_mamba": ["in_proj", "x_proj"],
    "mamba2": ["in_proj"],
    "falcon_h1": ["in_proj", "q_proj", "v_proj"],
}


def resolve_targets(model: Any, targets: list[str]) -> list[str]:
    """`targets`, with the default layers or the usual ones by their names."""
    if not targets:
        return writer_names(model) or _usual(model)
    return _usual(model) if targets == ["usual"] else targets


def _usual(model: Any) -> list[str]:
    # Spelt out, because peft loses its own default when it converts a mixture of experts.
    defaults = _MORE_DEFAULTS | TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING
    return list(defaults.get(model.config.model_type) or ["all-linear"])


def target_options(model: Any, targets: list[str]) -> dict[str, Any]:
    """The keywords of `peft.LoraConfig` that select `targets`, which are resolved."""
    if targets == ["all-linear"]:
        routers = [name for name, module in model.named_modules() if _is_linear_router(module)]
        return {"target_modules": "all-linear", "exclude_modules": routers or None}
    if targets == _usual(model):  # A variant of the architecture may lack some of them.
        return {"target_modules": targets}

    # peft turns the names that experts have in a checkpoint into their fused parameters.
    converted = peft.LoraConfig(target_modules=targets)
    with suppress(ImportError):  # It does so from version 0.19.
        from peft.utils.transformers_weight_conversion import convert_peft_config_for_transformers

        convert_peft_config_for_transformers(converted, model, None)
    unconverted = [target for target in targets if target in (converted.target_modules or ())]
    fused = [target for target in unconverted if _names_fused_experts(model, target)]
    for target in unconverted:
        if target not in fused:
            _check_names_layers(model, target)
    modules = [target for target in targets if target not in fused]
    return {"target_modules": modules, "target_parameters": fused or None}


def allow_any_linear(adapter: Any, model: Any) -> Any:
    """`adapter`, set to put plain LoRA on the quantised layers that peft would refuse.

    LoRA only calls the layer under it, which needs no backward and is merged only once unpacked.
    """
    kinds = {type(module) for module in model.modules() if _is_foreign_linear(module)}
    if getattr(model, "quantization_method", None) == "torchao":
        kinds.add(torch.nn.Linear)
    if kinds and isinstance(adapter, peft.LoraConfig):
        adapter._register_custom_module(dict.fromkeys(kinds, peft.tuners.lora.Linear))
    return adapter


def _is_foreign_linear(module: torch.nn.Module) -> bool:
    """One of transformers' own for a quantised format. peft knows those of other libraries."""
    is_own = type(module).__module__.startswith("transformers.integrations")
    return is_own and hasattr(module, "in_features") and hasattr(module, "out_features")


def _is_linear_router(module: torch.nn.Module) -> bool:
    """Such a layer returns its choice of experts too, which LoRA cannot add to."""
    return isinstance(module, torch.nn.Linear) and "Router" in type(module).__name__


def _named(pairs: Any, target: str) -> list[Any]:
    return [item for name, item in pairs if f".{name}".endswith(f".{target}")]


def _names_fused_experts(model: Any, target: str) -> bool:
    stacks = [p.dim() == 3 for p in _named(model.named_parameters(), target)]
    return bool(stacks) and all(stacks) and not _named(model.named_modules(), target)


def _check_names_layers(model: Any, target: str) -> None:
    def fits(module: torch.nn.Module) -> bool:
        is_layer = isinstance(module, _LAYERS) or _is_foreign_linear(module)
        return is_layer and not _is_linear_router(module)

    found = _named(model.named_modules(), target)
    if not found or not all(map(fits, found)):
        names = [name for name, module in model.named_modules() if fits(module)]
        names += [name for name, p in model.named_parameters() if p.dim() == 3 and "expert" in name]
        choices = sorted({name.rpartition(".")[2] for name in names} - {target})
        raise UserError(
            f"model.lora_targets: {target!r} does not name linear layers of this model. "
            + suggest(target, choices)
        )
