"""What one of our methods does today, in a few characters, so that an outdated curve shows.

It covers the constants of the method and a short run on a small network. So it follows
changes of behaviour, and not those of names or comments.
"""

import hashlib
import warnings
from collections.abc import Iterable
from functools import cache
from types import ModuleType, SimpleNamespace
from typing import Any

import torch
from methods import METHODS, Method
from torch import Tensor, nn
from torch.nn import functional

from zo_precond.device_check.problem import Problem
from zo_precond.optim import rows

_STEPS = 40
_STEPS_ON_ROWS = 10


class _Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(24, 32), nn.Tanh(), nn.Linear(32, 24)) for _ in range(2)
        )

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for block in self.blocks:
            x = x + block(x)
        return x.mean(1)[:, :3]


@cache
def fingerprint(name: str) -> str | None:
    """None for a baseline, whose rule is fixed by its paper."""
    method = METHODS[name]
    if method.rate_over_mezo or method.variant_of:
        return None
    with torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(0)
        optimizer, loss, parts = (_on_rows if method.by_row else _on_weights)(method)
    constants = sorted(repr(getattr(part, n)) for part in parts for n in dir(part) if n.isupper())
    record = f"{loss:.3f} {optimizer.forward_passes} {constants}"
    return hashlib.sha256(record.encode()).hexdigest()[:8]


def _on_rows(method: Method) -> tuple[Any, Tensor, Iterable[Any]]:
    """A language model, so that the head's error and copies of tokens take part."""
    problem = Problem(torch.device("cpu"), torch.float64, width=16, layers=2, tokens=6)
    optimizer = method.build(list(problem.model.parameters()), None, 0)
    for _ in range(_STEPS_ON_ROWS):
        loss = optimizer.step(problem.losses)
    modules = [module for module in vars(rows).values() if isinstance(module, ModuleType)]
    numbers = [{k: v for k, v in vars(m).items() if isinstance(v, int | float)} for m in modules]
    return optimizer, loss, [SimpleNamespace(**own) for own in numbers]


def _on_weights(method: Method) -> tuple[Any, Tensor, Iterable[Any]]:
    model = _Network().double()
    optimizer = method.build(list(model.parameters()), None, 0)
    for x in torch.randn(_STEPS, 16, 4, 24, dtype=torch.float64):
        labels = x.mean(1)[:, 3:6].argmax(1)
        loss = optimizer.step(lambda x=x, y=labels: functional.cross_entropy(model(x), y))
    return optimizer, loss, optimizer._last_step()._method
