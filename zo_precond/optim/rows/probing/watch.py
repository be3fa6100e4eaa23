"""Following one pass: which loss each position of a layer's activations belongs to."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from zo_precond.optim.rows.probing.interface import Listener, Owners, RowLayout
from zo_precond.optim.rows.probing.layers import Layer


class Watch(Listener):
    """A subclass looks at the layers' calls, or changes their outputs.

    A caller that knows its layout announces it. Otherwise sequences are numbered as each layer
    meets them, and padding is read from the attention mask that the model is given.

    Args:
        shift: None for a loss a row. For a loss a token, how many last positions have none.

    Attributes:
        layouts: Each that has been announced, with the number of its first loss.
        met: For each layer, the losses that its calls so far account for.
        positions: The `position_ids` that the model's modules were last given.
    """

    def __init__(self, shift: int | None = None, has_graph: bool = False) -> None:
        super().__init__(has_graph)
        self.shift, self.first = shift, 0
        self.layouts: list[tuple[RowLayout, int]] = []
        self.layout: RowLayout | None = None
        self.met: dict[int, int] = {}
        self.positions: Tensor | None = None
        self._results: list[tuple[Tensor, Tensor]] = []
        self._in_encoder: set[int] = set()
        self._masks: list[Tensor] = []
        self._known: dict[tuple[Any, ...], Owners] = {}
        self._last_shape = (0, 0)

    def at_layer(self, layer: Layer, x: Tensor, y: Tensor) -> Tensor | None:
        """May return another output for the layer, as may `at_last_block`."""
        return None

    def at_block(self, block: nn.Module, output: Any) -> None:
        pass

    def at_last_block(self, y: Tensor) -> Tensor | None:
        return None

    def at_end(self, result: Any) -> None:
        """Is given what the closure returns, while that still has its graph."""

    def announce(self, layout: RowLayout) -> None:
        self.layout, self.first = layout, self.announced or 0
        self.layouts.append((layout, self.first))
        self.positions, self._known = None, {}
        self._in_encoder = set(map(id, layout.encoder.modules())) if layout.encoder else set()
        super().announce(layout)

    def score(self, losses: Callable[[], Tensor]) -> Tensor:
        # The closure gets a copy, which it may change in place.
        given = (found := losses()).clone()
        self._results.append((given, found.detach()))
        return given

    def is_as_scored(self, result: Any) -> bool:
        """Whether the closure has returned just the losses whose error it supplies."""
        if not self._results or not isinstance(result, Tensor) or result.dim() == 0:
            return False
        if result.is_inference():
            return False
        if len(self._results) == 1 and result is self._results[0][0] and not result._version:
            return True  # Comparing the values would wait for the device.
        scored = torch.cat([losses.to(result) for _, losses in self._results])
        return torch.equal(scored.nan_to_num(), result.detach().flatten().nan_to_num())

    def retire(self, ended: Tensor) -> None:
        if self.layout:
            index = self.layout.owners.index.where(~ended[:, None], -1)
            self.layout, self._known = replace(self.layout, owners=Owners(index)), {}

    def read_mask(self, keywords: Mapping[str, Any], is_outermost: bool) -> None:
        """Note the padding in a module's keyword arguments, if they state any."""
        mask, ids = keywords.get("attention_mask"), keywords.get("input_ids")
        if isinstance(positions := keywords.get("position_ids"), Tensor):
            # Models with vision have several kinds, which agree for text.
            self.positions = positions[0] if positions.dim() == 3 else positions
        if isinstance(padding := keywords.get("src_key_padding_mask"), Tensor):
            mask = padding == 0
        elif mask is None and isinstance(ids, Tensor):
            # BERT's embeddings are given the ids alone, which says nothing about padding.
            mask = torch.ones_like(ids) if is_outermost or "attention_mask" in keywords else None
        if isinstance(mask, Tensor) and mask.dim() == 2:
            # The one before is kept for a decoder's layers that read the encoder's output.
            others = [known for known in self._masks if known.shape != mask.shape]
            self._masks = [mask != 0, *others[:1]]
            if self.layout is None:
                self._known = {}

    def as_sequences(self, values: Tensor, transposed: bool = False) -> Tensor:
        """`values` as [sequences, positions, width]."""
        if transposed:
            values = values.transpose(0, 1)
        if values.dim() == 3:
            self._last_shape = len(values), values.shape[1]
            return values
        if values.dim() == 2:  # Some models flatten their tokens for a layer.
            known = [self.layout.owners.index] if self.layout else self._masks
            shapes = [(len(mask), mask.shape[1]) for mask in known]
            for count, length in (self._last_shape, *shapes):
                if count * length == len(values):
                    return values.unflatten(0, (count, length))
        return values.reshape(len(values) if values.dim() > 1 else 1, -1, values.shape[-1])

    def live(self, values: Tensor) -> Tensor:
        """Which positions of [sequences, positions, width] are not padding."""
        count, length = values.shape[:2]
        stated = self.layout.live if self.layout else None
        known = self._masks if stated is None else [stated]
        masks = [mask for mask in known if len(mask) == count and mask.shape[1] >= length]
        if masks:
            mask = next((mask for mask in masks if mask.shape[1] == length), masks[0])
            # One position is a head's summary of the sequence, or the token being generated.
            mask = mask.any(1, keepdim=True) if length == 1 else mask[:, -length:]
            return mask.to(values.device)
        if self._masks and self._masks[0].shape == (length, count):  # Time comes first.
            return self._masks[0].T.to(values.device)
        return torch.ones(count, length, dtype=torch.bool, device=values.device)

    def owners(self, layer: Layer, values: Tensor) -> tuple[Owners, int] | None:
        """The owners in a call's [sequences, positions, width], and the first loss."""
        count, length = values.shape[:2]
        key = count, length, values.device, id(layer.module) in self._in_encoder
        if self.layout is not None:
            if key not in self._known:
                if (found := self._announced_owners(count, length, key[-1])) is None:
                    return None
                self._known[key] = Owners(found.index.to(values.device), found.by_token)
            self.met[layer.key] = self.announced or 0
            return self._known[key], self.first
        if key not in self._known:
            self._known[key] = self._inferred_owners(self.live(values))
        first = self.met.get(layer.key, 0)
        self.met[layer.key] = first + count * (1 if self.shift is None else length - self.shift)
        return self._known[key], first

    def _announced_owners(self, count: int, length: int, in_encoder: bool) -> Owners | None:
        assert self.layout is not None
        own, encoded = self.layout.owners, self.layout.encoder_owners
        for owners in [encoded] if in_encoder else [own, encoded]:
            if owners is not None and owners.index.shape == (count, length):
                return owners
        if in_encoder or count != len(own.index):
            return None
        if length == 1 and not own.by_token:  # A head reads one position of each sequence.
            return Owners(own.index.amax(1, keepdim=True))
        if self.layout.encoder and own.by_token:
            return None
        extra = length - own.index.shape[1]
        if extra < 0 and not self.layout.from_end:
            return None
        padding = (extra, 0) if self.layout.from_end else (0, extra)
        return Owners(nn.functional.pad(own.index, padding, value=-1), own.by_token)

    def _inferred_owners(self, live: Tensor) -> Owners:
        if self.shift is None:
            return Owners.of_rows(live)
        count, length = len(live), live.shape[1] - self.shift
        index = torch.arange(count * length, device=live.device).view(count, length)
        scored = live[:, :length] & live[:, self.shift :]
        return Owners(nn.functional.pad(index.where(scored, -1), (0, self.shift), value=-1), True)


class Perturbing(Watch):
    """A pass that only calls `change` for each layer, which may add to its output in place."""

    def __init__(
        self, change: Callable[[Layer, Tensor, Tensor], object], has_graph: bool = False
    ) -> None:
        super().__init__(None, has_graph)
        self._change = change

    def at_layer(self, layer: Layer, x: Tensor, y: Tensor) -> None:
        self._change(layer, x.detach(), y.detach())

    def at_last_block(self, y: Tensor) -> None:
        self.last_output = y
