"""A frozen base that `model.device_map` leaves partly in host memory or on disk.

transformers and accelerate decide what goes where, and read it back. Their hooks would offload an
adapter as well, so `OffloadedWeight`s take over once the base has loaded.
"""

import logging
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from accelerate.hooks import remove_hook_from_module
from peft import PeftModel
from torch import nn
from torch.nn.modules.module import register_module_parameter_registration_hook

from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.data.scratch import scratch_folder
from zo_precond.finetune.models.offloaded_weight import OffloadedWeight, Store
from zo_precond.settings.errors import UserError
from zo_precond.settings.paths import user_path

logger = logging.getLogger(__name__)


class Offloading:
    """One load of a base. Call `from_pretrained` within `loading`, and then `take_over`."""

    def __init__(self, config: ModelConfig) -> None:
        self._config = config
        self._made: dict[tuple[nn.Module, str], nn.Parameter] = {}

    @contextmanager
    def loading(self) -> Iterator[dict[str, Any]]:
        """Gives keywords for `from_pretrained`."""
        if not self._config.device_map:
            yield {}
            return
        folder = _new_folder(self._config.offload_folder)
        # Each offloaded weight refers to this object, so the folder lasts as long as they do.
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        notices = logging.getLogger("accelerate.big_modeling")
        notices.addFilter(_is_not_about_meta)
        try:
            with register_module_parameter_registration_hook(self._note):
                yield {"offload_folder": folder}
        except ValueError as error:
            # For bitsandbytes, transformers refuses first, and advises options that we lack.
            if "dispatched on the CPU or the disk" in str(error):
                raise self._refuse_quantized() from error
            raise
        finally:
            notices.removeFilter(_is_not_about_meta)

    def take_over(self, model: Any) -> None:
        """Replace the meta tensors. The output head stays in memory, as scoring reads its rows."""
        made, self._made = self._made, {}
        hooks = [(m, hook) for m in model.modules() for hook in _hooks(m) if hook.offload]
        if not hooks and not any(parameter.is_meta for parameter in model.parameters()):
            return
        if getattr(model, "is_quantized", False):
            raise self._refuse_quantized()
        if not hooks:  # Nothing would fetch these weights.
            raise UserError(
                f"model.device_map offloads all of {self._config.name!r} to the disk, which needs "
                "transformers 5.13 or later. Upgrade it, or keep a part of the model in memory."
            )
        device = torch.device(hooks[0][1].execution_device)
        # By the parameter as it loaded, since accelerate unties those that it keeps on the host.
        weights: dict[nn.Parameter, nn.Parameter] = {}
        replacements = {}
        for module, hook in hooks:
            for name, meta in module.named_parameters(recurse=False, remove_duplicate=False):
                loaded = made.get((module, name), meta)
                if meta.is_meta and loaded not in weights:
                    store = Store(partial(self._read, hook.weights_map, name))
                    if not loaded.is_meta:
                        store.hold(loaded)
                    weight = OffloadedWeight(meta, device, store)
                    weights[loaded] = nn.Parameter(weight, meta.requires_grad)
                replacements[meta] = weights.get(loaded, meta)
            hook.offload, hook.weights_map = False, None
        for module in {module for module, _ in hooks}:
            module.register_forward_pre_hook(_fetch)
            module.register_forward_hook(_release, always_call=True)
        _replace(model, replacements)
        _forget_offloading(model, device)
        if (head := model.get_output_embeddings()) is not None:
            keep_in_memory(model, head.parameters())
        away = sum(p.nbytes for p in model.parameters() if isinstance(p, OffloadedWeight))
        share = away / sum(p.nbytes for p in model.parameters())
        logger.info(
            "%.0f%% of the weights (%.3g GB) are offloaded, and are fetched again in every pass.",
            100 * share,
            away / 1e9,
        )

    def _refuse_quantized(self) -> UserError:
        return UserError(
            f"model.device_map offloads part of {self._config.name!r}, and quantised weights "
            "cannot be offloaded. Raise model.max_memory, or offload an unquantised model."
        )

    def _note(self, module: nn.Module, name: str, parameter: nn.Parameter | None) -> None:
        """A new head is in no file, so accelerate loses it when it sends that to the disk."""
        if parameter is None or parameter.is_meta:
            self._made.pop((module, name), None)
        else:
            self._made[module, name] = parameter

    def _read(self, weights: Any, name: str) -> torch.Tensor:
        try:
            return weights[name]
        except OSError as error:
            raise UserError(
                f"An offloaded weight of {self._config.name!r} cannot be read: {error}. The "
                "model's files, and those in model.offload_folder, must stay until the run ends."
            ) from error


def keep_in_memory(model: nn.Module, parameters: Iterable[nn.Parameter]) -> None:
    _replace(model, {p: p.as_parameter() for p in parameters if isinstance(p, OffloadedWeight)})


def offloaded_without_adapter(model: nn.Module) -> list[str]:
    """The names of the offloaded weights that training would have to change."""
    offloaded = [name for name, p in model.named_parameters() if isinstance(p, OffloadedWeight)]
    return [] if isinstance(model, PeftModel) else offloaded


def check_only_frozen_offloaded(model: nn.Module) -> None:
    if offloaded := offloaded_without_adapter(model):
        raise UserError(
            f"model.device_map offloads {len(offloaded)} tensors, such as {offloaded[0]}, to the "
            "disk or the CPU. Only the frozen base under an adapter can be offloaded. Add "
            "model.adapter=lora, or give the model more memory, or set model.dtype=bfloat16."
        )


def _new_folder(parent: str | None) -> str:
    """Runs that share `parent` must not write over each other's weights."""
    try:
        folder = scratch_folder() if parent is None else user_path(parent).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        return tempfile.mkdtemp(prefix="zo-precond-offload-", dir=folder)
    except OSError as error:
        raise UserError(f"model.offload_folder cannot be written to: {error}") from error


def _is_not_about_meta(record: logging.LogRecord) -> bool:
    """accelerate warns of the meta tensors that are about to be replaced."""
    return "on the meta device" not in record.getMessage()


def _hooks(module: nn.Module) -> list[Any]:
    hook = getattr(module, "_hf_hook", None)
    return [part for part in getattr(hook, "hooks", [hook]) if hasattr(part, "offload")]


def _replace(model: nn.Module, replacements: dict[Any, nn.Parameter]) -> None:
    for module in model.modules():
        for name, parameter in module._parameters.items():
            module._parameters[name] = replacements.get(parameter, parameter)


def _forget_offloading(model: Any, device: torch.device) -> None:
    """Seeing "cpu" or "disk" in the map, peft would place the model anew and copy its files."""
    places = {
        name: device if place in ("cpu", "disk") else torch.device(place)
        for name, place in model.hf_device_map.items()
    }
    if len(set(places.values())) > 1:  # The hooks still carry activations between devices.
        model.hf_device_map = places
    else:
        del model.hf_device_map
        remove_hook_from_module(model, recurse=True)


def _fetch(module: Any, _inputs: Any) -> None:
    """A module's own pass has plain parameters, however often it reads them."""
    own = module._parameters
    module._offloaded = {name: p for name, p in own.items() if isinstance(p, OffloadedWeight)}
    own.update({name: weight.as_parameter() for name, weight in module._offloaded.items()})


def _release(module: Any, _inputs: Any, _output: Any) -> None:
    module._parameters.update(vars(module).pop("_offloaded", {}))
