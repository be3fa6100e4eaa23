"""Tokens that a model has yet to learn: in its tokenizer, its tables and its adapter."""

from typing import Any

import torch
from transformers import AddedToken

from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models.given_template import give_template, require_end_of_turn
from zo_precond.finetune.models.offloading import keep_in_memory
from zo_precond.finetune.models.quantization import is_quantized
from zo_precond.optim.rows.probing.vocabulary import untrained_rows
from zo_precond.settings.errors import UserError


def extend_tokenizer(tokenizer: Any, config: ModelConfig, task: TaskConfig) -> list[int]:
    """Give it the task's chat template and the config's tokens. Returns the ids that are new."""
    before = len(tokenizer)
    if task.chat_template:
        give_template(tokenizer, task.chat_template)
    known = tokenizer.get_added_vocab()
    # Not special, so that rows may spell them and replies show them.
    words = [text for text in config.add_tokens or () if text not in known]
    tokenizer.add_tokens([AddedToken(text, normalized=False) for text in words])
    if task.chat_template:
        require_end_of_turn(tokenizer, task.chat_template)
    return list(range(before, len(tokenizer)))


@torch.no_grad()
def start_at_mean(model: Any, rows: int, new: list[int]) -> None:
    """Give the tables `rows` rows. Added rows, and those of `new` tokens, start as the mean."""
    layers = list(filter(None, (model.get_input_embeddings(), model.get_output_embeddings())))
    keep_in_memory(model, (p for layer in layers for p in layer.parameters()))
    if any(is_quantized(layer.weight) for layer in layers):
        raise UserError("This model's embeddings or head are quantised, and cannot take tokens.")
    had = len(model.get_input_embeddings().weight)
    lengths = {name: len(p) for name, p in model.named_parameters() if p.dim()}
    if rows != had:
        model.resize_token_embeddings(rows, mean_resizing=False)
    if (head := model.get_output_embeddings()) is not None:
        head.out_features = len(head.weight)  # Early versions of transformers leave a tied one's.
    own = {id(p) for layer in _tables(model).values() for p in layer.parameters()}
    # Other tables may have grown too, such as Gemma 4's for each layer.
    for name, table in model.named_parameters():
        if id(table) in own or (name in lengths and len(table) != lengths[name]):
            old = lengths.get(name, had)
            table[[*new, *range(old, len(table))]] = table[:old].mean(0)


def token_indices(
    model: Any, tokenizer: Any, config: ModelConfig, task: TaskConfig, new: list[int]
) -> dict[str, list[int]]:
    """The rows that LoRA trains, by table: the listed tokens, and the template's untrained ones."""
    rows = {*new, *tokenizer.convert_tokens_to_ids(config.add_tokens or [])}
    tables = _tables(model)
    is_wanted = task.is_chat and task.imitates and (config.add_tokens != [] or task.chat_template)
    if is_wanted and tokenizer.chat_template:
        template = str(tokenizer.chat_template)
        spelt = [text for key, text in tokenizer.special_tokens_map.items() if key in template]
        added = tokenizer.get_added_vocab().items()
        used = {token for text, token in added if text in template or text in spelt}
        for layer in tables.values():
            if not is_quantized(layer.weight):
                rows |= used.intersection(untrained_rows(layer.weight))
    if rows:
        keep_in_memory(model, (layer.weight for layer in tables.values()))
    return dict.fromkeys(tables, sorted(rows)) if rows else {}


def check_learnable(model: Any, tokens: list[str]) -> None:
    """Refuse new `tokens` if what is trained leaves their rows out."""
    for layer in filter(None, (model.get_input_embeddings(), model.get_output_embeddings())):
        if not any(parameter.requires_grad for parameter in layer.parameters()):
            raise UserError(
                f"The new token {tokens[0]!r} could not be learned, since the embeddings or the "
                "head are frozen. Remove model.trainable, and set model.adapter to none or lora."
            )


def _tables(model: Any) -> dict[str, Any]:
    """The embeddings by their name, and the head too unless it is tied to them."""
    embeddings, head = model.get_input_embeddings(), model.get_output_embeddings()
    layers = (
        [embeddings] if head is None or head.weight is embeddings.weight else [embeddings, head]
    )
    return {name: module for name, module in model.named_modules() if module in layers}
