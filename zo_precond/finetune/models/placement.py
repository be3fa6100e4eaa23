"""Where a model's weights go as they load."""

from collections.abc import Iterable
from typing import Any

import torch

from zo_precond.finetune.config.model import ModelConfig
from zo_precond.settings.errors import UserError


def placement_options(config: ModelConfig, device: torch.device) -> dict[str, Any]:
    """For `from_pretrained`. Weights go straight to their device, so the CPU holds no copy."""
    if isinstance(config.device_map, dict):
        _check_gpus("model.device_map", config.device_map.values())
        return {"device_map": {name: _named(where) for name, where in config.device_map.items()}}
    if config.device_map:
        _check_gpus("model.max_memory", config.max_memory)
        limits = {_named(where): limit for where, limit in config.max_memory.items()}
        return {"device_map": config.device_map, "max_memory": limits or None}
    return {} if device.type == "cpu" else {"device_map": {"": device}}


def _named(place: str) -> str | int:
    return int(place) if place.isdecimal() else place


def _check_gpus(key: str, places: Iterable[str]) -> None:
    found = torch.accelerator.current_accelerator(check_available=True)
    count = 0 if found is None else torch.accelerator.device_count()
    for place in places:
        kind, _, number = place.rpartition(":")
        if kind != "cpu" and number.isdecimal() and int(number) >= count:
            choices = ", ".join([*map(str, range(count)), "cpu", "disk"])
            raise UserError(
                f"{key} names the GPU {place}, and torch {torch.__version__} finds no such device "
                f"here. Use only: {choices}."
            )
