"""The residual stream, and which layers write into it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from zo_precond.optim.rows.probing.layers import Layer


@dataclass(eq=False)
class Calls:
    """What one pass showed of a layer."""

    layer: Layer
    shapes: list[tuple[int, int]] = field(default_factory=list)
    """The sequences and the positions of each call."""
    writes: bool = False
    """Whether its output, as wide as its block's, has reached that through no other layer."""
    last: int = 0
    """The place of its last call among those of all layers."""
    log_sum: Any = 0.0
    """Of the magnitudes of its outputs, with their `count`."""
    count: Any = 0.0


class CallRecord(TorchFunctionMode):
    """While it is entered, it follows each layer's output through all that is computed from it.

    Attributes:
        called: By their modules, in the order of their first calls.
        axes: For a block that passes on several streams, the axis that they lie along.
    """

    def __init__(self) -> None:
        self.called: dict[nn.Module, Calls] = {}
        self.axes: dict[nn.Module, int] = {}
        self._count = 0
        self._sources = WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if sources := {s for x in _tensors([args, kwargs]) for s in self._sources.get(x, ())}:
            # An assignment to some elements returns nothing.
            for tensor in _tensors(args[:1] if result is None else result):
                self._sources[tensor] = sources
        return result

    def note(self, layer: Layer, y: Tensor) -> Calls:
        calls = self.called.setdefault(layer.module, Calls(layer))
        self._sources[y], self._count = {(calls, y.shape)}, self._count + 1
        calls.last = self._count
        return calls

    def note_block(self, block: nn.Module, _inputs: Any, output: Any) -> None:
        """A forward hook."""
        for hidden in _tensors(output)[:1]:
            for calls, shape in self._sources.pop(hidden, ()):
                if calls.layer.block is block and shape[-1:] == hidden.shape[-1:]:
                    calls.writes = True
                    if hidden.dim() == 4 and len(shape) == 3:
                        self.axes[block] = 0 if shape == hidden.shape[1:] else 2


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def final_writers(called: Sequence[Calls]) -> list[Calls]:
    """Those of the stack that runs last, and so feeds the head. One δ serves them all."""
    found = [calls for calls in called if calls.writes]
    final = max(found, key=lambda calls: calls.last, default=None)
    own = [calls for calls in found if final and calls.layer.stack is final.layer.stack]
    return [calls for calls in own if calls.shapes == own[0].shapes]  # An expert sees fewer tokens.


def above_lowest_quarter(called: Sequence[Calls]) -> list[Calls]:
    """Training the lowest blocks on the stream's error is worse at best, and may diverge."""
    return [calls for calls in called if calls.layer.depth >= len(calls.layer.stack) // 4]


def worth_probing(called: Sequence[Calls]) -> list[Calls]:
    """In a block, layers beside the writers add more noise than signal, unless they were chosen."""
    written = {calls.layer.block for calls in called if calls.writes}
    written -= {calls.layer.block for calls in called if calls.layer.weight is None}
    return [c for c in called if c.layer.is_trained and (c.writes or c.layer.block not in written)]


def hidden_of(output: Any, axis: int | None) -> Tensor:
    """A block returns the stream, or a tuple that begins with it. Several are laid side by side."""
    hidden = output if isinstance(output, Tensor) else output[0]
    return hidden if axis is None else hidden.movedim(axis, 2).flatten(2)


def with_hidden(output: Any, hidden: Tensor, axis: int | None) -> Any:
    if axis is not None:
        hidden = hidden.unflatten(2, (-1, hidden_of(output, None).shape[3])).movedim(2, axis)
    return hidden if isinstance(output, Tensor) else (hidden, *output[1:])
