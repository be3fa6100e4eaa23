"""Which of the three kinds of language model a checkpoint is, and the class that loads it."""

from enum import StrEnum
from typing import Any

import transformers

from zo_precond.finetune.config.kinds import PROBLEM_TYPES
from zo_precond.settings.errors import UserError


class Architecture(StrEnum):
    CAUSAL = "causal"
    MASKED = "masked"
    ENCODER_DECODER = "encoder-decoder"


_KINDS_THAT_REFUSE = {
    Architecture.CAUSAL: (),
    Architecture.MASKED: (
        "completion",
        "question_answering",
        "language_modeling",
        "reward",
        "preference",
    ),
    Architecture.ENCODER_DECODER: ("language_modeling", "preference"),
}

# With vision or audio, the first is often the whole model or its text part, and often missing.
_CLASSES = {
    Architecture.CAUSAL: ("CausalLM", "ImageTextToText", "MultimodalLM"),
    Architecture.MASKED: ("MaskedLM",),
    Architecture.ENCODER_DECODER: ("Seq2SeqLM",),
}


def architecture_of(config: Any) -> Architecture:
    if getattr(config, "is_encoder_decoder", False):
        return Architecture.ENCODER_DECODER
    # BERT and its kin have a causal class too, which is meant only with `is_decoder`.
    if _has_class(config, "AutoModelForMaskedLM") and not getattr(config, "is_decoder", False):
        return Architecture.MASKED
    return Architecture.CAUSAL


def auto_class(config: Any, kind: str, name: str) -> Any:
    """The `AutoModelFor…` class for this model and this kind of task."""
    architecture = architecture_of(config)
    if kind in _KINDS_THAT_REFUSE[architecture]:
        raise UserError(
            f"task.kind {kind} does not work with {architecture} models, and {name!r} is one. "
            "Set model.name to a causal model, such as distilbert/distilgpt2."
        )
    uses = ("SequenceClassification",) if kind in PROBLEM_TYPES else _CLASSES[architecture]
    for use in uses:
        if _has_class(config, f"AutoModelFor{use}"):
            return getattr(transformers, f"AutoModelFor{use}")
    raise UserError(
        f"The model {name!r} is of type {config.model_type}, which AutoModelFor{uses[0]} cannot "
        "load. Set model.name to a causal, masked or encoder-decoder language model."
    )


def _has_class(config: Any, class_name: str) -> bool:
    built_in = type(config) in getattr(transformers, class_name)._model_mapping
    return built_in or class_name in (getattr(config, "auto_map", None) or {})
