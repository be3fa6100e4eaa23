"""The optimizer that a config names, and its learning rate over the run."""

import math
from collections.abc import Sequence

from torch import Tensor

from zo_precond import MeZO, ZOPrecondOptimizer
from zo_precond.finetune.config import RunConfig
from zo_precond.optim.preconditioners.element import LARGEST_AUTOMATIC
from zo_precond.settings.errors import UserError

Optimizer = ZOPrecondOptimizer | MeZO


def build_optimizer(
    config: RunConfig, parameters: Sequence[Tensor], split: str, by_row: bool
) -> Optimizer:
    kind = MeZO if config.optimizer.name == "mezo" else ZOPrecondOptimizer
    arguments = config.optimizer.arguments()
    arguments.update(seed=config.train.seed, split=split)
    if kind is ZOPrecondOptimizer:
        arguments["probing"] = "rows" if by_row else "weights"
    by_size = arguments.get("preconditioner", "auto") == "auto"
    is_small = sum(parameter.numel() for parameter in parameters) <= LARGEST_AUTOMATIC
    by_tensor = arguments.get("preconditioner") == "tensor" or (by_size and not is_small)
    if config.version >= 2 and by_tensor and "num_samples" in arguments:
        arguments["preconditioner"] = "role"
    try:
        return kind(parameters, **arguments)
    except ValueError as error:
        raise UserError(f"optimizer: {error}") from None


def rate_factor(config: RunConfig, step: int, forward_passes: int) -> float:
    """The share of the learning rate for `step`. It has no state, so it resumes by itself."""
    warmup, train = config.optimizer.warmup_steps, config.train
    if step < warmup:
        return (step + 1) / (warmup + 1)
    if config.optimizer.schedule == "constant":
        return 1.0
    done = max(
        (step - warmup) / (train.max_steps - warmup) if train.max_steps else 0.0,
        forward_passes / train.max_forward_passes if train.max_forward_passes else 0.0,
    )
    return 1 - done if config.optimizer.schedule == "linear" else (1 + math.cos(math.pi * done)) / 2


def set_rate(optimizer: Optimizer, factor: float) -> float:
    """Scale the learning rate that the optimizer started with. Returns the new one."""
    for group in optimizer.param_groups:
        group["lr"] = group.setdefault("initial_lr", group["lr"]) * factor
    return optimizer.param_groups[0]["lr"]
