"""Learning from replies that were compared or rated, against the model that the run began with."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from zo_precond.finetune.data.fields.preferences import Feedback, read_feedback
from zo_precond.finetune.data.fields.rows import Row, RowError
from zo_precond.finetune.outputs.progress import make_bar
from zo_precond.finetune.scoring.ownership import by_row
from zo_precond.finetune.tasks.base import Batch, Totals
from zo_precond.finetune.tasks.chat import Chat
from zo_precond.finetune.tasks.plain_prompts import PlainPrompts
from zo_precond.finetune.tasks.writing import WritingTask
from zo_precond.finetune.text.chat_template import shared_length
from zo_precond.finetune.text.examples import Example, Examples
from zo_precond.integrations.accelerate import reshard_all
from zo_precond.optim.rows.probing.interface import scored

_REFERENCE_TOKENS = 2048
# Below this, a difference of log-probabilities is rounding.
_TIE = 1e-3


class Preference(WritingTask):
    """TRL's losses: DPO's `sigmoid` for pairs, and KTO's `apo_zero_unpaired` for ratings.

    An example's `values` are its replies' log-probabilities under the model as it was when the
    rows were encoded. Its `label` says whether the first reply is good.
    """

    def encode(self, rows: Any, name: str, *, labelled: bool = True) -> Examples:
        examples = super().encode(rows, name, labelled=labelled)
        return self._with_references(examples) if labelled else examples

    def weight(self, batch: Batch) -> float:
        return float(len(batch.examples))

    @torch.no_grad()
    def evaluate(self, batch: Batch) -> Totals:
        scores = self._log_probabilities(batch)
        margins = self._margins(scores, batch)
        terms = {"loss": self._losses(margins), "wins": _wins(margins)}
        if self.config.feedback == "pairs":
            terms["chosen_likelier"] = _wins(scores[:, 0] - scores[:, 1])
        return {name: (term.sum().item(), len(term)) for name, term in terms.items()}

    def answer(self, example: Example) -> list[int]:
        return next(iter(example.continuations), [])

    def wanted(self, example: Example) -> str | None:
        text = self._continuing(self.answer(example), skip_special_tokens=True)
        return text.strip() if example.label else None

    @abstractmethod
    def _tokenized(self, feedback: Feedback) -> list[list[int]]:
        """The prompt alone, and then with each reply."""

    def _row_examples(self, row: Row, labelled: bool) -> list[Example]:
        if not labelled:
            return super()._row_examples(row, labelled)
        feedback, layout = read_feedback(self.config, row), self.layout
        asked, *wholes = self._tokenized(feedback)
        # Tokens may merge across the prompt's end.
        start = min(shared_length(asked, whole) for whole in wholes)
        replies = [whole[start:] for whole in wholes]
        if not all(replies):
            raise RowError("one of its replies is empty. Fill it in, or remove the row.")
        whole_prompt = asked[:start] or layout.prompt("".join, [""], 0)[0]
        longest = max(map(len, replies))
        self._longest_reply = max(self._longest_reply, longest)
        prompt = self._ending(whole_prompt, min(longest, layout.max_length // 2))
        kept = [reply[: layout.room_after(prompt)] for reply in replies]
        return [
            Example(
                prompt,
                kept,
                label=int(feedback.is_good),
                cut=(prompt, kept) != (whole_prompt, replies),
                generation_prompt=self._ending(asked or prompt, self._reserve),
            )
        ]

    def _ending(self, prompt: list[int], reserve: int) -> list[int]:
        """As much of a prompt's end as leaves room, since that is what the reply answers."""
        excess, opening = len(prompt) - self.layout.room(reserve), len(self.layout.opening)
        return prompt[:opening] + prompt[opening + excess :] if excess > 0 else prompt

    def _objective(self, batches: Sequence[Batch]) -> Tensor:
        margins = [self._margins(self._log_probabilities(batch), batch) for batch in batches]
        return self._losses(torch.cat(margins)).mean()

    def _row_losses(self, batch: Batch) -> Tensor:
        layout = by_row(batch.inputs, len(batch.examples), self.loaded)
        return scored(
            layout, lambda: self._losses(self._margins(self._log_probabilities(batch), batch))
        )

    def _log_probabilities(self, batch: Batch) -> Tensor:
        """[rows, replies]"""
        shape = len(batch.examples), -1
        return self._scorer.log_probabilities(batch.inputs).sum(1).view(shape)

    def _margins(self, scores: Tensor, batch: Batch) -> Tensor:
        """How far each row has moved the right way from the reference."""
        gains = scores - scores.new_tensor([example.values for example in batch.examples])
        if self.config.feedback == "pairs":
            return gains[:, 0] - gains[:, 1]
        return gains[:, 0] * (2 * batch.labels - 1)

    def _losses(self, margins: Tensor) -> Tensor:
        assert self.config.beta is not None
        scaled = self.config.beta * margins
        return -F.logsigmoid(scaled) if self.config.feedback == "pairs" else (-scaled).sigmoid()

    def _with_references(self, examples: Examples) -> Examples:
        references: dict[int, list[float]] = {}
        with make_bar("Reference", "row", total=len(examples), passing=True) as bar:
            for rows in self._reference_batches(examples):
                with self.loaded.inference():
                    scores = self._log_probabilities(self.collate([examples[at] for at in rows]))
                references.update(zip(rows, scores.tolist(), strict=True))
                bar.update(len(rows))
        reshard_all(self.loaded.model)
        known = Examples()
        for at, example in enumerate(examples):
            known.append(replace(example, values=references[at]))
        return known

    def _reference_batches(self, examples: Examples) -> Iterator[list[int]]:
        lengths = self.lengths(examples)
        order, start = (-lengths).argsort(kind="stable").tolist(), 0
        while start < len(order):
            size = max(1, _REFERENCE_TOKENS // (2 * int(lengths[order[start]])))
            yield from self.batches(order[start : start + size], lengths, size)
            start += size


class TextPreference(Preference, PlainPrompts):
    def _tokenized(self, feedback: Feedback) -> list[list[int]]:
        layout, tokenizer = self.layout, self.loaded.tokenizer
        end = [] if tokenizer.eos_token_id is None else [tokenizer.eos_token_id]
        texts = [whole.removesuffix(tokenizer.eos_token or "") for whole in feedback.wholes]
        prompt, *wholes = (
            layout.opened(layout.tokens.filled("".join, [text]))
            for text in (feedback.prompt, *texts)
        )
        return [prompt, *(whole + end for whole in wholes)]


class ChatPreference(Preference, Chat):
    def _tokenized(self, feedback: Feedback) -> list[list[int]]:
        template, first, *others = self._template, *feedback.wholes
        texts = [template.render(template.prepare(feedback.prompt), prompt=True)]
        for chat in (self._prepared(first), *map(template.prepare, others)):
            texts.append(template.render(chat))
            written = texts[-1][shared_length(texts[0], texts[-1]) :]
            for at in chat.replies:
                template.require_parts(chat, at, template.render, written)
        return list(map(self._tokens.encode, texts))


def _wins(margins: Tensor) -> Tensor:
    """A tie is half a win."""
    return torch.where(margins.abs() < _TIE, 0.5, (margins > 0).float())
