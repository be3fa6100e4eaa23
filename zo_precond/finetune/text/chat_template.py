"""A conversation as the tokenizer's chat template writes it, and where its replies are."""

import datetime
import inspect
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from zo_precond.finetune.data.fields.conversations import Conversation
from zo_precond.finetune.data.fields.messages import END_THINK, THINK, Message, reasoning_of
from zo_precond.finetune.data.fields.row_error import RowError
from zo_precond.finetune.text.dialect import Dialect
from zo_precond.finetune.text.tokens import Tokens, any_of, unescape
from zo_precond.finetune.text.turn_markers import PLACEHOLDER, TEMPLATE_ERRORS, find_turn_markers
from zo_precond.settings.errors import shorten

_OTHER_TEMPLATE = "Choose a model whose template has a place for that, or set task.chat_template."
CLOCK = re.compile(r"""strftime_now\(\s*("[^"]*"|'[^']*')\s*\)""")
"""A template's call for today's date, with its quoted format."""


class Reply(NamedTuple):
    text: str
    """The conversation up to the end of this reply's turn."""
    start: int
    """Where the model begins to write."""
    history: int
    """Where the earlier messages end, and the assistant's header begins."""

    @property
    def written(self) -> str:
        return self.text[self.start :]


class ChatTemplate:
    """Takes conversations that `prepare` has escaped, and gives text for `Tokens.encode`.

    A reply is found by what it adds to the template's output, never by a search for its text.
    """

    def __init__(
        self, tokenizer: Any, ends: Collection[int], date: datetime.date | None = None
    ) -> None:
        """The model stops at the tokens `ends`. `date` is what the template takes for today."""
        self._tokenizer, self._date = tokenizer, date
        self.markers = find_turn_markers(tokenizer, ends)
        self._stops = [text for text, token in tokenizer.get_added_vocab().items() if token in ends]
        self.stop = any_of(self._stops)
        self.tokens = Tokens(tokenizer, [*self.markers.around, *self._stops])
        self.source: str = tokenizer.get_chat_template()
        self.dialect = Dialect(self._apply)
        # These steer transformers, and are no variables of a template.
        self._reserved = {*inspect.signature(tokenizer.apply_chat_template).parameters, "messages"}
        self._reserved.discard("documents")
        self._shown_roles: set[tuple[str, bool]] = set()
        self._latest: Conversation | None = None
        self._replies: dict[int, Reply] = {}

    def prepare(self, chat: Conversation) -> Conversation:
        """`chat` with users' text escaped. Refuses it if the template would leave out a turn."""
        if reserved := self._reserved.intersection(chat.options):
            raise RowError(f"its chat_template_kwargs cannot set {min(reserved)!r}.")
        if not self.dialect.has_calls and any("tool_calls" in m for m in chat.messages):
            raise RowError(f"the chat template leaves out its tool calls. {_OTHER_TEMPLATE}")
        chat = replace(chat, messages=list(map(self.dialect.placed, chat.messages)))
        replies = " ".join(m["content"] for m in chat.messages if m["role"] == "assistant")
        read = spelt = set(self.tokens.specials_in(replies)).difference(self._stops)
        if spelt - {THINK, END_THINK}:
            # A template may look for a token in a reply. That token is then part of the format.
            def written(read: Collection[str]) -> str:
                return unescape(self.render(self._escape(chat, read)))

            given = written(spelt)
            read = {s for s in spelt if s in (THINK, END_THINK) or written(spelt - {s}) != given}
        chat = self._escape(chat, read)
        for at, message in enumerate(chat.messages):
            self._require_turn(chat, at, message["role"])
        return chat

    def render(self, chat: Conversation, *, prompt: bool = False) -> str:
        try:
            messages = list(map(self.dialect.spelt, chat.messages))
            return self._apply(replace(chat, messages=messages), prompt)
        except TEMPLATE_ERRORS as error:
            reason = shorten(unescape(str(error)), 200)
            raise RowError(f"the chat template refuses it: {reason}") from error

    def reply(self, chat: Conversation, at: int) -> Reply:
        """The message `at`, as the template writes it when it is the last."""
        if chat is not self._latest:
            self._latest, self._replies = chat, {}
        if at not in self._replies:
            reply = self._reply(chat, at)
            self.require_parts(chat, at, lambda other: self._reply(other, at).text, reply.written)
            self._replies[at] = reply
        return self._replies[at]

    def require_parts(
        self, chat: Conversation, at: int, write: Callable[[Conversation], str], written: str
    ) -> None:
        """Each part of a reply must be in `written`, or else change what `write` gives."""
        for name, part in _parts(chat.messages[at]):
            if part not in written:  # The template may have quoted it.
                messages = list(chat.messages)
                messages[at] = _marked(messages[at], part) | {"role": "assistant"}
                if PLACEHOLDER not in write(replace(chat, messages=messages)):
                    raise RowError(
                        f"the chat template leaves out the {name} of its reply "
                        f"({shorten(unescape(part), 40)!r}). {_OTHER_TEMPLATE}"
                    )

    def locate(self, chat: Conversation, at: int, whole: str) -> tuple[int, int] | None:
        """An earlier reply's span in `whole`, unless the template writes it otherwise there."""
        reply = self.reply(chat, at)
        if whole.startswith(reply.text):
            return reply.start, len(reply.text)
        # Templates leave the reasoning out of earlier replies, even where it is an empty block.
        start = shared_length(reply.text[: reply.start], whole)
        stop = self.stop.search(whole, start)
        if start < reply.history or not stop or reasoning_of(chat.messages[at])[0]:
            return None
        return (start, stop.end()) if reply.text.endswith(whole[start : stop.end()]) else None

    def _reply(self, chat: Conversation, at: int) -> Reply:
        before, message = chat.messages[:at], chat.messages[at]

        def ending_in(last: Message) -> str:
            return self.render(replace(chat, messages=[*before, last]))

        text = ending_in(message)
        head, found, tail = ending_in({"role": "assistant", "content": PLACEHOLDER}).rpartition(
            PLACEHOLDER
        )
        if not found:
            raise RowError("the chat template drops its reply. Use task.template instead.")
        start = history = shared_length(head, text)
        if before:
            asked = replace(chat, messages=before)
            prompt = self.render(asked, prompt=True)
            history = shared_length(self.render(asked), prompt)
            if prompt.startswith(head) and (
                rest := _lost_reasoning(
                    message, prompt[len(head) :], text[start:].removesuffix(tail)
                )
            ):
                text, start = prompt + rest + tail, len(prompt)
            elif text.startswith(prompt):
                start = len(prompt)
            elif history <= shared_length(prompt, text):
                start = min(shared_length(prompt, text), len(head))
        # Nothing is generated after the end of the turn, so nothing after it is learned.
        stop = self.stop.search(text, start)
        return Reply(text[: stop.end()] if stop else text, start, history)

    def _require_turn(self, chat: Conversation, at: int, role: str) -> None:
        """Templates pass over a role that they do not know, or do not expect in that place."""
        if (role, at == 0) in self._shown_roles or role == "assistant":
            return
        messages = list(chat.messages)
        messages[at] = messages[at] | {"content": PLACEHOLDER}
        if PLACEHOLDER not in self.render(replace(chat, messages=messages, is_begun=False)):
            raise RowError(
                f"the chat template leaves out its message {at + 1}, of the role "
                f"{shorten(unescape(role))!r}. {_OTHER_TEMPLATE}"
            )
        self._shown_roles.add((role, at == 0))

    def _apply(self, chat: Conversation, prompt: bool = False) -> str:
        template = self._tokenizer.get_chat_template(tools=chat.tools)
        if date := self._date:  # transformers passes no function to a template.
            template = CLOCK.sub(lambda call: date.strftime(call[1]), template)
        return self._tokenizer.apply_chat_template(
            chat.messages,
            tools=chat.tools,
            tokenize=False,
            add_generation_prompt=prompt and not chat.is_begun,
            continue_final_message=prompt and chat.is_begun,
            chat_template=template,
            **chat.options,
        )

    def _escape(self, chat: Conversation, read: Collection[str]) -> Conversation:
        escape = self.tokens.escape
        messages = [escape(m, read if m["role"] == "assistant" else ()) for m in chat.messages]
        return replace(
            chat, messages=messages, tools=escape(chat.tools), options=escape(chat.options)
        )


def shared_length(first: Sequence[Any], second: Sequence[Any]) -> int:
    """The length of the beginning that the two have in common."""
    pairs = enumerate(zip(first, second, strict=False))
    return next((at for at, (a, b) in pairs if a != b), min(len(first), len(second)))


def _parts(reply: Message) -> Iterator[tuple[str, str]]:
    """What each part of a reply is called, and its text."""
    reasoning, answer = reasoning_of(reply)
    parts = [("reasoning", reasoning), ("text", answer)]
    for call in reply.get("tool_calls", ()):
        values = call["function"]["name"], *call["function"]["arguments"].values()
        parts += [("tool calls", value) for value in values if isinstance(value, str)]
    return ((name, text.strip()) for name, text in parts if text.strip())


def _marked(value: Any, part: str) -> Any:
    if isinstance(value, dict):
        return {k: v if k in ("type", "id") else _marked(v, part) for k, v in value.items()}
    if isinstance(value, list):
        return [_marked(item, part) for item in value]
    return value.replace(part, PLACEHOLDER) if isinstance(value, str) else value


def _lost_reasoning(message: Message, opened: str, written: str) -> str | None:
    """What follows a thinking block's opening, if the template took the block out of the reply.

    Such a template opens the block in its prompt, so the model does write what was taken out.
    """
    content, opening = unescape(message["content"]).strip(), opened.strip()
    left = unescape(written).strip()
    if not opening or left == content or not content.endswith(left):
        return None
    escaped = message["content"].strip()
    if content.startswith(opening):
        escaped = escaped[
            next(n for n in range(len(escaped) + 1) if unescape(escaped[:n]) == opening) :
        ]
    return escaped.removeprefix(opened[len(opened.rstrip()) :])
