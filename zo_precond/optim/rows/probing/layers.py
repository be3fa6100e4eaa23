"""A model's linear layers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from zo_precond.optim.engine.shards import reshard
from zo_precond.optim.engine.weights import Weight

_Place = tuple[str, int, tuple[nn.Module, ...], int]


@dataclass
class Layer:
    """y = W·x + b. `weight` and `bias` are None where they are frozen.

    A LoRA adapter and the layer under it are one layer, whose W is `scaling`·`weight`·`down`.
    """

    module: nn.Module
    name: str
    parent: int
    stack: tuple[nn.Module, ...]
    """The outermost repeated blocks that hold it, such as a decoder's layers, if any do."""
    depth: int
    """The number of its own block among those."""
    weight: Weight | None
    bias: Weight | None
    inputs: int
    outputs: int
    stores_transposed: bool
    """Whether W is stored as [inputs, outputs], as in GPT-2's `Conv1D`."""
    down: Weight | None = None
    scaling: float = 1.0

    @property
    def block(self) -> nn.Module | None:
        return self.stack[self.depth] if self.stack else None

    @property
    def tensors(self) -> list[int]:
        """The indices of what is trained in it, among the optimizer's parameters."""
        return [part.index for part in (self.weight, self.bias, self.down) if part is not None]

    @property
    def key(self) -> int:
        """What the layer is known by from step to step, or −1 if it is frozen."""
        return min(self.tensors, default=-1)

    @property
    def is_trained(self) -> bool:
        return self.key >= 0


def find_layers(root: nn.Module, trained: Mapping[int, Weight]) -> list[Layer]:
    """The linear layers in `root`. `trained` has the optimizer's weights by their parameters' ids.

    A language-modelling head is left out: its last layer is as wide as the vocabulary, and is often
    the embedding itself.
    """
    modules = list(root.modules())
    for module in modules:
        reshard(module)
    layers = list(_layers_in(root, trained, ("", 0, (), 0)))
    in_head = _language_head(modules, layers)
    return [layer for layer in layers if id(layer.module) not in in_head]


def _layers_in(module: Any, trained: Mapping[int, Weight], place: _Place) -> Iterator[Layer]:
    name, parent, stack, depth = place
    is_block = bool(stack) and stack[depth] is module  # A list of bare layers has no blocks.
    if layer := _as_layer(module, trained, (name, parent, (), 0) if is_block else place):
        yield layer
        return
    children = tuple(module.children())
    starts_stack = not stack and _is_stack(module, children)
    for number, (own, child) in enumerate(module.named_children()):
        stack, depth = (children, number) if starts_stack else (stack, depth)
        place = f"{name}.{own}".lstrip("."), id(module), stack, depth
        yield from _layers_in(child, trained, place)


def _is_stack(module: nn.Module, children: Sequence[nn.Module]) -> bool:
    if isinstance(module, nn.Sequential):
        return len(children) > 1 and len(set(map(type, children))) == 1
    return isinstance(module, nn.ModuleList)


def _as_layer(module: Any, trained: Mapping[int, Weight], place: _Place) -> Layer | None:
    def own(holder: nn.Module, name: str) -> Weight | None:
        return trained.get(id(holder._parameters.get(name)))

    if isinstance(module._modules.get("lora_A"), nn.ModuleDict):
        for name in filter(module.lora_A.__contains__, module.active_adapters):
            a, b = module.lora_A[name], module.lora_B[name]
            if isinstance(a, nn.Linear) and (down := own(a, "weight")) and (up := own(b, "weight")):
                bias, sizes = own(module.base_layer, "bias"), (a.in_features, b.out_features)
                return Layer(module, *place, up, bias, *sizes, False, down, module.scaling[name])
    transposed = type(module).__name__ == "Conv1D" and hasattr(module, "nf")
    if not (transposed or isinstance(module, nn.Linear) or _is_packed_linear(module)):
        return None
    sizes = (module.nx, module.nf) if transposed else (module.in_features, module.out_features)
    return Layer(module, *place, own(module, "weight"), own(module, "bias"), *sizes, transposed)


def _is_packed_linear(module: Any) -> bool:
    """Some quantised layers are of a class of their own, and can only be given an adapter."""
    has_sizes = {"in_features", "out_features"} <= vars(module).keys()
    return has_sizes and not any(True for _ in module.parameters())


def _language_head(modules: Sequence[nn.Module], layers: Sequence[Layer]) -> set[int]:
    """The ids of each layer over the vocabulary, and of those that lead up to it in its model."""
    # The vocabulary's table comes first or is the longest, and has more rows than columns.
    embeddings = [module for module in modules if isinstance(module, nn.Embedding)]
    shapes = [embedding.weight.shape for embedding in embeddings]
    tables = {shape for shape in shapes[:1] + sorted(shapes)[-1:] if shape[0] > shape[1]}
    adapters = [m for lora in modules if "lora_A" in lora._modules for m in lora.modules()]
    head: set[int] = set()
    for end, last in enumerate(layers):
        is_tied = any(last.module._parameters.get("weight") is e.weight for e in embeddings)
        if last.block is None and (is_tied or (last.outputs, last.inputs) in tables):
            # The language model is the innermost module with both this layer and an embedding.
            parts = (set(module.modules()) for module in reversed(modules) if module._modules)
            model = next(
                own for own in parts if last.module in own and own.intersection(embeddings)
            )
            later = (layer.module for layer in layers[end + 1 :] if layer.block is None)
            if not is_tied and not last.down and model.intersection(later) - set(adapters):
                continue  # A hidden layer that happens to be as wide as the table is long.
            earlier = [layer for layer in layers[:end] if layer.module in model]
            head.add(id(last.module))
            if any(layer.block is not None for layer in earlier):
                head.update(id(layer.module) for layer in earlier if layer.block is None)
    return head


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
