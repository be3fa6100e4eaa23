"""What the tasks that learn to write a text have in common."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import cycle
from typing import Any

import torch
from torch import Tensor

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.tasks.base import Batch, Task, Totals
from zo_precond.finetune.tasks.endings import stop_at_learned_end
from zo_precond.finetune.tasks.examples import Example
from zo_precond.finetune.tasks.generation import Generation, Generator
from zo_precond.finetune.tasks.metrics import exact_match, word_f1
from zo_precond.finetune.tasks.ownership import by_generation
from zo_precond.finetune.tasks.reading import Reading, plan_reading
from zo_precond.finetune.tasks.rewards import Attempt
from zo_precond.finetune.tasks.scorer import Scorer
from zo_precond.optim.probing.rows.layout import announce

_TEXT_METRICS = {"exact_match": exact_match, "f1": word_f1}


class WritingTask(Task):
    """An example has one continuation. The loss is the mean cross-entropy of learned tokens."""

    one_line = False
    """Whether a line break ends what the model writes."""

    def __init__(self, config: TaskConfig, loaded: LoadedModel) -> None:
        super().__init__(config, loaded)
        stop_at_learned_end(config, loaded)
        self._scorer = Scorer(loaded)
        self.generates = config.objective != "loss" or config.reward is not None
        # Half of a sequence stays free for the prompt.
        self._new_tokens = min(config.max_new_tokens, self.layout.max_length // 2)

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
            written = self.write(batch)
            for name in [*_TEXT_METRICS] * has_answers + ["reward"] * bool(self._reward):
                totals[name] = sum(self._scores(name, written, batch)), len(written)
            if self._reward:
                totals |= self._reward.by_name(_attempts(written, batch))
            if not has_answers:
                totals["length"] = sum(generation.tokens for generation in written), len(written)
        return totals

    def predict(self, batch: Batch) -> list[dict[str, Any]]:
        return [{"prediction": generation.text} for generation in self.write(batch)]

    def write(self, batch: Batch) -> list[Generation]:
        """Only a training batch has the seeds to sample with."""
        temperature = self.config.temperature if batch.seeds else 0.0
        return self._generator(_prompts(batch), temperature, batch.seeds)

    def samples(self, batch: Batch) -> list[dict[str, Any]]:
        written, decode = self.write(batch), self.loaded.tokenizer.decode
        samples = [
            {"prompt": decode(prompt, skip_special_tokens=True)}
            | {"text": generation.text, "tokens": generation.tokens, "cut": generation.cut}
            for prompt, generation in zip(_prompts(batch), written, strict=True)
        ]
        if self._reward:
            for sample, reward in zip(samples, self._scores("reward", written, batch), strict=True):
                sample["reward"] = reward
        return samples

    def _objective(self, batches: Sequence[Batch]) -> Tensor:
        name, weight = self.config.objective, sum(map(self.weight, batches))
        if name == "loss":
            return torch.stack([self._summed_loss(batch) for batch in batches]).sum() / weight
        mean = sum(sum(self._scores(name, self.write(b), b)) for b in batches) / weight
        return torch.tensor(-mean if name == "reward" else 1 - mean, device=self.loaded.device)

    def _row_losses(self, batch: Batch) -> Tensor:
        name, reading = self.config.objective, batch.inputs
        if name == "loss":
            return self._scorer.token_losses(reading)
        most_copies = self._generator.most_copies(_prompts(batch))
        announce(by_generation(len(batch.examples), self.loaded, most_copies))
        scores = torch.tensor(
            self._scores(name, self.write(batch), batch), device=self.loaded.device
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
            prompt, cut = self.layout.prompt(fill, values, self._new_tokens)
            return Example(prompt, cut=cut)
        reserve = min(len(answer), self.layout.max_length // 2)
        reserve = max(reserve, self._new_tokens) if self.generates else reserve
        prompt, cut = self.layout.prompt(fill, values, reserve)
        kept = answer[: self.layout.room_after(prompt)]
        return Example(prompt, [kept], references=list(references), cut=cut or kept != answer)

    def _summed_loss(self, batch: Batch) -> Tensor:
        return -self._scorer.log_probabilities(batch.inputs).sum()

    def _scores(self, name: str, written: Sequence[Generation], batch: Batch) -> list[float]:
        attempts = _attempts(written, batch)
        if name == "reward":
            assert self._reward is not None
            return self._reward.totals(attempts)
        return [_TEXT_METRICS[name](a.text.strip(), a.example.references) for a in attempts]

    @cached_property
    def _generator(self) -> Generator:
        return Generator(self.loaded, self.layout, self._new_tokens, one_line=self.one_line)


def _token_count(batch: Batch) -> int:
    return sum(len(example.targets[0]) for example in batch.examples)


def _prompts(batch: Batch) -> list[list[int]]:
    return [example.generation_prompt or example.prompt for example in batch.examples]


def _attempts(written: Sequence[Generation], batch: Batch) -> list[Attempt]:
    """`written` goes through the batch once for each probe."""
    return [Attempt(e, g.raw, g.ids) for e, g in zip(cycle(batch.examples), written)]
