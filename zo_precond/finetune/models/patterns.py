"""Choosing the parameters to train by name."""

from fnmatch import fnmatchcase

import torch

from zo_precond.settings.errors import UserError


def train_only(model: torch.nn.Module, patterns: list[str]) -> None:
    """Freeze whatever matches no pattern. With no patterns, change nothing."""
    if not patterns:
        return
    # A tied weight answers to each of its names.
    named = [(n, p) for n, p in model.named_parameters(remove_duplicate=False) if p.requires_grad]
    chosen: set[int] = set()
    for pattern in patterns:
        matches = {id(parameter) for name, parameter in named if fnmatchcase(name, pattern)}
        if not matches:
            raise UserError(_no_match(pattern, [name for name, _ in named]))
        chosen |= matches
    for _, parameter in named:
        parameter.requires_grad_(id(parameter) in chosen)


def _no_match(pattern: str, names: list[str]) -> str:
    problem = f"model.trainable: {pattern!r} matches no parameter that can be trained."
    wider = f"*{pattern.strip('*')}*"
    if any(fnmatchcase(name, wider) for name in names):
        return f"{problem} A pattern must match a whole name. Did you mean {wider!r}?"
    return f"{problem} Names look like {', '.join(names[:: max(1, len(names) // 4)][:5])}."
