"""The Modelfile. Ollama does not run a Jinja template, so it gets the same one in Go's language."""

import logging
import re
from collections.abc import Sequence
from typing import Any

from zo_precond.finetune.commands.export.prompts import PromptFormat, render
from zo_precond.finetune.text.turn_markers import TEMPLATE_ERRORS

logger = logging.getLogger(__name__)

# Contents that a template has no reason to change.
_SYSTEM, _FIRST, _REPLY, _SECOND = "5102938471", "6213049582", "7324150693", "8435261704"


def describe_for_ollama(prompts: PromptFormat, tokenizer: Any, stops: Sequence[str]) -> str:
    template = _last_message(*prompts.frame) if prompts.frame else _conversation(prompts, tokenizer)
    lines = [f'TEMPLATE """{template}"""']
    # The format has no escapes. Ollama stops at the file's end tokens too.
    added = tokenizer.get_added_vocab()
    plain = [stop for stop in stops if stop in added and stop.isprintable() and '"' not in stop]
    lines += [f'PARAMETER stop "{stop}"' for stop in dict.fromkeys(plain)]
    # Its defaults sample, and penalise the repeats of which JSON and code are made.
    lines += ["PARAMETER temperature 0", "PARAMETER repeat_penalty 1"]
    return "\n".join(lines) + "\n"


def _last_message(before: str, after: str) -> str:
    return (
        '{{ $last := "" }}{{ range .Messages }}{{ $last = .Content }}{{ end }}'
        f"{_text(before)}{{{{ $last }}}}{_text(after)}"
    )


def _conversation(prompts: PromptFormat, tokenizer: Any) -> str:
    def around(*messages: tuple[str, str]) -> list[str]:
        text = render(tokenizer, prompts.template, list(messages))
        # Ollama adds this itself.
        text = text.removeprefix(tokenizer.bos_token) if prompts.adds_start else text
        return re.split("|".join(content for _, content in messages), text)

    first = ("user", _FIRST)
    head, *_, tail = around(first)
    opening = _text(head)
    try:
        before, after, _ = around(("system", _SYSTEM), first)
        with_system = f"{_text(before)}{{{{ .System }}}}{_text(after)}"
        opening = f"{{{{ if .System }}}}{with_system}{{{{ else }}}}{opening}{{{{ end }}}}"
    except TEMPLATE_ERRORS:
        logger.info("The chat template takes no system message, so Ollama will ignore any.")
    try:
        _, before, after, _ = around(first, ("assistant", _REPLY), ("user", _SECOND))
    except TEMPLATE_ERRORS:
        return _last_message(head, tail)
    return (
        f'{opening}{{{{ range .Messages }}}}{{{{ if eq .Role "user" }}}}{{{{ .Content }}}}'
        f'{{{{ else if eq .Role "assistant" }}}}{_text(before)}{{{{ .Content }}}}{_text(after)}'
        f"{{{{ end }}}}{{{{ end }}}}{_text(tail)}"
    )


def _text(text: str) -> str:
    """A Go string, which can end neither its action nor the Modelfile's quotation."""
    escaped = (c if c.isprintable() and c not in '"\\' else _escaped(c) for c in text)
    return f'{{{{ "{"".join(escaped)}" }}}}' if text else ""


def _escaped(character: str) -> str:
    return "\\n" if character == "\n" else f"\\U{ord(character):08x}"
