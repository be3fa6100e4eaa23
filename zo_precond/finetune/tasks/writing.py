"""What the tasks that learn to write a text have in common."""

from collections.abc import Callable, Sequence
from functools import cached_property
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
from zo_precond.finetune.tasks.ownership import by_generation, by_token
from zo_precond.finetune.tasks.reading import Reading, plan_reading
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
        totals: Totals = {"loss": (self._summed_loss(batch).item(), _token_count(batch))}
        if self.generates:
            texts = self._write(batch)
            for name in [*_TEXT_METRICS, *(["reward"] if self.config.reward else [])]:
                totals[name] = (sum(self._scores(name, texts, batch)), len(texts))
        return totals

    def predict(self, batch: Batch) -> list[dict[str, Any]]:
        return [{"prediction": text} for text in self._write(batch)]

    def write(self, batch: Batch) -> list[Generation]:
        return self._generator([e.generation_prompt or e.prompt for e in batch.examples])

    def samples(self, batch: Batch) -> list[dict[str, Any]]:
        written, decode = self.write(batch), self.loaded.tokenizer.decode
        samples = [
            {"prompt": decode(e.generation_prompt or e.prompt, skip_special_tokens=True)}
            | generation._asdict()
            for e, generation in zip(batch.examples, written, strict=True)
        ]
        if self.config.reward:
            rewards = self._rewards([generation.text for generation in written], batch.examples)
            for sample, reward in zip(samples, rewards, strict=True):
                sample["reward"] = reward
        return samples

    def _objective(self, batches: Sequence[Batch]) -> Tensor:
        name, weight = self.config.objective, sum(map(self.weight, batches))
        if name == "loss":
            return torch.stack([self._summed_loss(batch) for batch in batches]).sum() / weight
        mean = sum(sum(self._scores(name, self._write(b), b)) for b in batches) / weight
        return torch.tensor(-mean if name == "reward" else 1 - mean, device=self.loaded.device)

    def _row_losses(self, batch: Batch) -> Tensor:
        name, reading = self.config.objective, batch.inputs
        if name == "loss":
            announce(by_token(reading, self.loaded))
            return -self._scorer.log_probabilities(reading)[reading.real]
        announce(by_generation(len(batch.examples), self.loaded))
        scores = torch.tensor(
            self._scores(name, self._write(batch), batch), device=self.loaded.device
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

    def _scores(self, name: str, texts: Sequence[str], batch: Batch) -> list[float]:
        if name == "reward":
            return self._rewards(texts, batch.examples)
        pairs = zip(texts, batch.examples, strict=True)
        return [_TEXT_METRICS[name](text, example.references) for text, example in pairs]

    def _write(self, batch: Batch) -> list[str]:
        return [generation.text for generation in self.write(batch)]

    @cached_property
    def _generator(self) -> Generator:
        return Generator(self.loaded, self.layout, self._new_tokens, one_line=self.one_line)


def _token_count(batch: Batch) -> int:
    return sum(len(example.targets[0]) for example in batch.examples)
