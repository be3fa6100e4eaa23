"""An adapter's layers as plain ones. Each is merged in a copy, so no tied weight is touched."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from peft import PeftConfig
from peft.tuners.tuners_utils import BaseTunerLayer
from peft.utils.other import AuxiliaryTrainingWrapper
from torch import Tensor, nn

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.models import LoadedModel, load_model
from zo_precond.finetune.models.source import Source
from zo_precond.settings.errors import UserError, shorten

_ADAPTED = (BaseTunerLayer, AuxiliaryTrainingWrapper)


def load_for_merging(config: RunConfig, source: Source) -> LoadedModel:
    """The model on the CPU, with the very weights that its adapter was trained over."""
    if source.adapter is not None:
        adapter = PeftConfig.from_pretrained(source.adapter, revision=config.model.revision)
        if adapter.is_prompt_learning:
            raise UserError(
                "A prefix changes no weight, so it cannot be merged. Load it with peft."
            )
    plain = config.model.model_copy(update={"device_map": None, "adapter": "none"})
    # With no scale, a regression head stays in the units that it was saved in.
    task = config.task.model_copy(update={"score_scale": None})
    if not task.has_head:
        # Label words suit every kind of language model, and add nothing to it.
        task = task.model_copy(update={"kind": "classification"})
    return load_model(plain, task, dequantized=True, whole=True)


def adapted_names(module: nn.Module, prefix: str = "") -> Iterator[str]:
    """The names of the outermost modules that an adapter has wrapped."""
    for name, child in module.named_children():
        if isinstance(child, _ADAPTED):
            yield prefix + name
        else:
            yield from adapted_names(child, f"{prefix}{name}.")


@torch.no_grad()
def merged_copy(layer: Any) -> nn.Module:
    """A plain layer in float32. Half precision would round a small update away."""
    layer = copy.deepcopy(layer).float()
    try:
        if hasattr(layer, "unload_and_optionally_merge_module"):
            return layer.unload_and_optionally_merge_module(True, True, None)
        layer.merge(safe_merge=True)
    except (ValueError, NotImplementedError) as error:
        raise UserError(f"The adapter cannot be merged: {shorten(str(error), 300)}") from error
    return layer.get_base_layer()


def merged_tensors(module: nn.Module, prefix: str) -> Iterator[tuple[str, Tensor]]:
    """The state of `module` with any adapter merged, of which only one layer exists at a time."""
    if isinstance(module, _ADAPTED):
        yield from merged_copy(module).state_dict(prefix=prefix).items()
        return
    own = {name: tensor for name, tensor in module.state_dict().items() if "." not in name}
    yield from ((prefix + name, tensor) for name, tensor in own.items())
    for name, child in module.named_children():
        yield from merged_tensors(child, f"{prefix}{name}.")
