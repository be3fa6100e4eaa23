"""A regression head trains on scores of about unit size, and is saved in the data's own units."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models.source import find_source
from zo_precond.settings.errors import UserError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScoreUnits:
    """A score is `center + scale * output`."""

    center: float = 0.0
    scale: float = 1.0
    layers: tuple[str, ...] = ()
    """The output layer, and any copy of it that an adapter has made."""

    def folded(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        """A state dict whose output is the score itself."""
        weights = dict(weights)
        for layer in self.layers:
            weights[f"{layer}.weight"] = weights[f"{layer}.weight"] * self.scale
            if (bias := weights.get(f"{layer}.bias")) is not None:
                weights[f"{layer}.bias"] = (bias.double() * self.scale + self.center).to(bias.dtype)
        return weights


def dtype_for_scores(model: ModelConfig, task: TaskConfig) -> Any:
    """A `model.dtype` in which the saved head can give the scores in their own units."""
    name, center, scale = model.weights_dtype, abs(task.score_center or 0), task.score_scale or 1
    own = find_source(model).config().dtype if name == "auto" else getattr(torch, name)
    # A config need not say what its weights are.
    kinds = map(torch.finfo, [own] if own else [torch.float16, torch.bfloat16])
    if own == torch.float32 or all(
        max(k.eps * center, 64 * k.tiny) <= scale / 16 and center + 32 * scale < k.max
        for k in kinds
    ):
        return model.dtype
    if name != "auto":
        raise UserError(
            f"{name} is too coarse for scores of about {center:g} ± {scale:g}. Set "
            "model.dtype=mixed, without model.quantize=int4, or give the scores in other units."
        )
    logger.info("Half precision is too coarse for these scores, so the weights are in float32.")
    return "mixed"


def check_centered(units: ScoreUnits, task: TaskConfig) -> None:
    """A head that has to learn so distant a mean ends far worse than a constant guess."""
    center, scale = task.score_center or 0.0, task.score_scale or 1.0
    if abs(center - units.center) > 16 * scale:
        raise UserError(
            f"The scores are about {center:g} ± {scale:g}, and this model's head has no bias to "
            "hold their mean. Choose an encoder such as BERT, or subtract the mean from the scores."
        )


@torch.no_grad()
def standardize_head(model: Any, task: TaskConfig, *, is_new: bool) -> ScoreUnits:
    """Put the head in the task's units. One that `is_new` is taken to be in them already."""
    base = model.get_base_model() if hasattr(model, "get_base_model") else model
    body = set(base.base_model.modules())
    layers = {
        name: module
        for name, module in model.named_modules()
        if isinstance(module, nn.Linear) and module.out_features == 1 and module not in body
    }
    # LoRA on the output layer adds a term that could not be scaled with it.
    is_plain = all("lora_" not in n and not m.weight.is_meta for n, m in layers.items())
    if not layers or not is_plain or task.score_scale is None:
        return ScoreUnits()
    center, scale = task.score_center or 0.0, task.score_scale
    if any(layer.bias is None for layer in layers.values()):
        # A causal model's head has no bias to hold the centre, so it must learn that too.
        center, scale = 0.0, 2.0 ** round(math.log2(math.hypot(center, scale)))
    for layer in () if is_new else layers.values():
        layer.weight.div_(scale)
        if layer.bias is not None:
            layer.bias.copy_((layer.bias.double() - center) / scale)
    return ScoreUnits(center, scale, tuple(layers))
