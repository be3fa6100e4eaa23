"""Replacing a module's method for a while."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch


@contextlib.contextmanager
def method_replaced(
    module: torch.nn.Module, name: str, method: Callable[..., Any]
) -> Iterator[None]:
    previous = vars(module).get(name)
    setattr(module, name, method)
    try:
        yield
    finally:
        delattr(module, name)
        if previous is not None:
            setattr(module, name, previous)


def forward_replaced(
    module: torch.nn.Module, forward: Callable[..., Any]
) -> contextlib.AbstractContextManager[None]:
    """The module's hooks still run, so that sharded weights are gathered as usual."""
    return method_replaced(module, "forward", forward)
