"""What the tasks that learn to write a text have in common."""

import logging
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import cycle, product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.config.template import Template
from zo_precond.finetune.data.fields.rows import Row
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.models.architecture import Architecture
from zo_precond.finetune.scoring.generation import Generation, Generator
from zo_precond.finetune.scoring.ownership import by_generation
from zo_precond.finetune.scoring.reading import Reading, plan_reading
from zo_precond.finetune.scoring.replies.endings import ends_at_line
from zo_precond.finetune.scoring.replies.saved_generation import write_as_predicted
from zo_precond.finetune.scoring.replies.scores import score_text
from zo_precond.finetune.scoring.replies.variety import variety_totals, with_variety
from zo_precond.finetune.scoring.rewards import Attempt
from zo_precond.finetune.scoring.scorer import Scorer
from zo_precond.finetune.tasks.base import Batch, Task, Totals
from zo_precond.finetune.text.examples import Example, Examples
from zo_precond.noise import derive_key
from zo_precond.optim.rows.probing.interface import announce

logger = logging.getLogger(__name__)

CUT = "cut_at_limit"
_FEWEST_NEW_TOKENS = 32
# One space parts a reply from its prompt. More are an indent.
PARTING_SPACE = re.compile(r"\A (?![ \t])")


class Reply(NamedTuple):
    """What the model wrote, in the form that the data gives its replies."""

    text: str
    reasoning: str | None = None
    """None where the chat template has no place for any."""


class WritingTask(Task):
    """An example has one continuation. The loss is the mean cross-entropy of learned tokens."""

    def __init__(self, config: TaskConfig, loaded: LoadedModel) -> None:
        super().__init__(config, loaded)
        write_as_predicted(config, loaded, self.layout)
        self._scorer = Scorer(loaded)
        self.generates = config.objective != "loss" or config.reward is not None
        self.new_tokens = config.max_new_tokens or _FEWEST_NEW_TOKENS
        # A long prompt is cut to leave this much room. After a short one, there is more.
        self._reserve = min(self.new_tokens, self.layout.max_length // 2)
        self._longest_reply = 0

    def encode(self, rows: Any, name: str, *, labelled: bool = True) -> Examples:
        self._longest_reply = 0
        examples = super().encode(rows, name, labelled=labelled)
        longest, generation = self._longest_reply, self.loaded.base.generation_config
        if self.config.max_new_tokens is None:
            self.new_tokens = max(self.new_tokens, 2 * longest)
            generation.max_new_tokens = max(generation.max_new_tokens, self.new_tokens)
        elif longest > self.new_tokens:
            logger.warning(
                "The %s rows have replies of up to %d tokens, and task.max_new_tokens lets the "
                "model write only %d. Raise it, or set it to null to follow the data.",
                *(name, longest, self.new_tokens),
            )
        return examples

    def weight(self, batch: Batch) -> float:
        if self.config.objective != "loss":
            return super().weight(batch)
        return float(_token_count(batch))

    @torch.no_grad()
    def evaluate(self, batch: Batch) -> Totals:
        totals: Totals = {}
        has_answers = self.config.kind != "reward"
        if has_answers:
            totals["loss"] = self._summed_loss(batch).item(), _token_count(batch)
        if self.generates:
            totals |= self.judge(batch)
        return totals

    def judge(self, batch: Batch) -> Totals:
        """The batch's share of the figures that need the model to write."""
        written, totals = self.write(batch), {}
        if self.config.kind != "reward":
            scores = self._text_scores(written, batch.examples)
            for name in dict.fromkeys(name for row in scores for name in row):
                values = [row[name] for row in scores if name in row]
                totals[name] = sum(values), float(len(values))
        if self._reward and self.config.figures:
            answers = [self.reply(generation).text for generation in written]
            attempts = zip(_attempts(written, batch.examples), answers, strict=True)
            totals |= self._reward.figures([a._replace(text=text) for a, text in attempts])
        if self._reward and self.config.reward:
            totals["reward"] = sum(self.scores("reward", written, batch.examples)), len(written)
            totals |= self._reward.by_name(_attempts(written, batch.examples))
        if self.config.kind == "reward":
            totals["length"] = sum(generation.tokens for generation in written), len(written)
        if self.config.objective == "reward":
            prompts = self.loaded.tokenizer.batch_decode(_prompts(batch.examples))
            totals |= variety_totals(prompts, [generation.raw for generation in written])
        return totals

    @torch.no_grad()
    def drift(self, batch: Batch) -> Totals:
        """On the start's `own_replies`, this estimates the KL divergence from it, for a token."""
        start = sum(sum(example.values) for example in batch.examples)
        return {
            "drift": (
                self._scorer.token_losses(batch.inputs).double().sum().item() - start,
                _token_count(batch),
            )
        }

    def summarize(self, means: dict[str, float]) -> dict[str, float]:
        return with_variety(means)

    def predict(self, batch: Batch) -> list[dict[str, Any]]:
        results = []
        for generation in self.write(batch):
            text, reasoning = self.reply(generation)
            results.append({"prediction": text, CUT: generation.cut})
            results[-1] |= {} if reasoning is None else {"reasoning": reasoning}
        return results

    def write(
        self, batch: Batch, on_token: Callable[[Generation], None] | None = None
    ) -> list[Generation]:
        """Only a training batch has the seeds to sample with."""
        prompts, limits = _prompts(batch.examples), list(map(self._limit, batch.examples))
        longest, loaded = max(prompts, key=len), self.loaded
        if batch.seeds:
            limits = [min(limit, self._room(longest, loaded.max_length)) for limit in limits]
            return self._generator(prompts, limits, self.config.temperature or 0.0, batch.seeds)
        # A batch goes on for as long as any of its rows, and takes them all along.
        if max(limits) <= self._room(longest, loaded.short_length or loaded.max_length):
            return self._generator(prompts, limits, on_token=on_token)
        return [
            self._generator([prompt], [limit], on_token=on_token)[0]
            for prompt, limit in zip(prompts, limits, strict=True)
        ]

    def example_of(self, row: Row, *, labelled: bool) -> Example:
        return self._example(row, labelled)

    def answer_aloud(self, row: Row, say: Callable[[str], None]) -> tuple[Reply, bool]:
        """The reply, and whether it was cut off. `say` is given its text as that is written."""
        said = ""

        def on_token(generation: Generation, is_last: bool = False) -> None:
            nonlocal said
            text = generation.raw.strip()
            # A character may take several tokens.
            text = text if is_last else text.rstrip("\ufffd")
            if text.startswith(said) and text != said:
                say(text[len(said) :])
                said = text

        batch = self.collate([self._example(row, labelled=False)])
        with self.loaded.inference():
            (generation,) = self.write(batch, on_token)
        on_token(generation, is_last=True)
        return self.reply(generation), generation.cut

    def sample(
        self,
        examples: Sequence[Example],
        seeds: Sequence[Sequence[int]],
        temperature: float,
        most_rows: int | None,
    ) -> list[list[Generation]]:
        """For each example, a reply for each of its `seeds`."""
        prompts, count = _prompts(examples), len(seeds[0])
        room = self._room(max(prompts, key=len), self.loaded.max_length)
        limits = [min(self._limit(example), room) for example in examples]
        most_rows = most_rows or max(len(examples), self._generator.most_rows(prompts))
        size, groups = max(1, most_rows // count), [list[Generation]() for _ in examples]
        for first, turn in product(range(0, len(examples), size), range(0, count, most_rows)):
            own = slice(first, first + size)
            keys = [key[n] for n in range(count)[turn : turn + most_rows] for key in seeds[own]]
            written = self._generator(prompts[own], limits[own], temperature, keys)
            for group, generation in zip(cycle(groups[own]), written):
                group.append(generation)
        return groups

    def as_example(self, asked: Example, generation: Generation) -> Example:
        """With a loss on the very tokens that were written."""
        return Example(_prompts([asked])[0], [[*generation.ids, *generation.end]])

    def own_replies(self, examples: Sequence[Example], seed: int, most_rows: int) -> list[Example]:
        """A sampled reply to each, whose `values` are its tokens' losses now."""
        replies = []
        for first in range(0, len(examples), most_rows):
            asked = examples[first : first + most_rows]
            seeds = [[derive_key(seed, first + row)] for row in range(len(asked))]
            written = self.sample(asked, seeds, 1.0, most_rows)
            own = [self.as_example(e, g) for e, (g,) in zip(asked, written, strict=True)]
            reading = self.collate(own).inputs
            losses = self._scorer.token_losses(reading).split(reading.counts)
            replies += [replace(e, values=x.tolist()) for e, x in zip(own, losses, strict=True)]
        return replies

    def weighed_losses(self, batch: Batch, weigh: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """What `weigh` makes of each token's cross-entropy and the batch's `terms`."""
        return self._scorer.token_losses(batch.inputs, weigh, batch.terms)

    def scores(
        self, name: str, written: Sequence[Generation], examples: Sequence[Example]
    ) -> list[float]:
        """The reward, or a metric, of each."""
        if name == "reward":
            assert self._reward is not None
            return self._reward.totals(_attempts(written, examples))
        return [scores[name] for scores in self._text_scores(written, examples)]

    def reply(self, generation: Generation) -> Reply:
        text = self._continuing(generation.ids, skip_special_tokens=True)
        lead = Template.parse(self.config.completion).literals[0]
        if gap := lead[: len(lead) - len(lead.lstrip())]:
            return Reply(text.removeprefix(gap))
        return Reply(PARTING_SPACE.sub("", text) if self.layout.owes_space else text)

    def samples(self, batch: Batch) -> list[dict[str, Any]]:
        written, decode = self.write(batch), self.loaded.tokenizer.decode
        samples = [
            {"prompt": decode(prompt, skip_special_tokens=True)}
            | {
                "text": self.reply(generation).text,
                "tokens": generation.tokens,
                "cut": generation.cut,
            }
            for prompt, generation in zip(_prompts(batch.examples), written, strict=True)
        ]
        for sample, example in zip(samples, batch.examples, strict=True):
            sample["wanted"] = self.wanted(example)
        if self.config.reward:
            for sample, reward in zip(
                samples, self.scores("reward", written, batch.examples), strict=True
            ):
                sample["reward"] = reward
        return samples

    def wanted(self, example: Example) -> str | None:
        """The reply that the data has, to show beside the model's."""
        return next(iter(example.references), None)

    def _objective(self, batches: Sequence[Batch]) -> Tensor:
        name, weight = self.config.objective, sum(map(self.weight, batches))
        if name == "loss":
            return torch.stack([self._summed_loss(batch) for batch in batches]).sum() / weight
        mean = sum(sum(self.scores(name, self.write(b), b.examples)) for b in batches) / weight
        return torch.tensor(-mean if name == "reward" else 1 - mean, device=self.loaded.device)

    def _row_losses(self, batch: Batch) -> Tensor:
        name, reading = self.config.objective, batch.inputs
        if name == "loss":
            return self._scorer.token_losses(reading)
        announce(by_generation(len(batch.examples), self.loaded))
        scores = torch.tensor(
            self.scores(name, self.write(batch), batch.examples), device=self.loaded.device
        )
        return -scores if name == "reward" else 1 - scores

    def _inputs(self, examples: Sequence[Example]) -> Reading | None:
        if not examples[0].continuations:
            return None
        prompts = [example.prompt for example in examples]
        continuations = [example.continuations for example in examples]
        learned = [example.learned for example in examples]
        return plan_reading(self.layout, prompts, continuations, self.loaded.device, learned)

    def _fitted(
        self,
        fill: Callable[[Sequence[str]], str],
        values: Sequence[str],
        answer: list[int] | None,
        references: Sequence[str] = (),
    ) -> Example:
        """A prompt and its answer in `max_length` tokens. If both are long, each gets half."""
        if answer is None:
            prompt, cut = self.layout.prompt(fill, values, self._reserve)
            return Example(prompt, cut=cut)
        self._longest_reply = max(self._longest_reply, len(answer))
        reserve = min(len(answer), self.layout.max_length // 2)
        reserve = max(reserve, self._reserve) if self.generates else reserve
        prompt, cut = self.layout.prompt(fill, values, reserve)
        kept = answer[: self.layout.room_after(prompt)]
        return Example(prompt, [kept], references=list(references), cut=cut or kept != answer)

    def _summed_loss(self, batch: Batch) -> Tensor:
        return -self._scorer.log_probabilities(batch.inputs).sum()

    def _text_scores(
        self, written: Sequence[Generation], examples: Sequence[Example]
    ) -> list[dict[str, float]]:
        is_span = self.config.kind == "question_answering"
        return [
            score_text(self.reply(generation).text, example.references, is_span=is_span)
            for example, generation in zip(examples, written, strict=True)
        ]

    def _limit(self, example: Example) -> int:
        """The most tokens to write. A reply that is twice its reference is wrong by then."""
        prompt, limit = example.generation_prompt or example.prompt, self.config.max_new_tokens
        if limit is None and example.continuations:
            reference = len(example.prompt) + len(example.continuations[0]) - len(prompt)
            limit = max(_FEWEST_NEW_TOKENS, 2 * reference)
        limit = limit or self.loaded.base.generation_config.max_new_tokens
        return min(limit, self._room(prompt, self.loaded.max_length))

    def _room(self, prompt: Sequence[int], length: int | None) -> int:
        """How many tokens can follow `prompt` before the model reads more than `length`."""
        if length is None:
            return sys.maxsize
        return max(1, self.layout.room_after(prompt) + length - self.layout.max_length)

    def _continuing(self, tokens: Sequence[int], *, skip_special_tokens: bool) -> str:
        """Their text. Decoded alone, SentencePiece's first token would lose its space."""
        is_causal = self.loaded.architecture is Architecture.CAUSAL
        anchor = self.layout.tokens.plain("a") if is_causal else []
        decode = partial(self.loaded.tokenizer.decode, skip_special_tokens=skip_special_tokens)
        return decode([*anchor, *tokens])[len(decode(anchor)) :]

    @cached_property
    def _generator(self) -> Generator:
        one_line = ends_at_line(self.config, self.loaded)
        return Generator(self.loaded, self.layout, self.new_tokens, one_line=one_line)


def _token_count(batch: Batch) -> int:
    return sum(len(example.targets[0]) for example in batch.examples)


def _prompts(examples: Sequence[Example]) -> list[list[int]]:
    return [example.generation_prompt or example.prompt for example in examples]


def _attempts(written: Sequence[Generation], examples: Sequence[Example]) -> list[Attempt]:
    return [Attempt(e, g.raw, g.ids + g.end) for e, g in zip(examples, written, strict=True)]
