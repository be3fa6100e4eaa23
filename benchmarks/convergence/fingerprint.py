"""What one of our methods does today, in a few characters, so that an outdated curve shows.

It covers the constants of the method's classes and a short run on a small network. So it follows
changes of behaviour, and not those of names or comments.
"""

import hashlib
import warnings
from functools import cache

import torch
from methods import METHODS
from torch import nn
from torch.nn import functional

from zo_precond.optim.engine.weights import locate

_STEPS = 40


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
        model = _Network().double()
        optimizer = method.build(list(model.parameters()), None, 0)
        reduction = "none" if method.by_row else "mean"
        for x in torch.randn(_STEPS, 16, 4, 24, dtype=torch.float64):
            labels = x.mean(1)[:, 3:6].argmax(1)
            loss = optimizer.step(
                lambda x=x, y=labels: functional.cross_entropy(model(x), y, reduction=reduction)
            )
    parts = optimizer._method(locate(list(model.parameters())), optimizer._stored())
    constants = sorted(repr(getattr(part, n)) for part in parts for n in dir(part) if n.isupper())
    record = f"{loss:.3f} {optimizer.forward_passes} {constants}"
    return hashlib.sha256(record.encode()).hexdigest()[:8]
