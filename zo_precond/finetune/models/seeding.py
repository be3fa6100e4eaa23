"""New weights that depend on the seed alone, whichever device holds them."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_HOST_OR_NOWHERE = ("cpu", "meta")


@contextmanager
def seeded(seed: int, *, on_host: bool) -> Iterator[None]:
    """Draw from `seed`, and leave the user's streams alone. `on_host`: no device is involved."""
    with torch.random.fork_rng(devices=[]), nullcontext() if on_host else _DrawOnHost():
        torch.default_generator.manual_seed(seed)
        yield


class _DrawOnHost(TorchDispatchMode):
    """Seeding a device's own generator would not do: each kind gives other numbers."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded in func.tags:
            device = kwargs.get("device")
            is_in_place = func.overloadpacket.__name__.endswith("_")
            if is_in_place and args[0].device.type not in _HOST_OR_NOWHERE:
                drawn = func(torch.empty_like(args[0], device="cpu"), *args[1:], **kwargs)
                return args[0].copy_(drawn)
            if device is not None and device.type not in _HOST_OR_NOWHERE:
                return func(*args, **kwargs | {"device": torch.device("cpu")}).to(device)
        return func(*args, **kwargs)
