"""`zo-precond chat`: a conversation in the terminal, or through a pipe."""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from zo_precond.finetune.commands.saved_run import load_saved, untouched
from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.row_error import RowError
from zo_precond.settings.errors import UserError
from zo_precond.settings.overrides import parse_override

if TYPE_CHECKING:
    from zo_precond.finetune.tasks.chat import Chat

logger = logging.getLogger(__name__)


def chat(
    source: str,
    overrides: Sequence[str],
    write: Callable[[str], None],
    *,
    system: str | None = None,
    base: bool = False,
) -> None:
    """Answer each line of standard input, and give the replies to `write` as they grow."""
    config = load_saved(source, overrides)
    if config.task.has_head:
        raise UserError("A classification head writes no text. Use `zo-precond predict --text`.")
    given = {parse_override(text, RunConfig).dotted for text in overrides}
    limits = {key for key in ("max_length", "max_new_tokens") if f"task.{key}" in given}
    task = _load_task(untouched(source, config) if base else config, system, limits)
    messages: list[dict[str, str]] = []
    for question in _questions():
        messages.append({"role": "user", "content": question})
        try:
            reply, is_cut = task.answer_aloud(messages, write)
        except RowError as error:
            raise UserError(f"The conversation cannot go on: {error}") from None
        write("\n")
        messages.append({"role": "assistant", "content": reply})
        if is_cut:
            logger.warning("The reply reached its limit of tokens. Raise task.max_new_tokens.")


def _load_task(config: RunConfig, system: str | None, stated: set[str]) -> "Chat":
    # These import transformers, which takes seconds: bad input has been refused by now.
    from zo_precond.finetune.models import load_model
    from zo_precond.finetune.tasks.chat import Chat
    from zo_precond.finetune.training.machine.device import choose_device

    # The run's limits suited its rows, and a conversation may be about anything.
    kept = config.task.model_dump(include={"system", "chat_template", *stated})
    task = TaskConfig.model_validate(
        kept | {"chat_format": "messages"} | ({} if system is None else {"system": system})
    )
    device = choose_device(config.model.device)
    chat = Chat(task, load_model(config.model, task, seed=config.train.seed, device=device))
    if not config.task.is_chat and config.task.chat_format != "auto":
        logger.warning("The model was not tuned on chats. `predict --text` prompts it as it was.")
    return chat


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
