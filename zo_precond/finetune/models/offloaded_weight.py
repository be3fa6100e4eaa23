"""A weight that is kept elsewhere, and fetched for each use."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only


@dataclass
class Store:
    """Where a weight's values are. Its aliases, such as `weight.data`, share one."""

    fetch: Callable[[], Tensor]

    def hold(self, values: Tensor) -> None:
        self.fetch = lambda: values


class OffloadedWeight(Tensor):
    """Has the weight's shape, type and device, and no memory. Any operation gets its true values.

    accelerate leaves a meta tensor in this place. peft would put an adapter on that device, and a
    hash, or a module that reads another's weight, would find no values.
    """

    store: Store
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, like: Tensor, device: torch.device, store: Store) -> Self:
        weight = Tensor._make_wrapper_subclass(cls, like.shape, dtype=like.dtype, device=device)
        weight.store = store
        return weight

    def fetch(self) -> Tensor:
        return self.store.fetch().detach().to(self.device, self.dtype).contiguous()

    def as_parameter(self) -> nn.Parameter:
        return nn.Parameter(self.fetch(), self.requires_grad)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        first = args[0]
        if func is torch.ops.aten.detach.default:  # As `state_dict` does to all weights at once.
            return cls(first, first.device, first.store)
        # What is written, as by an adapter that brings its own embeddings, stays in memory.
        if is_written := func.overloadpacket.__name__.endswith("_") and isinstance(first, cls):
            first.store.hold(first.fetch().clone())
        args, kwargs = tree_map_only(cls, cls.fetch, (args, kwargs or {}))
        result = func(*args, **kwargs)
        return first if is_written else result

    @property
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, values: Tensor) -> None:
        if (values.shape, values.dtype, values.device) != (self.shape, self.dtype, self.device):
            raise RuntimeError("An offloaded weight cannot change its shape, type or device.")
        if getattr(values, "store", None) is not self.store:
            self.store.hold(values)

    def __deepcopy__(self, memo: dict[int, Any]) -> nn.Parameter:
        """peft copies a layer in order to train it."""
        return nn.Parameter(self.fetch().clone(), self.requires_grad)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"OffloadedWeight({list(self.shape)}, {self.dtype}, {self.device})"
