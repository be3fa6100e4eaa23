"""`task.chat_template`: read from the package, a file or a model, and given to the tokenizer."""

import re
from pathlib import Path
from typing import Any

from zo_precond.finetune.config.model import ModelConfig, is_gguf
from zo_precond.finetune.models.source import find_source
from zo_precond.finetune.text.turn_markers import PLACEHOLDER, TEMPLATE_ERRORS, find_turn_markers
from zo_precond.settings.encoding import marked_encoding
from zo_precond.settings.errors import UserError, shorten
from zo_precond.settings.paths import missing_file, user_path

_MARKER = re.compile(r"<[^\s<>]+>")
_PACKAGED = {path.stem: path for path in Path(__file__).with_name("templates").glob("*.jinja")}


def give_template(tokenizer: Any, name: str) -> None:
    """The markers that it writes between turns, such as <|im_end|>, become special tokens."""
    tokenizer.chat_template = _read(name)
    chat = [{"role": role, "content": PLACEHOLDER} for role in ("user", "assistant") * 2]
    try:
        text = tokenizer.apply_chat_template(chat, tokenize=False)
    except TEMPLATE_ERRORS as error:
        line = f", line {error.lineno}" if hasattr(error, "lineno") else ""
        raise UserError(
            f"task.chat_template ({name}{line}) fails on a plain conversation: "
            f"{shorten(str(error), 200)}"
        ) from error
    if PLACEHOLDER not in text:
        raise UserError(f"task.chat_template ({name}) writes no message. Name a Jinja template.")
    known = tokenizer.get_added_vocab()
    markers = [marker for marker in dict.fromkeys(_MARKER.findall(text)) if marker not in known]
    tokenizer.add_tokens(markers, special_tokens=True)


def require_end_of_turn(tokenizer: Any, name: str) -> None:
    if find_turn_markers(tokenizer, ()).end is None:
        raise UserError(
            f"task.chat_template ({name}) ends a reply with no token, so the model could not learn "
            "to stop. End it with {{ eos_token }}, or list its mark in model.add_tokens."
        )


def _read(name: str) -> Any:
    path = _PACKAGED.get(name) or user_path(name)
    if path.is_file() and not is_gguf(name):
        try:
            return path.read_text(marked_encoding(path.read_bytes()) or "utf-8")
        except UnicodeError:
            raise UserError(f"task.chat_template ({name}) is not text. Save it as UTF-8.") from None
    if path.suffix in (".jinja", ".jinja2", ".j2", ".txt"):
        raise missing_file(path, "The chat template")
    try:
        template = find_source(ModelConfig(name=name)).tokenizer(None).chat_template
    except UserError as error:
        raise UserError(str(error).replace("model.name", "task.chat_template")) from error
    if not template:
        raise UserError(f"task.chat_template names {name!r}, which has none. Name a chat model.")
    return template
