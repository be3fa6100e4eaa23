"""The ways of training that the step benchmark compares. Each may change the model it is given."""

from collections.abc import Callable
from typing import Any

import peft
import torch
from transformers.modeling_layers import GradientCheckpointingLayer

from zo_precond import MeZO, ZOPrecondOptimizer

Closure = Callable[[], torch.Tensor]
"""Gives a loss for each row or token."""
Step = Callable[[Closure], object]
_RATE = 1e-8
_QUERY_AND_VALUE = r".*\.[qv]_(proj|lin)"


def inference(model: Any) -> Step:
    return torch.no_grad()(lambda closure: closure())


def row_probing(model: Any, **settings: Any) -> Step:
    return ZOPrecondOptimizer(model.parameters(), probing="rows", **settings).step


def weight_probing(model: Any, **settings: Any) -> Step:
    optimizer = ZOPrecondOptimizer(model.parameters(), probing="weights", **settings)
    return lambda closure: optimizer.step(lambda: closure().mean())


def our_mezo(model: Any) -> Step:
    optimizer = MeZO(model.parameters(), _RATE)
    return lambda closure: optimizer.step(lambda: closure().mean())


def textbook_mezo(model: Any, alpha: float = 1e-3) -> Step:
    """Four in-place passes over the weights, each drawing the same seeded `randn` again."""
    seeds = iter(range(1 << 62))

    def add(seed: int, size: float) -> None:
        torch.manual_seed(seed)
        for parameter in model.parameters():
            parameter.add_(torch.randn_like(parameter), alpha=size)

    @torch.no_grad()
    def step(closure: Closure) -> None:
        seed = next(seeds)
        add(seed, alpha)
        ahead = closure().mean()
        add(seed, -2 * alpha)
        behind = closure().mean()
        add(seed, alpha)
        add(seed, -_RATE * float(ahead - behind) / (2 * alpha))

    return step


def adamw(model: Any, rate: float = _RATE) -> Step:
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimizer = torch.optim.AdamW(trained, rate, fused=True)

    def step(closure: Closure) -> None:
        closure().mean().backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def lora(model: Any, rate: float = _RATE, targets: str = _QUERY_AND_VALUE) -> Step:
    """Rank 8, by default on attention's query and value. peft adds it to `model` in place."""
    peft.get_peft_model(model, peft.LoraConfig(r=8, lora_alpha=16, target_modules=targets))
    _checkpoint(model)
    return adamw(model, rate)


def lomo(model: Any, rate: float = _RATE) -> Step:
    """SGD fused into the backward pass, which frees each gradient at once (Lv et al., 2023).

    It has no gradient clipping, which would take a second backward pass.
    """

    def descend(parameter: torch.Tensor) -> None:
        parameter.data.add_(parameter.grad, alpha=-rate)
        parameter.grad = None

    for parameter in model.parameters():
        parameter.register_post_accumulate_grad_hook(descend)
    _checkpoint(model)
    return lambda closure: closure().mean().backward()


def _checkpoint(model: Any) -> None:
    # The second name is that of earlier releases of transformers.
    enable = getattr(model, "activation_checkpointing_enable", model.gradient_checkpointing_enable)
    enable({"use_reentrant": False})
    # Only a block in training mode is checkpointed. Its parts stay as they are, without dropout.
    for module in model.eval().modules():
        module.training = isinstance(module, GradientCheckpointingLayer)


INFERENCE, ROWS, WEIGHTS = "Inference", "Row probing", "Weight probing"
BACKPROPAGATING = {"AdamW": adamw, "LoRA": lora, "LOMO": lomo}
PEERS = {
    INFERENCE: inference,
    ROWS: row_probing,
    WEIGHTS: weight_probing,
    "Our MeZO": our_mezo,
    "Textbook MeZO": textbook_mezo,
    **BACKPROPAGATING,
}
