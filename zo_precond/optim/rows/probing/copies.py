"""Probes that are copies of a causal model's tokens.

A copy sees the clean keys before it and itself, so probes cannot disturb each other, and one call
runs them all. It starts at the lowest trained block, from what its token had there.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from zo_precond.optim.engine.patching import forward_replaced
from zo_precond.optim.rows import tokens
from zo_precond.optim.rows.probing.errors import Choice
from zo_precond.optim.rows.probing.interface import Copier, unprobed
from zo_precond.optim.rows.probing.layers import Layer
from zo_precond.optim.rows.probing.passes import RowPasses
from zo_precond.optim.rows.probing.site import Noise, Site, features
from zo_precond.optim.rows.probing.stream import hidden_of, with_hidden
from zo_precond.optim.rows.probing.watch import Perturbing

# A copy with no noise that differs from its token by this many roundings does not work.
_ROUNDINGS = 12


class Original:
    """The call whose tokens are copied. It notes what went into the trained blocks, and out."""

    def __init__(self, rows: RowPasses, copier: Copier) -> None:
        self.rows, self.copier = rows, copier
        self.positions: Tensor | None = None
        self.blocks, self.first = rows.hooks.stack, rows.memory.first_block
        self.outputs: dict[int, Any] = {}

    @contextmanager
    def running(self) -> Iterator[bool]:
        """A compiled model runs its graph first, with no hook. The call then runs only its head."""
        model, passes = self.copier.model, self.rows.passes
        is_compiled = "_orig_mod" in model._modules or model._compiled_call_impl is not None
        with ExitStack() as stack:
            for depth in {self.first - 1, len(self.blocks) - 1} - {-1}:
                noting = _noting(self.blocks[depth].forward, self.outputs, depth)
                stack.enter_context(forward_replaced(self.blocks[depth], noting))
            if is_compiled:
                self.rows.hooks.lift()
                with passes.unobserved(model), torch.no_grad():
                    self.copier.fill()
                stack.enter_context(_returning(self.blocks, self.outputs[len(self.blocks) - 1]))
            yield is_compiled

    def output(self, depth: int, at: Tensor) -> Tensor:
        hidden = hidden_of(self.outputs[depth], self.rows.memory.streams_axis)
        return hidden.take_along_dim(at.to(hidden.device)[..., None], 1)

    def copy(self, at: Tensor, change: Callable[[Layer, Tensor, Tensor], None]) -> Tensor:
        """The last block's output for a copy of each token `at`, with `change` at each layer."""
        watch, below = Perturbing(change), self.first - 1
        start = self._as_output(below, self.output(below, at)) if self.first else None
        with _returning(self.blocks[: self.first], start), self.rows.hooks.watching(watch):
            self.copier.run(at, self.positions)
        return watch.last_output

    def second_differences(self, at: Tensor, hidden: Tensor) -> Tensor:
        """Run the head alone, on `hidden` [sequences, copies, 3, width]."""
        output = self._as_output(len(self.blocks) - 1, hidden.flatten(1, 2))
        with _returning(self.blocks, output), unprobed():
            return self.copier.second_differences(at.repeat_interleave(3, 1), self.positions)

    def _as_output(self, depth: int, hidden: Tensor) -> Any:
        return with_hidden(self.outputs[depth], hidden, self.rows.memory.streams_axis)

    def copies_work(self) -> bool:
        """Try a copy of each sequence's last token, with no noise, and warn if it differs."""
        live = self.copier.live
        at = (live * torch.arange(live.shape[1], device=live.device)).amax(1, keepdim=True)
        try:
            token = self.output(len(self.blocks) - 1, at).float()
            gap = (self.copy(at, lambda *_: None) - token)[live.any(1)].norm() / token.norm()
            if not gap > max(1e-3, _ROUNDINGS * self.rows.memory.precision):
                return True
            cause = f"they differ from their tokens by {gap:.1%}"
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            if "memory" in str(error):
                raise
            cause = f"{type(error).__name__}: {error}"
        warnings.warn(
            f"Copies of tokens do not work in this model ({cause}). It is probed by whole passes "
            "instead, which learn more slowly.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False


class Copies(Site):
    """Attributes:
    count, calls: The copies in a round, and the rounds that have been run.
    """

    def __init__(self, original: Original, choice: Choice) -> None:
        self._original, copier, self.calls = original, original.copier, 0
        counts = [tokens.copies_for(n, original.rows.cost_of_copies) for n in choice.lengths]
        self.count, width = sum(counts), max(3, *counts)
        sizes = choice.errors.norm(dim=2).nan_to_num(1.0, 1.0).clamp(min=1e-30) * choice.weights
        owners = tokens.share_out(sizes, choice.slots.new_tensor(counts), width)
        self._at = choice.positions.gather(1, owners.clamp(min=0))
        # A row's noise goes by its tokens.
        places = copier.live.cumsum(1) * 2_654_435_761 % 1_000_003 * copier.live
        names = ((copier.ids + 1) * places).sum(1, True).to(owners.device) % 2**31
        copies = torch.arange(width, device=owners.device)
        lines = names * tokens.MOST_COPIES + copies
        super().__init__(choice.errors, choice.slots, owners, lines, original.rows.width)
        # A kept token's x is read from its first copy.
        slots = torch.arange(sizes.shape[1], device=owners.device)
        before = ((owners[:, None] < slots[:, None]) & (owners[:, None] >= 0)).sum(2)
        starts = width * torch.arange(len(owners), device=owners.device)[:, None]
        self._firsts = (starts + before).flatten()[choice.slots]
        self._clean = original.output(len(original.blocks) - 1, self._at)

    def changes(self, noises: Iterable[Noise]) -> Iterator[tuple[Noise, Tensor]]:
        for noise in noises:
            yield noise, self._outputs(noise, reads=True).to(self.errors).sub_(self._clean)

    def second_differences(self, noise: Noise) -> Tensor:
        """On the cross-entropy against the model's own odds, whose Hessian is Gauss–Newton's."""
        sides = self._clean, self._outputs(noise), self._outputs(noise.opposite())
        # In three parts, so that the head meets no more positions than a call of copies has.
        parts = (table.tensor_split(3, 1) for table in (self._at, torch.stack(sides, 2)))
        found = map(self._original.second_differences, *parts)
        return torch.cat([part.view(len(self._at), -1) for part in found], 1).to(self.errors)

    def _outputs(self, noise: Noise, reads: bool = False) -> Tensor:
        def perturb(layer: Layer, x: Tensor, y: Tensor) -> None:
            if layer.key in noise.sizes and y.numel() == noise.z.numel():
                self._original.rows.called.add(layer.key)
                if reads and layer.key not in self.inputs:
                    lines = x.flatten(0, -2).index_select(0, self._firsts.to(x.device))
                    self.inputs[layer.key] = features(layer, lines)
                y.add_(noise.at(layer.key).to(y.device).view_as(y), alpha=noise.sizes[layer.key])

        self.calls += 1
        return self._original.copy(self._at, perturb)


def _noting(forward: Callable[..., Any], outputs: dict[int, Any], depth: int) -> Callable[..., Any]:
    # A function, since torch would compile the model anew for each new `partial`.
    def noting(*given: Any, **keywords: Any) -> Any:
        outputs[depth] = forward(*given, **keywords)
        return outputs[depth]

    return noting


@contextmanager
def _returning(blocks: Sequence[nn.Module], output: Any) -> Iterator[None]:
    """These blocks compute nothing, and give `output`."""
    with ExitStack() as stack:
        for block in blocks:
            stack.enter_context(forward_replaced(block, lambda *_, **__: output))
        yield
