"""Conversations that are written in the model's chat template already."""

from functools import cached_property

from zo_precond.finetune.config.template import cell_text
from zo_precond.finetune.data.fields.rows import Row, RowError
from zo_precond.finetune.tasks.chat import Chat
from zo_precond.finetune.text.examples import Example
from zo_precond.finetune.text.rendered import Rendered


class RenderedChat(Chat):
    """The text is taken as it stands, so its special tokens count."""

    @cached_property
    def _rendered(self) -> Rendered:
        return Rendered(self._template)

    def _row_examples(self, row: Row, labelled: bool) -> list[Example]:
        text = cell_text(row[self.config.chat_columns()[0]])
        text = self._tokens.escape(text, keep=self._tokens.specials_in(text))
        spans = self._rendered.replies(text)
        if not labelled:
            return [Example(self._tokens.encode(text[: spans[-1][0]]))]
        if not (spans := [span for span in spans if span[1] > span[0]]):
            raise RowError("it has no reply that ends as the chat template ends one.")
        spans = spans[-1:] if self.config.learn_replies == "last" else spans
        text = text[: spans[-1][1]]
        tokens = self._tokens.encode(text)
        if len(tokens) > self.layout.max_length:
            raise RowError(
                f"its {len(tokens):,} tokens do not fit {self.layout.max_length:,}. Raise "
                "task.max_length, or give it as messages, which are split to fit."
            )
        edges = [[self._token_at(text, edge, tokens) for edge in span] for span in spans]
        first, (start, end) = edges[0][0], edges[-1]
        self._longest_reply = max(self._longest_reply, end - start)
        example = Example(
            tokens[:first],
            [tokens[first:]],
            references=[self._reply(self._written(tokens[start:])).text],
            learned=[at - first for edge in edges for at in range(*edge)],
            generation_prompt=self._tokens.encode(text[: spans[-1][0]]),
        )
        return [example]
