"""Rewinding modules' buffers, so that every pass of a step starts alike."""

import warnings
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn import Module

# Larger buffers are masks and quantised weights rather than statistics, and dear to copy.
_LARGEST_BUFFER = {True: 1 << 20, False: 1 << 12}


class Buffers:
    """Copies of modules' persistent buffers. The others are caches, which may grow as they like."""

    def __init__(self, modules: Iterable[Module] = ()) -> None:
        self._saved: list[tuple[Module, str, Tensor, Tensor]] = []
        self._watched: list[tuple[Module, str, int]] = []
        for module in modules:
            self.add(module)

    def add(self, module: Module) -> None:
        for name, buffer in module._buffers.items():
            if buffer is None or name in module._non_persistent_buffers_set:
                continue
            if torch.nn.parameter.is_lazy(buffer):
                continue
            if buffer.numel() > _LARGEST_BUFFER[module.training]:
                if not buffer.is_inference():  # Those count no versions.
                    self._watched.append((module, name, buffer._version))
            elif buffer.layout == torch.strided and 0 not in buffer.stride():
                self._saved.append((module, name, buffer, buffer.clone()))

    def restore(self) -> None:
        for module, name, buffer, copy in self._saved:
            with torch.inference_mode(buffer.is_inference()), torch.no_grad():
                module._buffers[name] = buffer.copy_(copy)

    def changed(self) -> bool:
        """Whether any buffer now differs from its copy."""
        return any(
            not torch.equal(module._buffers[name], copy)  # type: ignore[arg-type]
            for module, name, _, copy in self._saved
        )

    def warn_of_unsaved_changes(self) -> None:
        for module, name, version in self._watched:
            if getattr(module._buffers.get(name), "_version", version) != version:
                warnings.warn(
                    f"The buffer {type(module).__name__}.{name} is too large to copy and changes "
                    "in each forward pass, so it moves several times a step. Update it outside "
                    "the closure.",
                    RuntimeWarning,
                    stacklevel=2,
                )
