"""A copy goes to its token's experts. A change of experts is a jump, which would swamp a probe."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from zo_precond.optim.engine.patching import forward_replaced


class HeldRouting(TorchFunctionMode):
    """It notes and replays each `topk` in some blocks, for sequences of this `length`."""

    def __init__(self, blocks: Sequence[nn.Module], length: int) -> None:
        self._blocks, self._length = blocks, length
        self._choices: list[Tensor] = []
        self._at: Tensor | None = None

    @contextmanager
    def running(self, at: Tensor | None = None) -> Iterator[None]:
        """For the tokens' own call, or for copies of the tokens `at` [sequences, copies]."""
        self._at, self._replayed = at, iter(self._choices)
        with ExitStack() as stack:
            for block in self._blocks:
                stack.enter_context(forward_replaced(block, self._watched(block.forward)))
            yield

    def __torch_function__(self, func: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if func not in (torch.topk, Tensor.topk):
            return result
        if self._at is None:
            self._choices.append(result.indices)
            return result
        at = self._at.to(result.indices.device)[..., None]
        own = next(self._replayed).reshape(len(at), self._length, -1).take_along_dim(at, 1)
        own = own.view_as(result.indices)
        return type(result)((args[0].gather(-1, own), own))

    def _watched(self, forward: Callable[..., Any]) -> Callable[..., Any]:
        def watched(*given: Any, **keywords: Any) -> Any:
            with self:
                return forward(*given, **keywords)

        return watched
