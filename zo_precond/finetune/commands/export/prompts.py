"""The chat template of the exported model, which gives it prompts as it saw them in training."""

import logging
from datetime import date
from typing import Any, NamedTuple

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.config.template import Template
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.models.template_defaults import literal
from zo_precond.finetune.text.chat_template import CLOCK
from zo_precond.finetune.text.layouts import CausalLayout
from zo_precond.finetune.text.turn_markers import PLACEHOLDER, require_chat_template

logger = logging.getLogger(__name__)

_SPACE = "▁"
# llama-server sets these by itself, and training does not. Only a client turns thinking off.
_UNSET = {
    "enable_thinking": "{% if enable_thinking %}{% set enable_thinking = unset %}{% endif %}",
    "date_string": "{% set date_string = unset %}",
}


class PromptFormat(NamedTuple):
    template: str
    """Jinja."""
    frame: tuple[str, str] | None
    """For a model that was tuned on plain prompts: what stands before and after the message."""
    adds_start: bool
    """Whether llama.cpp is to add the start token, in place of any that the template writes."""
    adds_space: bool
    """Whether the tokenizer puts a space before a text, which llama.cpp does after any token."""
    system: str = ""
    """The message that `template` gives to a conversation that has none."""


def prompt_format(task: TaskConfig, loaded: LoadedModel) -> PromptFormat:
    tokenizer = loaded.tokenizer
    starts = CausalLayout(loaded, None).opening == [tokenizer.bos_token_id]
    has_template = bool(tokenizer.chat_template)
    # A reward's prompts are plain text for a model that has no template.
    if task.is_chat and (has_template or task.kind != "reward"):
        require_chat_template(tokenizer)
        return _of_chat(task, tokenizer, starts)
    template = task.prompt.without_final_spaces()[0]
    if len(template.slots) != 1:
        logger.warning(
            "The prompt has several columns. Fill in %r yourself, and send that as the message.",
            task.template,
        )
        template = Template.parse("{prompt}")
    before, after = template.literals
    jinja = f"{{{{ {literal(before)} + messages[-1]['content'] + {literal(after)} }}}}"
    return PromptFormat(jinja, (before, after), starts, _adds_space(tokenizer, ""))


def render(tokenizer: Any, template: str, messages: list[dict[str, Any]], **options: Any) -> str:
    return tokenizer.apply_chat_template(
        messages, chat_template=template, tokenize=False, add_generation_prompt=True, **options
    )


def _of_chat(task: TaskConfig, tokenizer: Any, starts: bool) -> PromptFormat:
    # Where a tokenizer has a template of its own for tools, a request must get that.
    template, for_tools = tokenizer.get_chat_template(), tokenizer.get_chat_template(tools=[])
    if for_tools != template:
        template = f"{{% if tools %}}{for_tools}{{% else %}}{template}{{% endif %}}"
    if task.date:
        day = date.fromisoformat(task.date)
        template = CLOCK.sub(lambda call: day.strftime(call[1]), template)
    if unset := "".join(line for name, line in _UNSET.items() if name in template):
        template = f"{unset}{{{{ '' }}}}{template}"
    if task.system:
        system = f"{{'role': 'system', 'content': {literal(task.system)}}}"
        template = (
            "{% if messages[0]['role'] != 'system' %}"
            f"{{% set messages = [{system}] + messages %}}{{% endif %}}{{{{ '' }}}}{template}"
        )
    prompt = render(tokenizer, template, [{"role": "user", "content": PLACEHOLDER}])
    starts = starts and prompt.startswith(tokenizer.bos_token)
    adds_space = _adds_space(tokenizer, tokenizer.eos_token)
    opens_with_text = not prompt.startswith(tuple(tokenizer.get_added_vocab()))
    if opens_with_text and _adds_space(tokenizer, "") and not adds_space:
        template = f"{{{{ ' ' }}}}{template}"
    return PromptFormat(template, None, starts, adds_space, task.system or "")


def _adds_space(tokenizer: Any, before: str) -> bool:
    return _SPACE in "".join(tokenizer.tokenize(f"{before}a")).removeprefix(before)
