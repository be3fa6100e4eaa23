"""Runs from before `run.json` had "reading" took some spellings of conversations wrongly.

Such a run has learned other tokens than its rows give today, so it must not go on.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from zo_precond.finetune.data.cells import nested
from zo_precond.finetune.data.fields.messages import REASONING_FIELDS, holds_messages, reasoning_of
from zo_precond.finetune.data.fields.row_error import row_place
from zo_precond.finetune.data.fields.rows import each_row
from zo_precond.finetune.data.fields.screening import conversations_of
from zo_precond.finetune.models.template_defaults import without_defaults
from zo_precond.finetune.outputs import identity
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.stored_settings import settings_of
from zo_precond.finetune.training.job import Job
from zo_precond.settings.errors import UserError


def check_read_rightly(folder: RunFolder, job: Job, rows: Any) -> None:
    task, tokenizer = job.task.config, job.loaded.tokenizer
    if not task.is_chat or "reading" in identity.read_identity(folder):
        return
    # Only rows that were found to be plain text left this open.
    as_text = "messages" if settings_of(folder).get("task.chat_format") == "auto" else None
    for number, row in enumerate(each_row(rows), start=1):
        if part := next(_misread(row, conversations_of(task, row), tokenizer), as_text):
            raise UserError(
                f"The run in {folder.path} cannot go on, because the release that began it misread "
                f"the {part} in its data ({row_place(rows, 'training', number)}). Its model still "
                "opens. To train on the data as it is meant, set another output_dir."
            )


def _misread(row: Mapping[str, Any], chats: list[Any], tokenizer: Any) -> Iterator[str]:
    cells = [nested(cell) for cell in row.values() if holds_messages(cell)]
    if not all(isinstance(cell, list) for cell in cells):
        yield "messages"
    given = [message for cell in cells for message in cell]
    calls = [c for chat in chats for m in chat.messages for c in m.get("tool_calls", ())]
    right = [call["function"]["arguments"] for call in calls]
    source = tokenizer.get_chat_template()
    for message in given:
        parts = message["content"] if isinstance(message.get("content"), list) else []
        if any(isinstance(p, dict) and "type" in p and p.get("text") is None for p in parts):
            yield "parts of messages"
        own = [call.get("function") or call for call in nested(message.get("tool_calls")) or ()]
        if message.get("function_call") or any(c.get("arguments") not in right for c in own):
            yield "tool calls"
        if any(message.get(name) and name not in source for name in REASONING_FIELDS):
            yield "reasoning"
    for chat in chats:
        if chat.tools and chat.tools != nested(row.get("tools")):
            yield "tools"
        if any(reasoning_of(chat.messages[at])[0] for at in chat.replies[:-1]):
            yield "reasoning of earlier replies"
        if chat.options and _prompt(tokenizer, source) != _prompt(
            tokenizer, without_defaults(source)
        ):
            yield "reasoning"


def _prompt(tokenizer: Any, template: str) -> str:
    question = [{"role": "user", "content": "a"}]
    options = {"chat_template": template, "tokenize": False, "add_generation_prompt": True}
    return tokenizer.apply_chat_template(question, **options)
