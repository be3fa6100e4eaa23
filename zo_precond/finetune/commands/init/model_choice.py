"""A model that suits the task and the machine, or what must be known of one that was named."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from zo_precond.finetune.commands.init.machine import Machine
from zo_precond.finetune.commands.init.roles import READING_TASKS, Roles
from zo_precond.finetune.commands.init.sizing import (
    REASONABLE_SECONDS,
    Size,
    Work,
    seconds,
    settings_to_fit,
)
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.settings.errors import UserError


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
    size: Size | None = None
    """None for one that fits any machine."""
    is_adapter: bool = False
    is_quantized: bool = False

    @property
    def lacks_tools(self) -> bool:
        """Of the models that are chosen here."""
        return self.name in _ENGLISH_CHATS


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
# Each is openly licensed, needs no login, answers without reasoning first, and can be exported.
_ENGLISH_CHATS = {
    _CHAT.name: Size(135e6, 28e6, 576, 11_520),
    "HuggingFaceTB/SmolLM2-360M-Instruct": Size(362e6, 47e6, 960, 20_480),
}
_MULTILINGUAL_CHATS = {
    "Qwen/Qwen2.5-0.5B-Instruct": Size(494e6, 136e6, 896, 6_144),
    "Qwen/Qwen2.5-1.5B-Instruct": Size(1.54e9, 233e6, 1536, 14_336),
    "Qwen/Qwen3-4B-Instruct-2507": Size(4.02e9, 389e6, 2560, 73_728),
    "Qwen/Qwen2.5-7B-Instruct": Size(7.62e9, 1.09e9, 3584, 28_672),
}
_BASE = Model("HuggingFaceTB/SmolLM2-135M", "a small base model for English", "causal")


def choose_model(roles: Roles, work: Work, machine: Machine) -> Model:
    if roles.task in READING_TASKS:
        texts = [text for column in roles.texts for text in column.texts]
        return _ENGLISH if _looks_english(texts) else _MULTILINGUAL
    if roles.task in ("question_answering", "multiple_choice"):
        return _ANSWERING
    if roles.task == "language_modeling" or (
        roles.task in ("completion", "preference") and continues(roles)
    ):
        return _BASE
    # A reward's time goes into generation, which the rows do not show.
    if roles.task == "reward":
        return replace(_CHAT, size=_ENGLISH_CHATS[_CHAT.name])
    return _largest_chat(roles, work, machine)


def _largest_chat(roles: Roles, work: Work, machine: Machine) -> Model:
    texts = [text for column in filter(None, (*roles.texts, roles.target)) for text in column.texts]
    sizes = (_ENGLISH_CHATS if _looks_english(texts) else {}) | _MULTILINGUAL_CHATS

    def suits(size: Size) -> bool:
        settings = settings_to_fit(size, work, machine)
        may_quantize = machine.can_quantize and not size.is_small
        fits = settings is not None and (may_quantize or "model.quantize" not in settings)
        return fits and seconds(size, work, machine) <= REASONABLE_SECONDS

    suited = [name for name, size in sizes.items() if suits(size)]
    name = suited[-1] if suited else next(iter(sizes))
    limit = f"should train on {machine.device} within {REASONABLE_SECONDS // 60} minutes"
    reason = (
        f"the largest chat model that {limit}" if suited else "the smallest suitable chat model"
    )
    return Model(name, reason, "causal", chats=True, size=sizes[name])


def continues(roles: Roles) -> bool:
    """Whether the replies carry on from their prompts, as the space between the two shows."""
    assert roles.target is not None
    if not roles.texts:  # Each reply begins with its prompt.
        return not roles.target.is_messages
    spaced = [text[-1].isspace() for text in roles.texts[-1].texts]
    spaced += [text[0].isspace() for text in roles.target.texts]
    return len(roles.texts) == 1 and sum(spaced) > len(spaced) / 3


def inspect_model(config: ModelConfig, task_kind: str) -> Model:
    """Read a model's config and tokenizer, but not its weights. Refuses one unfit for the task."""
    from peft import PeftConfig

    from zo_precond.finetune.models.architecture import architecture_of, auto_class
    from zo_precond.finetune.models.source import find_source
    from zo_precond.finetune.outputs.model.head_labels import read_labels

    source = find_source(config)
    settings, tokenizer = source.config(), source.tokenizer(config.revision)
    has_head = any(n.endswith("ForSequenceClassification") for n in settings.architectures or ())
    labels = [label for _, label in sorted(settings.id2label.items())]
    if source.adapter:
        has_head = (
            PeftConfig.from_pretrained(source.adapter, revision=config.revision).task_type
            == "SEQ_CLS"
        )
        labels = read_labels(source.adapter) or labels
        if has_head and task_kind not in READING_TASKS:
            raise UserError(
                f"The adapter {config.name!r} has a classification head, and this data has no "
                "labels for it. Name their column with --label-column, or another --model."
            )
    has_head &= task_kind == "classification"
    loader = auto_class(settings, "classification_head" if has_head else task_kind, config.name)
    kind: Any = architecture_of(settings).value
    model = Model(
        config.name,
        "",
        kind,
        bool(tokenizer.chat_template),
        tokenizer,
        size=_size(loader, settings, config),
        is_adapter=bool(source.adapter),
        is_quantized=bool(getattr(settings, "quantization_config", None)),
    )
    return replace(model, kind="classifier", labels=tuple(labels)) if has_head else model


def _size(loader: Any, settings: Any, config: ModelConfig) -> Size:
    import torch

    with torch.device("meta"):
        model = loader.from_config(settings, trust_remote_code=config.trust_remote_code)
    outer = filter(None, (model.get_input_embeddings(), model.get_output_embeddings()))
    embeddings = sum(weight.numel() for weight in {layer.weight for layer in outer})
    text, width = settings.get_text_config(), model.get_input_embeddings().weight.shape[1]
    heads = getattr(text, "num_attention_heads", 1)
    shared = (getattr(text, "num_key_value_heads", None) or heads) / heads
    cached = int(2 * getattr(text, "num_hidden_layers", 1) * width * shared)
    dtype = settings.dtype if config.dtype == "auto" else getattr(torch, config.weights_dtype)
    return Size(
        model.num_parameters(), embeddings, width, cached, (dtype or torch.float32).itemsize
    )


def _looks_english(texts: Sequence[str]) -> bool:
    """Most other languages show letters beyond ASCII in many of their sentences."""
    foreign = sum(any(c.isalpha() and not c.isascii() for c in text[:100]) for text in texts)
    return foreign <= len(texts) / 4
