"""A frozen base in int8, through torchao."""

from typing import Any

import torch
import transformers

from zo_precond.finetune.config.model import ModelConfig
from zo_precond.settings.errors import UserError


def quantization_options(config: ModelConfig, *, has_adapter: bool) -> dict[str, Any]:
    """Keywords that make `from_pretrained` quantise each weight as it is read."""
    if config.quantize == "none":
        return {}
    if config.adapter == "none" and not has_adapter:
        raise UserError("Quantised weights cannot be trained. Add model.adapter=lora.")
    try:
        from torchao.quantization import Int8WeightOnlyConfig
    except ImportError as error:
        raise UserError(
            "model.quantize needs torchao. Install it with `pip install torchao`."
        ) from error
    # Left on, torchao would lower the precision of every float32 product in the process.
    int8 = Int8WeightOnlyConfig(set_inductor_config=False)
    return {"quantization_config": transformers.TorchAoConfig(int8)}


def check_quantized(model: torch.nn.Module, config: ModelConfig) -> None:
    if config.quantize == "none":
        return
    from torchao.utils import TorchAOBaseTensor

    if not any(isinstance(parameter, TorchAOBaseTensor) for parameter in model.parameters()):
        raise UserError(
            f"torchao quantises torch.nn.Linear layers, and {config.name!r} has none outside its "
            "head (GPT-2 uses Conv1D). Set model.quantize=none, or choose another model."
        )
