"""A hybrid's recurrent and convolving mixers, whose output a copy holds as its token had it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn

from zo_precond.optim.engine.patching import forward_replaced


class HeldMixers:
    """A mixer is the part of such a block that is given the cache.

    What is held is the input of its last layer, which a copy then calls, so that it is probed.
    """

    def __init__(self, blocks: Sequence[nn.Module], copied: Sequence[nn.Module]) -> None:
        self._is_copied = {part: block in copied for block in blocks for part in block.children()}
        self._held: dict[nn.Module, tuple[nn.Module, Tensor, Any] | None] = {}

    @contextmanager
    def noting(self) -> Iterator[None]:
        with ExitStack() as stack:
            for part in self._is_copied:
                stack.enter_context(forward_replaced(part, self._noting(part, part.forward)))
            yield

    @contextmanager
    def holding(self, at: Tensor) -> Iterator[None]:
        """`at` [sequences, copies] has the token of each copy."""
        with ExitStack() as stack:
            for mixer, held in self._held.items():
                if held is None:
                    raise ValueError(f"{type(mixer).__name__} does not end in a layer")
                stack.enter_context(forward_replaced(mixer, _replaying(at, *held)))
            yield

    def _noting(self, part: nn.Module, forward: Callable[..., Any]) -> Callable[..., Any]:
        from transformers import Cache

        def noting(*given: Any, **keywords: Any) -> Any:
            if not any(isinstance(value, Cache) for value in (*given, *keywords.values())):
                return forward(*given, **keywords)
            given = tuple(None if isinstance(value, Cache) else value for value in given)
            keywords = {k: None if isinstance(v, Cache) else v for k, v in keywords.items()}
            last: dict[str, Any] = {}
            with ExitStack() as hooks:
                for layer in part.children():
                    hooks.enter_context(
                        layer.register_forward_hook(lambda m, x, y: last.update(layer=m, x=x, y=y))
                    )
                output = forward(*given, **keywords)
            y, rest = (output, None) if isinstance(output, Tensor) else (output[0], output[1:])
            if self._is_copied[part]:
                is_last = last.get("y") is y
                self._held[part] = (last["layer"], last["x"][0], rest) if is_last else None
            return output

        return noting


def _replaying(at: Tensor, layer: nn.Module, x: Tensor, rest: Any) -> Callable[..., Any]:
    def replaying(*_: Any, **__: Any) -> Any:
        y = layer(x.take_along_dim(at.to(x.device)[..., None], 1))
        return y if rest is None else (y, *rest)

    return replaying
