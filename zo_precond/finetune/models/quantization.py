"""A frozen base in 8 or 4 bits, through torchao or bitsandbytes, or as its checkpoint has it."""

import ctypes
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
import transformers
from peft import PeftModel
from peft.utils.integrations import dequantize_module_weight
from torch.nn.modules.module import register_module_parameter_registration_hook
from transformers.pytorch_utils import Conv1D
from transformers.quantizers import AutoHfQuantizer

from zo_precond.finetune.config.model import ModelConfig
from zo_precond.optim.engine.hardware import has_fast_products
from zo_precond.settings.errors import UserError

_LIBRARIES = {"int8": "torchao", "fp8": "torchao", "int4": "torchao", "nf4": "bitsandbytes"}
# The weights that share a scale in int4.
_GROUP = 32
# A classifier's layers may be new, and are trained.
_HEAD_LAYERS = ("classifier", "pre_classifier", "classification_head", "score", "pooler")


def quantization_options(
    config: ModelConfig,
    model_config: Any,
    device: torch.device,
    *,
    has_adapter: bool,
    has_head: bool,
    is_gguf: bool,
) -> dict[str, Any]:
    """Keywords that make `from_pretrained` quantise each weight as it is read."""
    stored = getattr(model_config, "quantization_config", None)
    if stored and not AutoHfQuantizer.supports_quant_method(stored):
        raise UserError(
            f"The model {config.name!r} is quantised by {stored['quant_method']}, which "
            "transformers cannot read. Name the model that it was made from."
        )
    if config.quantize == "none":
        return {}
    if config.adapter == "none" and not has_adapter:
        raise UserError("Quantised weights cannot be trained. Add model.adapter=lora.")
    if stored or is_gguf:
        raise UserError(f"The model {config.name!r} is quantised already. Set model.quantize=none.")
    library = _LIBRARIES[config.quantize]
    try:
        importlib.import_module(library)
    except ImportError as error:
        raise UserError(
            f"model.quantize={config.quantize} needs {library}. "
            f"Install it with `pip install {library}`."
        ) from error
    # Given no list, transformers leaves out the language head.
    skipped = [rf"(.*\.)?{layer}(\.|$)" for layer in _HEAD_LAYERS] if has_head else None
    if library == "torchao":
        return {"quantization_config": _torchao(config.quantize, device, skipped)}
    dtype = model_config.dtype if config.dtype == "auto" else getattr(torch, config.weights_dtype)
    return {"quantization_config": _nf4(dtype, device, skipped)}


@contextmanager
def returning_memory() -> Iterator[None]:
    """While weights are quantised. Each small result would pin the heap under its temporaries."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None

    def after_weight(_module: Any, _name: str, weight: Any) -> None:
        if trim and weight is not None and weight.is_cpu:
            trim(0)

    with register_module_parameter_registration_hook(after_weight):
        yield


def release_files(model: torch.nn.Module) -> None:
    """One weight that is left as it was keeps the whole of its unquantised file mapped."""
    for weight in model.parameters():
        if weight.is_cpu and not is_quantized(weight):
            weight.data = weight.data.clone()


def is_quantized(weight: torch.Tensor) -> bool:
    return weight.itemsize == 1 or type(weight).__module__.startswith(tuple(_LIBRARIES.values()))


def check_quantized(model: torch.nn.Module, config: ModelConfig) -> None:
    is_torchao = _LIBRARIES.get(config.quantize) == "torchao"
    if is_torchao and not any(map(is_quantized, model.parameters())):
        raise UserError(
            f"torchao quantises torch.nn.Linear layers, and {config.name!r} has none outside its "
            "head (GPT-2 uses Conv1D). Set model.quantize=nf4 or none, or choose another model."
        )


def prepare_four_bit_layers(model: Any, config: ModelConfig) -> None:
    """Keep clear of two traps in bitsandbytes' CPU kernels."""
    if not getattr(model, "is_loaded_in_4bit", False):
        return
    from bitsandbytes.nn import Linear4bit

    for name, layer in model.named_modules():
        if not isinstance(layer, Linear4bit):
            continue
        # With AVX-512 BF16 it would rewrite the weight at its first use. The base's hash would then
        # depend on the processor, and on whether the model had run.
        layer.support_avx512bf16_for_cpu = False
        block = layer.weight.blocksize
        if layer.weight.is_cpu and layer.in_features % block:
            raise UserError(
                f"On a CPU, bitsandbytes misreads a 4-bit layer unless its inputs are a multiple "
                f"of {block}, and {name} of {config.name!r} has {layer.in_features}. Use "
                "model.quantize=int8 on an unquantised model, or another device."
            )


def dequantize(model: Any) -> None:
    """Turn each quantised layer into a plain one that holds the same values."""
    if not getattr(model, "is_quantized", False):
        return
    method = model.quantization_method
    if method not in ("bitsandbytes", "torchao"):
        raise UserError(
            f"This model is quantised by {getattr(method, 'value', method)}, whose weights cannot "
            "be read back. Use it as it is, or tune an unquantised model with model.quantize."
        )
    dtype = model.config.dtype
    for name in [name for name, m in model.named_modules() if isinstance(m, torch.nn.Linear)]:
        layer = model.get_submodule(name)
        if type(layer.weight) is torch.nn.Parameter:
            continue
        weight = _values(layer).to(dtype)
        # GPT-2's layers hold their weights the other way round.
        plain: Any
        if getattr(layer, "source_cls", torch.nn.Linear).__name__ == "Conv1D":
            plain, weight = Conv1D(layer.out_features, 0), weight.T.contiguous()
            plain.nx = layer.in_features
        else:
            plain = torch.nn.Linear(layer.in_features, layer.out_features, device="meta")
        plain.weight, plain.bias = torch.nn.Parameter(weight), layer.bias
        model.set_submodule(name, plain)
    model.hf_quantizer.remove_quantization_config(model)
    model.is_loaded_in_4bit = model.is_loaded_in_8bit = False


def _values(layer: Any) -> torch.Tensor:
    with suppress(NotImplementedError):
        return dequantize_module_weight(layer)
    # A weight that was packed for a kernel can only be multiplied.
    identity = torch.eye(layer.in_features, dtype=layer.weight.dtype, device=layer.weight.device)
    return torch.nn.functional.linear(identity, layer.weight).detach().T.contiguous()


def check_trainable(model: Any, config: ModelConfig) -> None:
    """Refuse to train the few layers that a checkpoint has left unquantised."""
    if getattr(model, "is_quantized", False) and not isinstance(model, PeftModel):
        raise UserError(
            f"The model {config.name!r} is quantised, and quantised weights cannot be trained. "
            "Add model.adapter=lora, or name an unquantised model."
        )


def _torchao(kind: str, device: torch.device, skipped: list[str] | None) -> Any:
    from torchao import quantization

    # Left on, torchao would lower the precision of every float32 product in the process.
    options: dict[str, Any] = {"set_inductor_config": False}
    if kind == "int8":
        return transformers.TorchAoConfig(quantization.Int8WeightOnlyConfig(**options))
    if kind == "fp8":
        method = quantization.Float8WeightOnlyConfig(**options)
    elif device.type == "cpu":
        from torchao.prototype.quantization.int4 import PrototypeInt4WeightOnlyConfig

        method = PrototypeInt4WeightOnlyConfig(group_size=_GROUP, **options)
    else:
        # The default packing needs a further package.
        options["int4_packing_format"] = "tile_packed_to_4d"
        method = quantization.Int4WeightOnlyConfig(group_size=_GROUP, **options)
    return transformers.TorchAoConfig(method, modules_to_not_convert=skipped)


def _nf4(dtype: torch.dtype | None, device: torch.device, skipped: list[str] | None) -> Any:
    fast = dtype is not None and has_fast_products(dtype, device)
    return transformers.BitsAndBytesConfig(
        load_in_4bit=True,
        bnb_4bit_quant_type="nf4",
        bnb_4bit_use_double_quant=True,
        bnb_4bit_compute_dtype=dtype if fast else torch.float32,
        llm_int8_skip_modules=skipped,
    )
