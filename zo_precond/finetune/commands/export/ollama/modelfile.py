"""The Modelfile's lines after the first."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from zo_precond.finetune.commands.export.ollama import translation
from zo_precond.finetune.commands.export.prompts import PromptFormat, render
from zo_precond.finetune.scoring.replies.reasoning import find_reply_format
from zo_precond.finetune.text.turn_markers import PLACEHOLDER
from zo_precond.settings.errors import UserError

logger = logging.getLogger(__name__)

_ASKED = [{"role": "user", "content": PLACEHOLDER}]


def describe_for_ollama(
    architecture: str, prompts: PromptFormat, tokenizer: Any, stops: Sequence[str], context: int
) -> str:
    if architecture == "gemma4":
        lines = _own_renderer(prompts, tokenizer)
    elif prompts.frame:
        lines = [f'TEMPLATE """{translation.last_message(*prompts.frame)}"""']
    else:
        lines = _translated(prompts, tokenizer)
    # The format has no escapes. Ollama stops at the file's end tokens too.
    added = tokenizer.get_added_vocab()
    plain = [stop for stop in stops if stop in added and stop.isprintable() and '"' not in stop]
    lines += [f'PARAMETER stop "{stop}"' for stop in dict.fromkeys(plain)]
    # Its defaults cut long prompts, sample, and penalise the repeats of which JSON is made.
    lines += [f"PARAMETER num_ctx {context}", "PARAMETER temperature 0"]
    return "\n".join([*lines, "PARAMETER repeat_penalty 1"]) + "\n"


def _translated(prompts: PromptFormat, tokenizer: Any) -> list[str]:
    def prompt(messages: list[dict[str, Any]], **options: Any) -> str:
        text = render(tokenizer, prompts.template, messages, **options)
        # Ollama adds this itself.
        return text.removeprefix(tokenizer.bos_token) if prompts.adds_start else text

    head, _, tail = prompt(_ASKED).partition(PLACEHOLDER)
    if not (template := translation.conversation(prompt)):
        logger.warning("With this chat template, Ollama will read only a request's last message.")
        template = translation.last_message(head, tail)
    if "{{ template " in template:
        template = Path(__file__).with_name("helpers.gotmpl").read_text("utf-8") + template
    reasoning, tag = find_reply_format(tokenizer), translation.call_tag(prompt)
    opening = reasoning.opening or reasoning.closing.replace("/", "", 1)
    # Ollama learns the tags of a reply from the text around these fields, without running it.
    tags = "{{ if false }}{{ range .Messages }}"
    tags += f"{_bare(opening)}{{{{ .Thinking }}}}{_bare(reasoning.closing)}{{{{ end }}}}"
    tags += f"{{{{ if .ToolCalls }}}}{_bare('<tool_call>' if tag is None else tag)}{{{{ end }}}}"
    lines = [f'TEMPLATE """{template}{tags}{{{{ end }}}}"""']
    if tag and tag.endswith("<function="):  # Its general parser reads only JSON.
        lines.append(f"PARSER {'qwen3.5' if tail.rstrip().endswith('<think>') else 'qwen3-coder'}")
    if tag is not None and "$.Tools" not in template:
        logger.warning("Ollama cannot write tools as this chat template does. Use llama-server.")
    return lines


def _bare(tag: str) -> str:
    """Outside a string, these characters could begin an action or end the Modelfile's text."""
    return "" if "{" in tag or '"' in tag else tag


def _own_renderer(prompts: PromptFormat, tokenizer: Any) -> list[str]:
    """Ollama runs no template for a Gemma 4, so its own renderer is set to do the same."""
    prompt = render(tokenizer, prompts.template, _ASKED)
    if f"<|turn>user\n{PLACEHOLDER}<turn|>\n<|turn>model\n" not in prompt:
        logger.warning(
            "Ollama gives every Gemma 4 the prompt of Gemma's own chat template, and this model "
            "has another. Use llama-server."
        )
    lines = [
        f"RENDERER gemma4-{'large' if prompt.endswith('<channel|>') else 'small'}",
        f"PARSER gemma4{'' if '<|think|>' in prompt else '-no-thinking'}",
    ]
    if '"""' in prompts.system:
        raise UserError(
            'A Modelfile cannot hold a system message with """. Export with task.system="", and '
            "send the message with each request."
        )
    return lines + [f'SYSTEM """{prompts.system}"""'] * bool(prompts.system)
