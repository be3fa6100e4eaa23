"""Rewinding the global random streams, so that every evaluation of a loss sees the same ones."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import torch


class RandomStreams:
    """The global random streams of torch, Python and NumPy, as they stand now."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._torch = torch.get_rng_state()
        self._devices = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in devices
            if device.type != "cpu"
        }
        self._python = random.getstate()
        self._numpy = np.random.get_state(legacy=False)

    def restore(self) -> None:
        torch.set_rng_state(self._torch)
        for device, state in self._devices.items():
            torch.get_device_module(device).set_rng_state(state, device)
        random.setstate(self._python)
        np.random.set_state(self._numpy)


@contextmanager
def keep_random_state() -> Iterator[None]:
    """Put back the streams of the host and of every accelerator in use on the way out."""
    # Asking an unused GPU for its state would start it up.
    idle = torch.cuda.is_available() and not torch.cuda.is_initialized()
    kind = None if idle else torch.accelerator.current_accelerator(check_available=True)
    count = torch.accelerator.device_count()
    streams = RandomStreams([torch.device(kind.type, n) for n in range(count)] if kind else [])
    try:
        yield
    finally:
        streams.restore()
