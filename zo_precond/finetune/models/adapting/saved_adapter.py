"""An adapter's folder, loaded as peft loads it and saved with all that it came with."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import peft
import torch
import transformers
from peft.utils import SAFETENSORS_WEIGHTS_NAME, load_peft_weights
from safetensors.torch import load, save_file
from torch import Tensor
from transformers.pytorch_utils import Conv1D

from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.models.adapting.lora_targets import allow_any_linear
from zo_precond.finetune.models.new_tokens import start_at_mean
from zo_precond.finetune.models.source import Source, explained
from zo_precond.settings.errors import UserError, shorten


def saves_head(source: Source, revision: str | None) -> bool:
    return peft.PeftConfig.from_pretrained(source.adapter, revision=revision).task_type == "SEQ_CLS"


def class_for_adapter(source: Source, revision: str | None, config: Any, usual: Any) -> Any:
    """The class with which the adapter's base was loaded, where that is not `usual`."""
    if (
        saves_head(source, revision)
        and usual is not transformers.AutoModelForSequenceClassification
    ):
        raise UserError(
            f"The adapter {source.adapter!r} has a classification head, which this task would not "
            "use. Name its run's folder, or add: 'task={kind: classification_head, labels: [...]}'"
        )
    # The causal class of some models with vision is their text part, whose layers have other names.
    whole = transformers.AutoModelForImageTextToText
    if usual is transformers.AutoModelForCausalLM and type(config) in whole._model_mapping:
        keys = load_peft_weights(source.adapter, device="cpu", revision=revision)
        if any(".language_model." in key for key in keys):
            return whole
    return usual


def load_adapter(
    model: Any, tokenizer: Any, source: Source, revision: str | None, new_weights: Sequence[str]
) -> tuple[Any, list[str]]:
    """`model` in the adapter, and the names of the base's weights that the adapter replaced.

    The base has no values for `new_weights`, so the adapter must.
    """
    name = source.adapter
    assert name is not None
    with explained(name):
        saved = load_peft_weights(name, device="cpu", revision=revision)
        shapes = {key: tensor.shape for key, tensor in saved.items()}
        del saved
        if new_weights and not any(key.endswith(tuple(new_weights)) for key in shapes):
            raise UserError(
                f"The adapter {name!r} has no classification head, and cannot gain one. Merge it "
                "with `zo-precond merge`, and put the head on the result."
            )
        resized = _fit_embeddings(model, len(tokenizer), shapes)
        adapter = peft.PeftConfig.from_pretrained(name, revision=revision)
        # peft refuses to load a prefix as trainable, so that is thawed afterwards.
        is_prefix = adapter.is_prompt_learning
        try:
            wrapped = peft.PeftModel.from_pretrained(
                model,
                name,
                revision=revision,
                config=allow_any_linear(adapter, model),
                is_trainable=not is_prefix,
                strict_adapter_check="ignore",
            )
        except (RuntimeError, KeyError) as error:
            raise UserError(
                f"The adapter {name!r} does not fit this model and task. Use the task.kind and "
                f"labels that it was trained with. Cause: {shorten(str(error), 200)}"
            ) from error
    if not is_prefix:
        _check_all_loaded(wrapped, name, revision)
    wrapped.active_peft_config.base_model_name_or_path = source.base
    if model.can_generate():
        # transformers reads only the base's.
        with suppress(OSError):
            model.generation_config = transformers.GenerationConfig.from_pretrained(
                name, revision=revision
            )
    if is_prefix:
        wrapped.active_peft_config.inference_mode = False
        wrapped.prompt_encoder.requires_grad_(True)
    replaced = [
        key
        for key, tensor in wrapped.state_dict(keep_vars=True).items()
        if key in shapes or (id(tensor) in resized and ".original_module." not in key)
    ]
    return wrapped, replaced


def _check_all_loaded(model: Any, name: str, revision: str | None) -> None:
    """peft only warns of tensors that find no layer, and returns them only from this call."""
    renamed = getattr(model.get_base_model(), "_checkpoint_conversion_mapping", None)
    saved = load_peft_weights(name, device="cpu", key_mapping=renamed, revision=revision)
    report = peft.set_peft_model_state_dict(model, saved)
    # With the embeddings, peft saves second copies of them.
    lost = [key for key in report.unexpected_keys if ".modules_to_save." not in key]
    if lost := lost + [key for key in report.missing_keys if ".lora_" in key]:
        raise UserError(
            f"The adapter {name!r} does not fit its base: {len(lost)} tensors, such as {lost[0]}, "
            "are in only one of them. Check base_model_name_or_path in its adapter_config.json."
        )


def check_settings_apply(model: Any, config: ModelConfig) -> None:
    """Refuse what `config` says of a new adapter, if the saved one in `model` is otherwise."""
    saved = model.active_peft_config
    names = [*(getattr(saved, "target_parameters", None) or [])]
    names += getattr(model.base_model, "targeted_module_names", [])
    actual = {
        "adapter": "prefix" if saved.is_prompt_learning else "lora",
        "lora_rank": getattr(saved, "r", None),
        "lora_alpha": getattr(saved, "lora_alpha", None),
        "lora_targets": sorted({name.rpartition(".")[2] for name in names}),
        "prefix_length": getattr(saved, "num_virtual_tokens", None),
    }
    asked = config.model_dump(include=set(actual), exclude_unset=True)
    if _names_these_layers(asked.get("lora_targets", []), names, model):
        asked.pop("lora_targets", None)
    for key, value in asked.items():
        # A run's own config spells out the defaults of the keys that it has no use for.
        is_idle = value == ModelConfig.model_fields[key].default
        is_idle &= actual[key] is None or key == "adapter"
        if value != actual[key] and not is_idle:
            raise UserError(
                f"model.{key} is {value}, but training goes on with the adapter {config.name!r}, "
                f"which has {actual[key]}. Remove the key, or merge that adapter with "
                "`zo-precond merge` and put a new one on the result."
            )


def _names_these_layers(targets: list[str], adapted: list[str], model: Any) -> bool:
    if targets == ["all-linear"]:
        head = model.get_output_embeddings()
        return not any(
            type(module) in (torch.nn.Linear, Conv1D) and module is not head
            for name, module in model.named_modules()
            if not re.search(r"base_layer|lora_|modules_to_save|original_module", name)
        )
    found = [{name for name in adapted if f".{name}".endswith(f".{t}")} for t in targets]
    return targets in ([], ["usual"]) or (all(found) and set(adapted) == set().union(*found))


def add_weights(
    folder: str | os.PathLike[str], names: Sequence[str], weights: Mapping[str, Tensor]
) -> None:
    """Put these weights of the base into a saved adapter, from where peft loads them too."""
    path = Path(folder, SAFETENSORS_WEIGHTS_NAME)
    # Copies, because safetensors refuses tied weights.
    added = {name: weights[name].detach().to("cpu", copy=True).contiguous() for name in names}
    save_file(added | load(path.read_bytes()), path, metadata={"format": "pt"})


def _fit_embeddings(model: Any, tokens: int, shapes: Mapping[str, Sequence[int]]) -> set[int]:
    """Make room for tokens that the adapter added. Returns the ids of the parameters that grew."""
    embedding = model.get_input_embeddings()
    rows = len(embedding.weight)
    name = next(name for name, module in model.named_modules() if module is embedding)
    saved = [
        shape[0]
        for key, shape in shapes.items()
        if f".{key}".endswith((f".{name}.weight", f".{name}.base_layer.weight"))
    ]
    # A token for which the adapter has nothing gets no row, as that would be a random one.
    knows_tokens = any(tokens in shape or "trainable_tokens" in k for k, shape in shapes.items())
    wanted = saved[0] if saved else max(rows, tokens) if knows_tokens else rows
    if wanted == rows:
        return set()
    start_at_mean(model, wanted, [])
    layers = filter(None, (model.get_input_embeddings(), model.get_output_embeddings()))
    return {id(parameter) for layer in layers for parameter in layer.parameters()}
