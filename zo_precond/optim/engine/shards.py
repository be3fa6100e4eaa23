"""Parameters that FSDP2 has split over processes."""

import math
import sys
from typing import Any

import torch
from torch import Tensor


def is_sharded(parameter: Tensor) -> bool:
    # Nobody can hold a DTensor without having imported its module, which is slow to import.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(parameter, module.DTensor)


def local_part(parameter: Any) -> tuple[Tensor, int]:
    """This process's part of a DTensor, and the index of its first element in the whole."""
    if torch.__version__ < "2.13":  # Under 2.7, steps on shards differ from those on the whole.
        raise ValueError(
            f"Sharded weights need torch 2.13 or later, and this is {torch.__version__}."
        )
    rows, first_row = parameter.shape[0], 0
    mesh = parameter.device_mesh
    for dimension, placement in enumerate(parameter.placements):
        if placement.is_replicate():
            continue
        if type(placement).__name__ != "Shard" or placement.dim != 0:
            raise ValueError(
                f"A parameter is placed as {placement}. Tensor parallelism is not supported: "
                "shard along the first dimension, as FSDP2 does."
            )
        per_process = -(-rows // mesh.size(dimension))
        skipped = min(rows, per_process * mesh.get_local_rank(dimension))
        rows, first_row = min(per_process, rows - skipped), first_row + skipped
    with torch.no_grad():
        return parameter.to_local().detach(), first_row * math.prod(parameter.shape[1:])


def whole(parameter: Any) -> Tensor:
    """Its values. If it is sharded, every process must make the call."""
    return parameter.detach().full_tensor() if is_sharded(parameter) else parameter.detach()


def take(values: Tensor, places: Tensor) -> Tensor:
    """`Tensor.take`, for which MPS has no kernel. Flattening would copy a strided tensor."""
    if values.is_contiguous():
        return values.view(-1)[places]
    return values[torch.unravel_index(places, values.shape)]


def take_from_whole(parameter: Any, places: Tensor) -> Tensor:
    """The values at these flat indices of a whole DTensor. Every process must make the call."""
    values, start = local_part(parameter)
    taken = torch.full(places.shape, -math.inf, dtype=torch.float32, device=values.device)
    if values.numel():
        local = places - start
        found = take(values, local.clamp(0, values.numel() - 1)).float()
        taken = found.where((local >= 0) & (local < values.numel()), taken)
    for group in parameter.device_mesh.get_all_groups():
        torch.distributed.all_reduce(taken, torch.distributed.ReduceOp.MAX, group)
    return taken


def is_shard_unit(module: torch.nn.Module) -> bool:
    fsdp = sys.modules.get("torch.distributed.fsdp")
    return fsdp is not None and isinstance(module, fsdp.FSDPModule)


def reshard(module: Any) -> None:
    """FSDP2 keeps the root's gathered weights after a forward pass; they would go stale."""
    if is_shard_unit(module):
        module.reshard()
