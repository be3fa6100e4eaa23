"""LoRA and prefix tuning, through peft."""

import warnings
from typing import Any

import peft
import torch
from peft.utils import TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING
from transformers.pytorch_utils import Conv1D

from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models.architecture import Architecture, architecture_of
from zo_precond.finetune.models.prefix import add_prefix
from zo_precond.finetune.models.source import explained
from zo_precond.settings.errors import UserError, shorten, suggest


def add_adapter(
    model: Any, tokenizer: Any, config: ModelConfig, task: TaskConfig, *, new_weights: list[str]
) -> Any:
    """Wrap `model` in a new adapter. Layers with `new_weights` are trained and saved with it."""
    task_type = _task_type(architecture_of(model.config), task)
    if config.adapter == "prefix":
        if task_type not in ("CAUSAL_LM", "SEQ_2_SEQ_LM"):
            raise UserError(
                "Prefix tuning needs a causal or encoder-decoder model with its own language "
                "head. Set model.adapter=lora."
            )
        return add_prefix(model, tokenizer, config, task_type)
    new_layers = {name.rpartition(".")[0] for name in new_weights}
    lora = peft.LoraConfig(
        task_type=task_type,
        r=config.lora_rank,
        lora_alpha=config.lora_alpha,
        target_modules=_lora_targets(model, config.lora_targets),
        modules_to_save=sorted(_not_saved_by_peft(new_layers, task_type)) or None,
    )
    with warnings.catch_warnings():
        # peft works out a layer's orientation by itself, and says so.
        warnings.filterwarnings("ignore", message="fan_in_fan_out")
        return peft.get_peft_model(model, lora, revision=config.revision)


def load_adapter(model: Any, name: str, revision: str | None) -> Any:
    with explained(name):
        # peft refuses to load a prefix as trainable, so that is thawed afterwards.
        is_prefix = peft.PeftConfig.from_pretrained(name, revision=revision).is_prompt_learning
        try:
            wrapped = peft.PeftModel.from_pretrained(
                model, name, revision=revision, is_trainable=not is_prefix
            )
        except (RuntimeError, KeyError) as error:
            raise UserError(
                f"The adapter {name!r} does not fit this model and task. Use the task.kind and "
                f"labels that it was trained with. Cause: {shorten(str(error), 200)}"
            ) from error
    if is_prefix:
        wrapped.active_peft_config.inference_mode = False
        wrapped.prompt_encoder.requires_grad_(True)
    return wrapped


def _task_type(architecture: Architecture, task: TaskConfig) -> str | None:
    if task.kind == "classification_head":
        return "SEQ_CLS"
    types = {Architecture.CAUSAL: "CAUSAL_LM", Architecture.ENCODER_DECODER: "SEQ_2_SEQ_LM"}
    return types.get(architecture)


def _not_saved_by_peft(layers: set[str], task_type: str | None) -> set[str]:
    """peft saves a classifier's usual heads whole, and must not wrap their parts as well."""
    if task_type != "SEQ_CLS":
        return layers
    return {layer for layer in layers if not layer.startswith(("classifier", "score"))}


def _lora_targets(model: Any, targets: list[str]) -> list[str] | str | None:
    if not targets:
        known = model.config.model_type in TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING
        return None if known else "all-linear"
    kinds = (torch.nn.Linear, torch.nn.Embedding, Conv1D)
    for target in targets:
        found = [m for name, m in model.named_modules() if f".{name}".endswith(f".{target}")]
        if not found or not all(isinstance(module, kinds) for module in found):
            layers = [name for name, module in model.named_modules() if isinstance(module, kinds)]
            choices = sorted({name.rpartition(".")[2] for name in layers} - {target})
            raise UserError(
                f"model.lora_targets: {target!r} does not name linear layers of this model. "
                + suggest(target, choices)
            )
    return targets
