"""Run under `accelerate launch` or `torchrun`, with replicas or with FSDP2's shards."""

import os
from collections.abc import Iterable
from datetime import timedelta
from typing import Any

import torch
from accelerate import Accelerator, FullyShardedDataParallelPlugin, InitProcessGroupKwargs
from accelerate.state import AcceleratorState
from accelerate.utils import DistributedType, parse_flag_from_env
from accelerate.utils.fsdp_utils import fsdp2_prepare_auto_wrap_policy
from torch import Tensor, nn

from zo_precond.optim.engine.shards import reshard
from zo_precond.optim.steplog.hashing import whole

_REFUSED = {
    "ACCELERATE_USE_DEEPSPEED": "DeepSpeed",
    "ACCELERATE_USE_MEGATRON_LM": "Megatron-LM",
    "ACCELERATE_USE_PARALLELISM_CONFIG": "accelerate's parallelism_config",
}


class UnsupportedSetupError(ValueError):
    """The job was launched in a way that forward-only training does not support."""


def make_accelerator(
    *, timeout: timedelta | None = None, cpu: bool = False, **options: Any
) -> Accelerator:
    """An `Accelerator` for the job as it was launched. `options` go to its constructor.

    Its mixed precision is off: that would keep float32 copies of half-precision weights, and
    scale gradients that do not exist. Load the model in the type that you want, or use
    `torch.autocast` in the closure. With one process, it replaces the device and the precision
    of any earlier `Accelerator`.
    """
    for variable, name in _REFUSED.items():
        if parse_flag_from_env(variable):
            raise UnsupportedSetupError(
                f"{name} is not supported. To shard a model over devices, launch with FSDP2 "
                "(distributed_type: FSDP, fsdp_version: 2)."
            )
    plugin = _fsdp_plugin() if parse_flag_from_env("ACCELERATE_USE_FSDP") else None
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        # accelerate would hold a process to the device and the precision that it was first given.
        AcceleratorState._reset_state(reset_partial_state=True)
    accelerator = Accelerator(
        # Unless told so, accelerate runs each CPU process as a job of its own.
        cpu=cpu
        or parse_flag_from_env("ACCELERATE_USE_CPU")
        or not torch.accelerator.is_available(),
        mixed_precision="no",
        fsdp_plugin=plugin,
        kwargs_handlers=[InitProcessGroupKwargs(backend=None, timeout=timeout)],
        **options,
    )
    if plugin is not None and accelerator.distributed_type == DistributedType.MULTI_CPU:
        # accelerate drops the plugin on CPUs, though FSDP2 works over gloo.
        accelerator.state.fsdp_plugin = plugin
    return accelerator


def shards_model(accelerator: Accelerator) -> bool:
    """Whether the job was launched with FSDP2."""
    return accelerator.num_processes > 1 and parse_flag_from_env("ACCELERATE_USE_FSDP")


def prepare_model(accelerator: Accelerator, model: nn.Module) -> nn.Module:
    """Shard the model under FSDP2, or else move it to this process's device.

    This takes the place of `accelerator.prepare(model)`, whose DDP wrapper would allocate
    gradient buffers as large as the model. Make the optimizer afterwards, and do not prepare it.
    """
    if shards_model(accelerator):
        return _shard(accelerator, model)
    return model if getattr(model, "hf_device_map", None) else model.to(accelerator.device)


def reshard_all(model: nn.Module) -> None:
    """Free the whole weights that FSDP2 keeps after a forward pass, for a backward pass."""
    for module in model.modules():
        reshard(module)


def whole_state_dict(accelerator: Accelerator, model: nn.Module) -> dict[str, Tensor]:
    """The model's whole weights, for `save_pretrained`. Every process must make the call."""
    reshard_all(model)
    return gather_weights(accelerator, model.state_dict(keep_vars=True).items())


def gather_weights(
    accelerator: Accelerator, named: Iterable[tuple[str, Tensor]]
) -> dict[str, Tensor]:
    """The tensors on the main process's CPU, and nothing on the others. Tied ones stay tied."""
    named = list(named)
    gathered = {}
    for key, tensor in {id(tensor): tensor for _, tensor in named}.items():
        full = whole(tensor)
        if accelerator.is_main_process:
            gathered[key] = full.cpu().contiguous()
    return {name: gathered[id(tensor)] for name, tensor in named if gathered}


def _shard(accelerator: Accelerator, model: nn.Module) -> nn.Module:
    """Shard the layers that accelerate's config names, and leave the output head to the root.

    accelerate's own grouping joins the head to the final norm, which suits a backward pass but
    breaks a task that calls the head on its own.
    """
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    plugin = accelerator.state.fsdp_plugin
    plugin.set_auto_wrap_policy(model)
    is_unit = fsdp2_prepare_auto_wrap_policy(plugin, model) or (lambda module: False)
    head = getattr(model, "get_output_embeddings", lambda: None)()
    of_the_head = set() if head is None else set(map(id, head.parameters()))
    mesh = init_device_mesh(accelerator.device.type, (accelerator.num_processes,))
    for module in reversed(list(model.modules())[1:]):
        is_called = not isinstance(module, nn.ModuleList | nn.ModuleDict)
        if is_called and is_unit(module) and of_the_head.isdisjoint(map(id, module.parameters())):
            fully_shard(module, mesh=mesh, reshard_after_forward=plugin.reshard_after_forward)
    fully_shard(model, mesh=mesh)
    return model


def _fsdp_plugin() -> FullyShardedDataParallelPlugin:
    if os.environ.get("FSDP_VERSION", "1") != "2":
        raise UnsupportedSetupError(
            "FSDP version 1 is not supported. Set fsdp_version: 2 in accelerate's config."
        )
    if parse_flag_from_env("FSDP_OFFLOAD_PARAMS"):
        raise UnsupportedSetupError(
            "FSDP's offloading of weights is not supported. Set fsdp_offload_params: false."
        )
    # Every process loads the weights itself, so that all hold the same seeded adapters and head.
    return FullyShardedDataParallelPlugin(fsdp_version=2, cpu_ram_efficient_loading=False)
