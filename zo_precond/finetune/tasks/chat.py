"""Conversations: the loss is on the assistant's replies."""

import bisect
import datetime
import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.conversations import Conversation, read_conversation
from zo_precond.finetune.data.fields.messages import ROLES, Message, reasoning_of
from zo_precond.finetune.data.fields.rows import Row, RowError
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.models.architecture import Architecture
from zo_precond.finetune.scoring.generation import Generation
from zo_precond.finetune.scoring.replies.calls import CallMatcher
from zo_precond.finetune.scoring.replies.endings import end_tokens
from zo_precond.finetune.scoring.replies.reasoning import find_reply_format
from zo_precond.finetune.tasks.writing import PARTING_SPACE, Reply, WritingTask
from zo_precond.finetune.text.chat_template import CLOCK, ChatTemplate, shared_length
from zo_precond.finetune.text.dialect import calling
from zo_precond.finetune.text.examples import Example, Examples
from zo_precond.finetune.text.tokens import unescape
from zo_precond.finetune.text.turn_markers import require_chat_template
from zo_precond.settings.errors import shorten

logger = logging.getLogger(__name__)

_OLD_TURNS = "lost their oldest turns, to fit. Raise task.max_length to keep them."
_SPLIT = "were split, so that each reply is learned after as many turns as fit."
_LONG_REPLY = "lost the end of their reply, to fit. Raise task.max_length to keep it."
_LONG_CONTEXT = "lost the end of a message other than the last question, to fit."
_LONG_QUESTION = "have a last question that is too long by itself, so it lost its end."
_UNUSUAL_ROLE = "have the unusual role {!r}. Its messages are read, but not learned."
_UNUSED_TOOLS = "have tools, which the model's chat template leaves out."
_UNUSED_NAME = "have {!r}, which the model's chat template does not read."
_FIELDS = {"role", "content", "reasoning_content", "tool_calls", "tool_call_id", "enable_thinking"}


class Chat(WritingTask):
    def __init__(self, config: TaskConfig, loaded: LoadedModel) -> None:
        super().__init__(config, loaded)
        tokenizer = loaded.tokenizer
        require_chat_template(tokenizer)
        if CLOCK.search(tokenizer.get_chat_template()):
            self.date = datetime.date.fromisoformat(config.date) if config.date else _today()
        self._template = ChatTemplate(tokenizer, end_tokens(loaded), self.date)
        self._is_endless = self._template.markers.end is None
        self._tokens = self.layout.tokens = self._template.tokens
        self.calls = CallMatcher(self._as_written)
        self._format = find_reply_format(tokenizer)
        marks = self._format.opening + self._format.closing
        added = tokenizer.added_tokens_decoder.items()
        self._hidden = {at for at, token in added if token.special and token.content not in marks}
        self._notes: Counter[str] = Counter()

    def encode(self, rows: Any, name: str, *, labelled: bool = True) -> Examples:
        if self._is_endless:
            self._is_endless = False
            logger.warning(
                "The chat template ends a reply with no token of its own, so the model cannot "
                "learn to stop there."
            )
        self._notes.clear()
        examples = super().encode(rows, name, labelled=labelled)
        for note, count in self._notes.items():
            logger.warning("%d of the %s conversations %s", count, name, note)
        return examples

    def reply(self, generation: Generation) -> Reply:
        return self._reply(self._written(generation.ids))

    def _written(self, tokens: Sequence[int]) -> str:
        """Their text, with only those special tokens that mark the reasoning."""
        shown = [token for token in tokens if token not in self._hidden]
        return self._continuing(shown, skip_special_tokens=False)

    def _reply(self, written: str) -> Reply:
        reasoning, answer = self._format.split(written)
        answer = PARTING_SPACE.sub("", answer.removeprefix(self._format.gap).lstrip("\n"))
        return Reply(answer.rstrip(), reasoning if self._format.closing else None)

    def _as_written(self, *functions: tuple[str, dict[str, Any]]) -> str:
        """The text of a reply that makes these calls and says nothing."""
        return self._reference(self._template.prepare(calling(*functions)), 1)

    def _reference(self, chat: Conversation, at: int) -> str:
        if "tool_calls" not in chat.messages[at]:
            return self._reply(unescape(reasoning_of(chat.messages[at])[1])).text
        reply = self._template.reply(chat, at)
        tokens = self._tokens.encode(reply.text)
        start = self._token_at(reply.text, reply.start, tokens)
        return self._reply(self._written(tokens[start:])).text

    def _text_scores(
        self, written: Sequence[Generation], examples: Sequence[Example]
    ) -> list[dict[str, float]]:
        scores = super()._text_scores(written, examples)
        for own, generation, example in zip(scores, written, examples, strict=True):
            if example.calls is not None:
                own["tool_match"] = self.calls.match(self.reply(generation).text, example.calls)
        return scores

    def _example(self, row: Row, labelled: bool) -> Example:
        return self._row_examples(row, labelled)[-1]

    def _row_examples(self, row: Row, labelled: bool) -> list[Example]:
        chat = self._prepared(read_conversation(self.config, row, labelled=labelled))
        examples, earlier = [], self._notes.copy()
        while True:
            example, apart = self._fit(chat)
            examples.append(example)
            if not apart:
                self._notes = earlier + Counter(set(self._notes - earlier))
                return examples[::-1]
            chat = replace(chat, messages=chat.messages[: apart[-1] + 1], replies=apart)

    def _prepared(self, chat: Conversation) -> Conversation:
        """For the template, with a note of whatever that will not read."""
        if chat.tools and not self._template.dialect.has_tools:
            self._notes[_UNUSED_TOOLS] += 1
        for role in sorted({message["role"] for message in chat.messages}.difference(ROLES)):
            self._notes[_UNUSUAL_ROLE.format(shorten(role))] += 1
        # A result's name only repeats its call's.
        fields = {key for m in chat.messages for key in m if (m["role"], key) != ("tool", "name")}
        for name in sorted(fields.union(chat.options) - _FIELDS):
            if not re.search(rf"\b{re.escape(name)}\b", self._template.source):
                self._notes[_UNUSED_NAME.format(shorten(name))] += 1
        return self._template.prepare(chat)

    def _fit(self, chat: Conversation) -> tuple[Example, tuple[int, ...]]:
        """An example that fits, and the replies that need a sequence of their own."""
        example = self._last_reply(chat)
        if self._fits(example):
            return self._with_earlier_replies(chat, example)
        roles = [message["role"] for message in chat.messages]
        starts = [
            at for at in range(len(roles)) if roles[at] == "user" and roles[at - 1 : at] != ["user"]
        ]
        first = bisect.bisect_left(
            starts[1:-1], True, key=lambda at: self._fits(self._last_reply(_from(chat, at)))
        )
        short, left = chat, []
        splits = bool(chat.replies) and self.config.long_chats == "split"
        if len(starts) > 1:
            short = _from(chat, starts[first + 1])
            example = self._last_reply(short)
            self._notes[_SPLIT if splits else _OLD_TURNS] += 1
            left = [at for at in chat.replies if starts[0] < at < starts[first + 1]]
        if self._fits(example):
            example, apart = self._with_earlier_replies(short, replace(example, cut=not splits))
        else:
            example, apart = self._shortened(short, example), short.replies[:-1] * splits
        offset = len(chat.messages) - len(short.messages)
        return example, (*left * splits, *(at + offset for at in apart if at))

    def _last_reply(self, chat: Conversation) -> Example:
        """The whole conversation, however long, with a loss on its last reply if it has one."""
        encode, render = self._tokens.encode, self._template.render
        if not chat.replies:
            return Example(encode(render(chat, prompt=True)), asked=self._for_reward(chat))
        reply = self._template.reply(chat, chat.replies[-1])
        tokens = encode(reply.text)
        start = self._token_at(reply.text, reply.start, tokens)
        if not 0 < start < len(tokens):
            raise RowError("its prompt or its reply is empty. Fill it in, or remove the row.")
        self._longest_reply = max(self._longest_reply, len(tokens) - start)
        # A call is what such a conversation is about, so the last one is what the model writes.
        calls = [at for at in chat.replies if "tool_calls" in chat.messages[at]]
        at = calls[-1] if calls and self.config.objective == "loss" else chat.replies[-1]
        asked = replace(chat, messages=chat.messages[:at])
        functions = [call["function"] for call in chat.messages[at].get("tool_calls", ())]
        is_judged = self._template.dialect.has_calls and bool(functions or chat.tools)
        return Example(
            tokens[:start],
            [tokens[start:]],
            references=[self._reference(chat, at)],
            generation_prompt=encode(render(asked, prompt=True)),
            asked=self._for_reward(asked),
            calls=unescape(functions) if is_judged else None,
        )

    def _for_reward(self, chat: Conversation) -> list[Message]:
        return unescape(chat.messages) if self.config.functions else []

    def _with_earlier_replies(
        self, chat: Conversation, example: Example
    ) -> tuple[Example, tuple[int, ...]]:
        if len(chat.replies) < 2 or self.loaded.architecture is not Architecture.CAUSAL:
            return example, tuple(at for at in chat.replies[:-1] if at)
        whole = self._template.reply(chat, chat.replies[-1]).text
        tokens = example.prompt + example.continuations[0]
        learned, apart = set(range(len(example.prompt), len(tokens))), []
        for at in chat.replies[:-1]:
            try:
                span = self._template.locate(chat, at, whole)
            except RowError:
                # Some templates cannot end at a greeting, which answers no question.
                if any(message["role"] == "user" for message in chat.messages[:at]):
                    raise
                continue
            if span:
                start, end = (self._token_at(whole, edge, tokens) for edge in span)
                learned.update(range(max(start, 1), end))
            elif at:
                apart.append(at)
        first = min(learned)
        return replace(
            example,
            prompt=tokens[:first],
            continuations=[tokens[first:]],
            learned=sorted(at - first for at in learned),
        ), tuple(apart)

    def _token_at(self, text: str, place: int, tokens: list[int]) -> int:
        """The first of the `tokens` of `text` that reaches beyond the character `place`."""
        return shared_length(self._tokens.encode(text[:place]), tokens)

    def _fits(self, example: Example) -> bool:
        if example.continuations and len(example.continuations[0]) > self.layout.room_after(
            example.prompt
        ):
            return False
        return self._excess(example, 1) <= 0

    def _excess(self, example: Example, reserve: int) -> int:
        """By how many tokens the prompt is too long to leave `reserve` for the reply."""
        excess = len(example.prompt) - self.layout.room(reserve)
        if example.continuations and not self.generates:
            return excess
        asked = example.generation_prompt or example.prompt
        return max(excess, len(asked) - self.layout.room(self._reserve))

    def _shortened(self, chat: Conversation, example: Example) -> Example:
        """One turn that is too long. The context gives way first, and the question last."""
        prompt = range(len(chat.messages) - bool(chat.replies))
        question = [at for at in prompt if chat.messages[at]["role"] == "user"][-1:]
        reserve = min(sum(map(len, example.continuations)), self.layout.max_length // 2)
        if self._excess(example, reserve) > 0:
            others = [at for at in prompt if at not in question]
            if shorter := self._cut(chat, others, reserve) or self._cut(chat, others, 1):
                self._notes[_LONG_CONTEXT] += shorter != example
            elif shorter := self._cut(chat, prompt, reserve):
                self._notes[_LONG_QUESTION] += 1
            else:
                raise RowError(
                    "the chat template and the tools leave no room for its messages. "
                    "Raise task.max_length."
                )
            example = shorter
        kept = [reply[: self.layout.room_after(example.prompt)] for reply in example.continuations]
        self._notes[_LONG_REPLY] += kept != example.continuations
        self._notes = +self._notes
        return replace(example, continuations=kept, cut=True)

    def _cut(self, chat: Conversation, places: Sequence[int], reserve: int) -> Example | None:
        """The example with the longest of these messages shortened, if that makes it fit."""
        texts = {at: unescape(chat.messages[at]["content"]) for at in places}

        def capped(length: int) -> Example:
            messages = list(chat.messages)
            for at, text in texts.items():
                if len(text) > length:
                    messages[at] = messages[at] | {"content": self._tokens.escape(text[:length])}
            return self._last_reply(replace(chat, messages=messages))

        lengths = range(1, max(map(len, texts.values()), default=0) + 2)
        length = bisect.bisect_left(
            lengths, True, key=lambda n: self._excess(capped(n), reserve) > 0
        )
        return capped(length) if length else None


def _from(chat: Conversation, start: int) -> Conversation:
    """`chat` from the message `start` on, after the instructions that came before it."""
    kept = [m for m in chat.messages[:start] if m["role"] in ("system", "developer")]
    replies = tuple(at - start + len(kept) for at in chat.replies if at >= start)
    return replace(chat, messages=kept + chat.messages[start:], replies=replies)


def _today() -> datetime.date:
    return datetime.date.today()
