"""`zo-precond chat`: a conversation in the terminal, or through a pipe."""

import json
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from zo_precond.finetune.commands.saved_run import load_saved, untouched
from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.messages import Message, read_tools
from zo_precond.finetune.data.fields.row_error import RowError
from zo_precond.settings.errors import UserError
from zo_precond.settings.overrides import parse_override
from zo_precond.settings.paths import missing_file, user_path

logger = logging.getLogger(__name__)


def chat(
    source: str,
    overrides: Sequence[str],
    write: Callable[[str], None],
    *,
    system: str | None = None,
    tools: str | None = None,
    base: bool = False,
) -> None:
    """Answer each line of standard input, and give the replies to `write` as they grow.

    `tools` names a JSON file. After a reply that calls one, the next line is its result.
    """
    config = load_saved(source, overrides)
    if config.task.has_head:
        raise UserError("A classification head writes no text. Use `zo-precond predict --text`.")
    offered = _read_tools(tools) if tools else None
    given = {parse_override(text, RunConfig).dotted for text in overrides}
    limits = {key for key in ("max_length", "max_new_tokens") if f"task.{key}" in given}
    settings = _settings(config.task, system, limits)
    if not settings.is_chat and (system or tools):
        raise UserError("The model was tuned on plain prompts, which have no --system or --tools.")
    task = _load_task(untouched(source, config) if base else config, settings)
    messages: list[Message] = []
    role = "user"
    for line in _questions():
        messages.append({"role": role, "content": line})
        row = {settings.input_columns()[0]: messages if settings.is_chat else line}
        try:
            reply, is_cut = task.answer_aloud({**row, "tools": offered}, write)
        except RowError as error:
            raise UserError(f"The conversation cannot go on: {error}") from None
        write("\n")
        said = {"role": "assistant", "content": reply.text, "reasoning_content": reply.reasoning}
        messages.append(said)
        role = "tool" if offered and task.calls.has_call(reply.text) else "user"
        if role == "tool":
            logger.info("That is a call. Give its result on the next line.")
        if is_cut:
            logger.warning("The reply reached its limit of tokens. Raise task.max_new_tokens.")


def _read_tools(name: str) -> list[Any]:
    path = user_path(name)
    if not path.is_file():
        raise missing_file(path, "The file of tools")
    try:
        value = json.loads(path.read_bytes())
        tools = read_tools(value.get("tools", value) if isinstance(value, dict) else value)
    except (ValueError, RecursionError, RowError) as error:
        raise UserError(f"--tools {name} must hold a JSON list of tools: {error}") from None
    if not tools:
        raise UserError(f"--tools {name} lists no tool.")
    return tools


def _settings(task: TaskConfig, system: str | None, stated: set[str]) -> TaskConfig:
    """The model is prompted as in training, and as it is once exported."""
    if task.writes and not task.is_chat and task.chat_format != "auto":
        plain: dict[str, Any] = {"objective": "loss", "pack": False}
        if len(task.input_columns()) > 1:
            logger.warning(
                "The prompt has several columns. Fill in %r, and type that.", task.template
            )
            plain["template"] = "{prompt}"
        return task.without_functions().model_copy(update=plain)
    if not task.writes:
        logger.warning("The model was not tuned on chats. `predict --text` prompts it as it was.")
    # The run's limits suited its rows, and a conversation may be about anything.
    kept = task.model_dump(include={"system", "chat_template", "chat_template_kwargs", *stated})
    kept |= {} if system is None else {"system": system}
    return TaskConfig.model_validate(kept | {"chat_format": "messages"})


def _load_task(config: RunConfig, task: TaskConfig) -> Any:
    # These import transformers, which takes seconds: bad input has been refused by now.
    from zo_precond.finetune.models import load_model
    from zo_precond.finetune.tasks import build_task
    from zo_precond.finetune.training.machine.device import choose_device

    device = choose_device(config.model.device)
    return build_task(task, load_model(config.model, task, seed=config.train.seed, device=device))


def _questions() -> Iterator[str]:
    is_typed = sys.stdin.isatty()
    if is_typed:
        print("Type a message. Ctrl-D ends the conversation.", file=sys.stderr)
    with suppress(EOFError):
        while True:
            try:
                line = input("> " if is_typed and sys.stdout.isatty() else "")
                line.encode()
            except UnicodeError:
                raise UserError(f"The input is not {sys.stdin.encoding} text.") from None
            if line.strip():
                yield line.removesuffix("\r")
