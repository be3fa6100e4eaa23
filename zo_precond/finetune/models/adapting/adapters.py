"""A new adapter: LoRA or prefix tuning, through peft."""

import warnings
from typing import Any

import peft

from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models.adapting.lora_targets import allow_any_linear, target_options
from zo_precond.finetune.models.adapting.prefix import add_prefix
from zo_precond.finetune.models.architecture import Architecture, architecture_of
from zo_precond.settings.errors import UserError, shorten


def add_adapter(
    model: Any,
    tokenizer: Any,
    config: ModelConfig,
    task: TaskConfig,
    *,
    new_weights: list[str],
    tokens: dict[str, list[int]],
) -> Any:
    """Wrap `model` in a new adapter. It also trains `new_weights` and the rows of `tokens`."""
    task_type = _task_type(architecture_of(model.config), task)
    if config.adapter == "prefix":
        if task_type not in ("CAUSAL_LM", "SEQ_2_SEQ_LM"):
            raise UserError(
                "Prefix tuning needs a causal or encoder-decoder model with its own language "
                "head. Set model.adapter=lora."
            )
        return add_prefix(model, tokenizer, config, task_type)
    new_layers = {name.rpartition(".")[0] for name in new_weights}
    try:
        lora = peft.LoraConfig(
            task_type=task_type,
            r=config.lora_rank,
            lora_alpha=config.lora_alpha,
            modules_to_save=sorted(_not_saved_by_peft(new_layers, task_type)) or None,
            trainable_token_indices=tokens or None,
            **target_options(model, config.lora_targets),
        )
        with warnings.catch_warnings():
            # peft works out a layer's orientation by itself, and says so.
            warnings.filterwarnings("ignore", message="fan_in_fan_out|Unsupported layer type")
            return peft.get_peft_model(
                model, allow_any_linear(lora, model), revision=config.revision
            )
    except (TypeError, ValueError) as error:
        raise UserError(
            f"peft cannot put LoRA on these layers of {config.name!r}. Name others in "
            f"model.lora_targets. Cause: {shorten(str(error), 240)}"
        ) from error


def _task_type(architecture: Architecture, task: TaskConfig) -> str | None:
    if task.has_head:
        return "SEQ_CLS"
    types = {Architecture.CAUSAL: "CAUSAL_LM", Architecture.ENCODER_DECODER: "SEQ_2_SEQ_LM"}
    return types.get(architecture)


def _not_saved_by_peft(layers: set[str], task_type: str | None) -> set[str]:
    """peft saves a classifier's usual heads whole, and must not wrap their parts as well."""
    if task_type != "SEQ_CLS":
        return layers
    return {layer for layer in layers if not layer.startswith(("classifier", "score"))}
