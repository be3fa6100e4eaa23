"""Forward hooks on the linear layers of whichever modules a closure calls."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from zo_precond.optim.engine.hardware import without_autocast
from zo_precond.optim.engine.interrupts import uninterrupted
from zo_precond.optim.engine.passes import Passes
from zo_precond.optim.rows.probing.interface import listening
from zo_precond.optim.rows.probing.layers import Layer, find_layers, is_call_of
from zo_precond.optim.rows.probing.stream import hidden_of, with_hidden
from zo_precond.optim.rows.probing.watch import Watch


class LayerHooks:
    """Lasts for one step, whose end removes them.

    While the closure runs, no parameter of its modules requires a gradient. So even with gradients
    on, a graph begins only where a `Watch` begins it.

    Attributes:
        layers: By key, the trained layers that have been met.
        guided: The keys of the layers whose stack's last block is watched.
    """

    def __init__(self, passes: Passes) -> None:
        self.layers: dict[int, Layer] = {}
        self.guided: set[int] = set()
        self.streams_axis: int | None = None
        self._passes = passes
        self._trained = {id(weight.parameter): weight for weight in passes.weights}
        self._met: set[int] = set()
        self._outermost: dict[int, list[Tensor]] = {}
        self._frozen: dict[int, Tensor] = {}
        self._handles = ExitStack()
        self._watch: Watch | None = None
        passes.observer.on_call = self.meet
        passes.cleanup.callback(setattr, passes.observer, "on_call", None)
        passes.cleanup.callback(self._handles.close)
        passes.cleanup.callback(self._thaw)

    @property
    def stack(self) -> tuple[nn.Module, ...]:
        """The blocks of the guided layers, once they have been met."""
        return next((layer.stack for k, layer in self.layers.items() if k in self.guided), ())

    def run(self, watch: Watch) -> Tensor:
        """Make a pass."""
        try:
            with self.watching(watch), torch.set_grad_enabled(watch.has_graph):
                return self._passes.call(use=watch.at_end)
        finally:
            self._thaw()

    @contextmanager
    def watching(self, watch: Watch) -> Iterator[None]:
        before, self._watch = self._watch, watch
        try:
            with listening(watch):
                yield
        finally:
            self._watch = before

    def meet(self, module: nn.Module, keywords: Mapping[str, Any]) -> None:
        """Hook the layers of each outermost module, as the closure first calls it."""
        if id(module) not in self._met:
            self._hook_layers(module)
            self._outermost[id(module)] = list(module.parameters())
        # At every call, since peft thaws an adapter whenever it switches it on.
        for parameter in self._outermost.get(id(module), ()):
            if parameter.requires_grad:
                self._frozen[id(parameter)] = parameter
                parameter.requires_grad_(False)
        if keywords and self._watch and not self._watch.is_ignoring:
            self._watch.read_mask(keywords, id(module) in self._outermost)

    def lift(self) -> None:
        """Remove the hooks, until the modules are next called."""
        self._handles.close()
        self._met.clear()

    def _thaw(self) -> None:
        with uninterrupted():
            while self._frozen:
                self._frozen.popitem()[1].requires_grad_()

    def _hook_layers(self, root: nn.Module) -> None:
        layers = [x for x in find_layers(root, self._trained) if id(x.module) not in self._met]
        self.layers |= {layer.key: layer for layer in layers if layer.is_trained}
        self._met.update(map(id, root.modules()))
        hold = self._handles.enter_context
        for layer in layers:
            hold(layer.module.register_forward_hook(partial(self._after, layer)))
        for stack in {id(layer.stack): layer.stack for layer in layers if layer.stack}.values():
            for block in stack:
                hold(block.register_forward_hook(self._after_block))
                hold(block.register_forward_pre_hook(_without_graph))

    def _after(self, layer: Layer, module: nn.Module, inputs: Any, output: Any) -> Tensor | None:
        if not self._watch or self._watch.is_ignoring:
            return None
        if not is_call_of(layer, inputs, output) or (layer.down and module.disable_adapters):
            return None
        with without_autocast(output):
            return self._watch.at_layer(layer, inputs[0], output)

    def _after_block(self, block: nn.Module, inputs: Any, output: Any) -> Any:
        if not self._watch or self._watch.is_ignoring:
            return None
        self._watch.at_block(block, output)
        if block not in self.stack[-1:]:
            return None
        replaced = self._watch.at_last_block(hidden_of(output, self.streams_axis))
        return None if replaced is None else with_hidden(output, replaced, self.streams_axis)


def _without_graph(block: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """For gradient checkpointing, transformers has the embeddings' output start a graph."""
    return tuple(x.detach() if isinstance(x, Tensor) and x.requires_grad else x for x in inputs)
