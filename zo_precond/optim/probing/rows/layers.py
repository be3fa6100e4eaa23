"""A model's linear layers, and which of them are worth probing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from zo_precond.optim.engine.shards import reshard
from zo_precond.optim.engine.weights import Weight


@dataclass
class Layer:
    """y = W·x + b. `weight` and `bias` are None where they are frozen."""

    module: nn.Module
    weight: Weight | None
    bias: Weight | None
    inputs: int
    outputs: int
    stores_transposed: bool
    """Whether W is stored as [inputs, outputs], as in GPT-2's `Conv1D`."""
    parent: int
    block: int | None
    """The id of the outermost member of a `ModuleList` that holds it, such as a decoder layer."""

    @property
    def indices(self) -> tuple[int, int]:
        """Those of its trained weight and bias among the optimizer's parameters, or −1."""
        weight, bias = (-1 if part is None else part.index for part in (self.weight, self.bias))
        return weight, bias

    @property
    def is_bottleneck(self) -> bool:
        """Whether it narrows its input for another layer of its block, as LoRA's A does."""
        return self.block is not None and 12 * self.outputs <= self.inputs

    @property
    def is_trained(self) -> bool:
        return self.indices != (-1, -1)


@dataclass
class Calls:
    """What one pass showed of a layer."""

    layer: Layer
    shapes: list[tuple[int, int]] = field(default_factory=list)
    """The sequences and the positions of each call."""
    shares_input: bool = False
    """Whether the layer before it read the same tensor, as attention's key and value do."""
    log_sum: Any = 0.0
    """Of the magnitudes of its outputs, with their `count`."""
    count: Any = 0.0


def find_layers(root: nn.Module, trained: Mapping[int, Weight]) -> list[Layer]:
    """The linear layers in `root`. `trained` has the optimizer's weights by their parameters' ids.

    A language-modelling head is left out: its last layer is as wide as the vocabulary, and is often
    the embedding itself.
    """
    modules = list(root.modules())
    for module in modules:
        reshard(module)
    # The vocabulary's table comes first or is the longest. BERT's of two token types is neither,
    # and has the shape of a head over two classes.
    shapes = [module.weight.shape for module in modules if isinstance(module, nn.Embedding)]
    tables = {shapes[0], max(shapes)} if shapes else set()
    layers = []

    def visit(module: Any, parent: nn.Module | None, block: int | None) -> None:
        transposed = type(module).__name__ == "Conv1D" and hasattr(module, "nf")
        if transposed or isinstance(module, nn.Linear):
            sizes = (
                (module.nx, module.nf) if transposed else (module.in_features, module.out_features)
            )
            weight, bias = (trained.get(id(module._parameters.get(n))) for n in ("weight", "bias"))
            around = None if block == id(module) else block  # A list of bare layers has no blocks.
            layers.append(Layer(module, weight, bias, *sizes, transposed, id(parent), around))
        for child in module.children():
            starts_block = block is None and isinstance(module, nn.ModuleList)
            visit(child, module, id(child) if starts_block else block)

    visit(root, None, None)
    in_blocks = [layer for layer in layers if layer.block is not None]
    others = [layer for layer in layers if layer.block is None]
    kept = [layer for layer in others if (layer.outputs, layer.inputs) not in tables]
    # Beside blocks, whatever else a language model has belongs to its head or its embedding.
    return in_blocks if in_blocks and len(kept) < len(others) else in_blocks + kept


def worth_probing(called: Sequence[Calls]) -> list[Calls]:
    """Of the layers in a repeated block, those that write into the residual stream; and all others.

    The writers are the last products of their parent modules, such as attention's output. One noise
    vector serves them all, as they add to the same stream, and the other layers would add more
    noise than signal. Where a block is partly frozen, the user has chosen already.
    """
    last_in_parent = {calls.layer.parent: calls for calls in called}
    stream_width = {calls.layer.block: calls.layer.outputs for calls in called}
    chosen_by_user = {calls.layer.block for calls in called if calls.layer.weight is None}

    def writes(calls: Calls) -> bool:
        layer = calls.layer
        is_last = last_in_parent[layer.parent] is calls and not calls.shares_input
        return is_last and layer.outputs == stream_width[layer.block]

    return [
        calls
        for calls in called
        if calls.layer.is_trained
        and (calls.layer.block is None or calls.layer.block in chosen_by_user or writes(calls))
    ]


def is_call_of(layer: Layer, inputs: Any, output: Any) -> bool:
    """Whether a call has the plain tensors that y = W·x + b would."""
    tensors = (*inputs[:1], output)
    if len(tensors) < 2 or not all(
        type(t) in (Tensor, nn.Parameter) and not t.is_nested for t in tensors
    ):
        return False
    shape = inputs[0].shape
    return (
        shape[-1] == layer.inputs
        and output.shape == (*shape[:-1], layer.outputs)
        and output.numel() > 0
    )
