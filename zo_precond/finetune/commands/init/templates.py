"""Give a chat's config the template that its rows need, and try them on it."""

from itertools import islice
from typing import Any

from zo_precond.finetune.commands.init.draft import Draft
from zo_precond.finetune.commands.init.model_choice import Model
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.rows import RowError, each_row
from zo_precond.finetune.data.fields.screening import conversations_of
from zo_precond.finetune.models.given_template import give_template
from zo_precond.finetune.models.template_defaults import give_defaults
from zo_precond.finetune.text.chat_template import ChatTemplate
from zo_precond.finetune.text.rendered import Rendered

_ROWS = 1000


def fit_template(draft: Draft, task: TaskConfig, rows: Any, model: Model) -> None:
    """The models that `init` chooses take any conversation, once they have tools."""
    first, tokenizer = list(islice(each_row(rows), _ROWS)), model.tokenizer
    is_rendered = task.chat_format == "rendered"
    chats = [[] if is_rendered else conversations_of(task, row) for row in first]
    has_tools = any(c.tools or any("tool_calls" in m for m in c.messages) for r in chats for c in r)
    lacks_tools = model.lacks_tools
    if tokenizer and not task.chat_template:
        own = ChatTemplate(tokenizer, ())
        lacks_tools = "<|im_start|>" in own.source and not own.dialect.has_calls
    if has_tools and lacks_tools and not task.chat_template:
        draft.set("task.chat_template", "chatml-tools", "The model's own has no place for tools.")
    if tokenizer is None:
        return
    if name := task.chat_template or draft.get("task.chat_template"):
        give_template(tokenizer, name)
    give_defaults(tokenizer, task.chat_template_kwargs or {})
    template, systems = ChatTemplate(tokenizer, ()), set()
    rendered = Rendered(template) if is_rendered else None
    for number, (row, of_row) in enumerate(zip(first, chats, strict=True), start=1):
        try:
            for chat in map(template.prepare, of_row):
                for at in chat.replies:
                    template.reply(chat, at)
            if rendered:
                rendered.replies(text := row[task.chat_columns()[0]])
                systems.add(rendered.system(text))
        except RowError as error:
            raise error.located(rows, "training", number) from None
    if len(systems) == 1 and (system := systems.pop()) and task.system is None:
        draft.set("task.system", system, "Every row begins with it, and so will new prompts.")
