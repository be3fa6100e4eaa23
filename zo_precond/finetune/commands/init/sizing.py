"""Whether a model fits a machine, what it takes to make it fit, and how long it would train."""

from typing import Any, NamedTuple

from zo_precond.finetune.commands.init.machine import Machine

REASONABLE_SECONDS = 20 * 60
# A run's passes reach about this share of the speed of one large product.
_EFFICIENCY = 0.3
_LIBRARIES = 1e9
_HEADROOM = 0.85
# The model, the checkpoints that are kept, and one that is being written.
_COPIES_ON_DISK = 5
_BYTES_A_WEIGHT = {"int8": 1.0, "nf4": 0.55}


class Size(NamedTuple):
    weights: float
    embeddings: float
    """Those of the weights that are never quantised."""
    width: int
    cached: int
    """The keys and values of a token, over all layers."""
    bytes_a_weight: float = 2

    @property
    def is_small(self) -> bool:
        """Such a model suffers most from rounding, and can best afford float32."""
        return self.weights < 1e9


class Work(NamedTuple):
    passes: int
    rows: int
    """In a batch."""
    usual_tokens: float
    most_tokens: int


def seconds(size: Size, work: Work, machine: Machine) -> float:
    tokens = work.passes * work.rows * work.usual_tokens
    return 2 * size.weights * tokens / (_EFFICIENCY * machine.flops())


def can_widen(size: Size, work: Work, machine: Machine) -> bool:
    """Whether a small model in half precision also fits in float32, with nothing else changed."""
    wide = size._replace(bytes_a_weight=4)
    return size.is_small and size.bytes_a_weight < 4 and settings_to_fit(wide, work, machine) == {}


def settings_to_fit(size: Size, work: Work, machine: Machine) -> dict[str, Any] | None:
    """By dotted key, the least that must change. None if the weights cannot be held at all."""
    # A row's keys and values, and the activations of one layer, which are about 24 widths.
    row = work.most_tokens * (size.cached + 24 * size.width) * max(2, size.bytes_a_weight)
    whole = size.weights * size.bytes_a_weight
    for quantize in (None, *_BYTES_A_WEIGHT):
        held = whole
        if quantize:
            held = (size.weights - size.embeddings) * _BYTES_A_WEIGHT[quantize]
            held += size.embeddings * size.bytes_a_weight
        rows = int((_HEADROOM * machine.memory - _LIBRARIES - held) // row)
        if rows < 1:
            continue
        settings: dict[str, Any] = {}
        if quantize or _COPIES_ON_DISK * whole > machine.disk:
            settings["model.adapter"] = "lora"
        if quantize:
            settings["model.quantize"] = quantize
        if rows < work.rows:
            settings["train.micro_batch_size"] = rows
        return settings
    return None
