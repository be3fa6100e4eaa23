"""A small model that suits the task, or what must be known of the one that the user named."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from zo_precond.finetune.commands.init.roles import Roles
from zo_precond.finetune.config.model import ModelConfig


@dataclass(frozen=True)
class Model:
    name: str
    reason: str
    kind: Literal["causal", "masked", "encoder-decoder", "classifier"]
    chats: bool = False
    tokenizer: Any = None
    """Loaded only for a model that the user named."""
    labels: tuple[str, ...] = ()
    """Those of a classifier's head, in its order."""


_ENGLISH = Model("distilbert/distilbert-base-uncased", "a small encoder for English", "masked")
_MULTILINGUAL = Model(
    "google-bert/bert-base-multilingual-cased", "the text seems not to be English", "masked"
)
_ANSWERING = Model(
    "google/flan-t5-small", "a small model that answers questions in English", "encoder-decoder"
)
_CHAT = Model(
    "HuggingFaceTB/SmolLM2-135M-Instruct", "a small chat model for English", "causal", chats=True
)
_BASE = Model("HuggingFaceTB/SmolLM2-135M", "a small base model for English", "causal")


def choose_model(roles: Roles) -> Model:
    if roles.task == "classification":
        texts = [text for column in roles.texts for text in column.texts]
        return _ENGLISH if _looks_english(texts) else _MULTILINGUAL
    if roles.task in ("question_answering", "multiple_choice"):
        return _ANSWERING
    if roles.task == "language_modeling" or (roles.task == "completion" and continues(roles)):
        return _BASE
    return _CHAT


def continues(roles: Roles) -> bool:
    """Whether the replies carry on from their prompts, as the space between the two shows."""
    assert roles.target is not None
    spaced = [text[-1].isspace() for text in roles.texts[-1].texts]
    spaced += [text[0].isspace() for text in roles.target.texts]
    return len(roles.texts) == 1 and sum(spaced) > len(spaced) / 3


def inspect_model(config: ModelConfig, task_kind: str) -> Model:
    """Read a model's config and tokenizer, but not its weights. Refuses one unfit for the task."""
    import transformers

    from zo_precond.finetune.models.architecture import architecture_of, auto_class
    from zo_precond.finetune.models.source import explained, find_source

    source = find_source(config)
    with explained(source.base):
        settings = transformers.AutoConfig.from_pretrained(source.base, **source.options)
        tokenizer = transformers.AutoTokenizer.from_pretrained(source.base, **source.options)
    has_head = any(n.endswith("ForSequenceClassification") for n in settings.architectures or ())
    if has_head and task_kind == "classification":
        labels = tuple(label for _, label in sorted(settings.id2label.items()))
        return Model(config.name, "", "classifier", labels=labels)
    auto_class(settings, task_kind, config.name)
    kind: Any = architecture_of(settings).value
    return Model(config.name, "", kind, bool(tokenizer.chat_template), tokenizer)


def _looks_english(texts: Sequence[str]) -> bool:
    """Most other languages show letters beyond ASCII in many of their sentences."""
    foreign = sum(any(c.isalpha() and not c.isascii() for c in text[:100]) for text in texts)
    return foreign <= len(texts) / 4
