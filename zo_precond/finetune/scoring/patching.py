"""Sparing a model work that it would repeat."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from zo_precond.optim.engine.patching import forward_replaced


def encoding_once(
    encoder: torch.nn.Module, firsts: Tensor, owners: Tensor
) -> contextlib.AbstractContextManager[None]:
    """Run the encoder on the sequences `firsts`, and give sequence i the output of `owners[i]`."""
    forward = encoder.forward

    def shared(*args: Any, **kwargs: Any) -> Any:
        if args or kwargs.get("input_ids") is None:
            return forward(*args, **kwargs)
        for name in ("input_ids", "attention_mask"):
            kwargs[name] = kwargs[name][firsts]
        output = forward(**kwargs)
        output.last_hidden_state = output.last_hidden_state[owners]
        return output

    return forward_replaced(encoder, shared)


def with_contiguous_input(head: torch.nn.Module | None) -> contextlib.AbstractContextManager[Any]:
    """Given a slice of the last positions, a frozen half-precision head is copied for each row."""
    if head is None:
        return contextlib.nullcontext()
    return head.register_forward_pre_hook(lambda _, given: (given[0].contiguous(), *given[1:]))
