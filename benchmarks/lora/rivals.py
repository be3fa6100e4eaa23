"""Backpropagation with plain transformers and peft. It imports nothing of ours."""

from collections.abc import Sequence
from typing import Any

import peft
import torch
from torch import Tensor
from torch.nn import functional
from transformers.modeling_layers import GradientCheckpointingLayer

IGNORED = -100


def padded(rows: Sequence[list[int]], filler: int) -> Tensor:
    width = max(map(len, rows))
    return torch.tensor([row + [filler] * (width - len(row)) for row in rows])


def scored_logits(model: Any, ids: Tensor, labels: Tensor) -> Tensor:
    """Only where there is a label, which spares the rival what it spares us.

    Padding is on the right, where no token sees it, so there is no mask.
    """
    hidden = model.base_model(input_ids=ids, use_cache=False).last_hidden_state
    return model.get_output_embeddings()(hidden[labels != IGNORED]).float()


def loss(model: Any, ids: Tensor, labels: Tensor) -> Tensor:
    return functional.cross_entropy(scored_logits(model, ids, labels), labels[labels != IGNORED])


def lora(model: Any, rate: float) -> torch.optim.Optimizer:
    """Rank 8 on all linear layers, with checkpointing. peft adds it to `model` in place."""
    transposed = model.config.model_type == "gpt2"
    config = peft.LoraConfig(
        r=8, lora_alpha=16, target_modules="all-linear", fan_in_fan_out=transposed
    )
    peft.get_peft_model(model, config)
    # The second name is that of earlier releases of transformers.
    enable = getattr(model, "activation_checkpointing_enable", model.gradient_checkpointing_enable)
    enable({"use_reentrant": False})
    # Only a block in training mode is checkpointed. Its parts stay as they are, without dropout.
    for module in model.eval().modules():
        module.training = isinstance(module, GradientCheckpointingLayer)
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return torch.optim.AdamW(trained, rate, weight_decay=0.0, fused=True)


def step(
    model: Any, optimizer: torch.optim.Optimizer, parts: Sequence[tuple[Tensor, Tensor]]
) -> None:
    for part in parts:
        (loss(model, *part) / len(parts)).backward()
    optimizer.step()
    optimizer.zero_grad()
