"""An optimizer is given tensors, not modules. It meets the modules as the closure calls them."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

from torch.nn import Module

from zo_precond.optim.engine.buffers import Buffers
from zo_precond.optim.engine.shards import is_shard_unit, reshard


class Observer:
    """A global forward pre-hook for one step."""

    def __init__(self) -> None:
        self.modules: dict[int, Module] = {}
        self.buffers = Buffers()
        self.on_call: Callable[[Module, Mapping[str, Any]], None] | None = None
        """Is told of every call of a module, with its keyword arguments."""

    def __call__(self, module: Module, inputs: tuple[Any, ...]) -> None:
        if self.on_call is not None:
            # Torch hands a global pre-hook no keywords, and the attention mask is one of them.
            self.on_call(module, sys._getframe(1).f_locals.get("kwargs", {}))
        if id(module) in self.modules:
            return
        self.modules[id(module)] = module
        reshard(module)
        if module._buffers:
            self.buffers.add(module)

    def reshard(self) -> None:
        for module in self.modules.values():
            reshard(module)

    def idle_shards(self) -> set[int]:
        """The ids of the parameters in FSDP2's units that no pass has entered."""
        units = {
            unit
            for module in self.modules.values()
            for unit in module.modules()
            if is_shard_unit(unit)
        }
        idle = [unit for unit in units if self.modules.keys().isdisjoint(map(id, unit.modules()))]
        return {id(parameter) for unit in idle for parameter in unit.parameters()}

    def parameter_names(self) -> dict[int, str]:
        """By the parameters' ids, each within the outermost module that was called."""
        names: dict[int, str] = {}
        covered: set[int] = set()
        for module in self.modules.values():
            if id(module) not in covered:
                covered.update(map(id, module.modules()))
                for name, parameter in module.named_parameters():
                    names.setdefault(id(parameter), name)
        return names
