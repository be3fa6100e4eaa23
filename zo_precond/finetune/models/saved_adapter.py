"""An adapter's folder, loaded as peft loads it and saved with all that it came with."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import peft
from peft.utils import SAFETENSORS_WEIGHTS_NAME, load_peft_weights
from safetensors.torch import load, save_file
from torch import Tensor

from zo_precond.finetune.models.offloading import keep_in_memory
from zo_precond.finetune.models.source import Source, explained
from zo_precond.settings.errors import UserError, shorten


def load_adapter(
    model: Any, tokenizer: Any, source: Source, revision: str | None
) -> tuple[Any, list[str]]:
    """`model` in the adapter, and the names of the base's weights that the adapter replaced."""
    name = source.adapter
    assert name is not None
    with explained(name):
        saved = load_peft_weights(name, device="cpu", revision=revision)
        shapes = {key: tensor.shape for key, tensor in saved.items()}
        del saved
        resized = _fit_embeddings(model, len(tokenizer), shapes)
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
    wrapped.active_peft_config.base_model_name_or_path = source.base
    if is_prefix:
        wrapped.active_peft_config.inference_mode = False
        wrapped.prompt_encoder.requires_grad_(True)
    replaced = [
        key
        for key, tensor in wrapped.state_dict(keep_vars=True).items()
        if key in shapes or (id(tensor) in resized and ".original_module." not in key)
    ]
    return wrapped, replaced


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
    keep_in_memory(model, embedding.parameters())
    model.resize_token_embeddings(wanted)
    if (head := model.get_output_embeddings()) is not None:
        head.out_features = len(head.weight)  # Early versions of transformers leave a tied one's.
    layers = filter(None, (model.get_input_embeddings(), head))
    return {id(parameter) for layer in layers for parameter in layer.parameters()}
