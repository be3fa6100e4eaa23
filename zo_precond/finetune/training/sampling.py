"""A reward as a loss: sample replies, and weigh their tokens by how they compare.

A reply's advantage is its reward less the mean of its prompt's. The step then sees a smooth loss,
advantage × cross-entropy, whose gradient is the policy gradient.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from statistics import fmean, pvariance
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from zo_precond.finetune.config.task import Sampling
from zo_precond.finetune.scoring.replies.scores import words_of
from zo_precond.finetune.scoring.replies.variety import count_repeats
from zo_precond.finetune.training.batches import split_evenly
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.validation.evaluation import spread
from zo_precond.integrations.accelerate import reshard_all
from zo_precond.noise import derive_key

if TYPE_CHECKING:  # These import transformers, which bad input need not wait for.
    from zo_precond.finetune.tasks.base import Batch
    from zo_precond.finetune.tasks.writing import WritingTask
    from zo_precond.finetune.text.examples import Example, Examples

# How many of the starting model's replies hold the model. With 64 it kept those, and drifted
# everywhere else.
ANCHORS = 256
# The variance that scales advantages falls by at most this share a step. Were it the batch's own,
# the last differences among good replies would be magnified until one phrase had won.
FORGETTING = 0.02
# Replies are fined for their repeated phrases once the share of those, for each word, is this far
# above twice the first step's. It is small, as greedy replies collapse long before sampled ones.
BORNE_RISE = 0.03
# The most that a step multiplies the strictness by, either way, and the most that all of them do.
TIGHTENING, LOOSENING, STRICTEST = 2.0, 0.9, 16.0


@dataclass(frozen=True)
class Memory:
    """What a checkpoint keeps of the rewards so far."""

    variance: float = 0.0
    flat_steps: int = 0
    """For how many steps in a row each prompt's replies have all scored the same."""
    strictness: float = 1.0
    """Above 1, repeated phrases are fined."""
    borne: float | None = None
    """The share of repeated phrases past which the strictness grows."""


class Sampler:
    """Makes a step's batches from its prompts. Build it while the model is untouched.

    Attributes:
        score: The mean reward or metric of the last step's replies.
        written: How many replies this process has sampled, those that hold the model included.
    """

    def __init__(self, job: Job, examples: Examples, settings: Sampling, shares_rows: bool) -> None:
        self._job, self._task, self._settings = job, cast("WritingTask", job.task), settings
        self._shares_rows, self._train = shares_rows, job.config.train
        self.memory, self.score = Memory(), math.nan
        self._anchors: list[Example] = []
        if settings.beta:
            prompts = [examples[row] for row in spread(len(examples), ANCHORS)]
            with torch.no_grad(), job.loaded.autocast():
                self._anchors = self._task.own_replies(
                    prompts, self._train.seed, self._train.evaluation_rows
                )
            reshard_all(job.loaded.model)
        self.written = len(self._anchors)

    def draw(self, step: int, places: Sequence[int], prompts: Sequence[Example]) -> list[Batch]:
        """`places` are those of this process's `prompts` in the step's whole batch."""
        replies, scores = self._write(step, places, prompts)
        fines = self._fines(replies)
        # Until the model has moved, a hold's slope is only rounding, which must not draw probes.
        is_held = self._anchors and self.memory.variance
        scale, rows = self._scale(scores), []
        hold = self._settings.beta * self._settings.replies
        for place, group, own, fined in zip(places, replies, scores, fines, strict=True):
            if max(own) == min(own) and max(fined) == min(fined):
                continue
            gains = [(score - fmean(own)) / scale for score in own]
            # A reply that was drawn twice is read once. A greedy one has a fine, and no reward.
            advantages: dict[tuple[int, ...], float] = defaultdict(float)
            for reply, gain, fine in zip(group, [*gains, 0.0], fined, strict=False):
                advantages[tuple(reply.continuations[0])] += gain - (fine - fmean(fined))
            rows += [
                (replace(group[0], continuations=[list(tokens)]), advantage, 0.0)
                for tokens, advantage in advantages.items()
            ]
            if is_held:
                turn = step * self._train.batch_size + place
                rows.append((self._anchors[turn % len(self._anchors)], 0.0, hold))
        rows = rows or [(replies[0][0], 0.0, 0.0)]  # A step needs a row, even to stand still.
        parts = -(-len(rows) // (self._train.micro_batch_size or self._train.batch_size))
        return [self._batch(part) for part in split_evenly(rows, parts)]

    def losses(self, batches: Sequence[Batch]) -> Tensor:
        return torch.cat([self._task.weighed_losses(b, _weighed) for b in batches])

    def _write(
        self, step: int, places: Sequence[int], prompts: Sequence[Example]
    ) -> tuple[list[list[Example]], list[list[float]]]:
        """Each prompt's replies and their scores. Under fines, an unscored reply follows."""
        task, (temperature, count, _) = self._task, self._settings
        seeds = [[derive_key(self._train.seed, step, at, n) for n in range(count)] for at in places]
        written = task.sample(prompts, seeds, temperature, self._train.micro_batch_size)
        reshard_all(task.loaded.model)
        self.written += count * len(prompts)
        # A prompt's replies lie together, as TRL gives them to a reward.
        asked = [prompt for prompt in prompts for _ in range(count)]
        flat = task.scores(task.config.objective, [g for group in written for g in group], asked)
        scores = [flat[start : start + count] for start in range(0, len(flat), count)]
        if self.memory.strictness > 1:
            # Greedy replies fall into loops that sampled ones seldom visit.
            greedy = task.sample(prompts, [[0]] * len(prompts), 0.0, self._train.micro_batch_size)
            reshard_all(task.loaded.model)
            self.written += len(prompts)
            written = [group + one for group, one in zip(written, greedy, strict=True)]
        replies = [
            [task.as_example(p, g) for g in gs] for p, gs in zip(prompts, written, strict=True)
        ]
        return replies, scores

    def _fines(self, replies: list[list[Example]]) -> list[list[float]]:
        """What each reply's advantage loses. It is nothing until the replies' variety falls.

        A tighter hold would only halt a collapse, since the start's replies lack the new phrases.
        """
        if not self._settings.beta or self._task.config.objective != "reward":
            return [[0.0] * len(group) for group in replies]
        decode = partial(self._task.loaded.tokenizer.decode, skip_special_tokens=True)
        own = [(decode(g[0].prompt), [decode(one.continuations[0]) for one in g]) for g in replies]
        repeats = count_repeats(chain(*self._job.processes.gather(own)))
        share = sum(repeats.values()) / max(1, sum(len(words_of(text)) for _, text in repeats))
        borne = self.memory.borne or 2 * share + BORNE_RISE
        strictness = self.memory.strictness * min(max(share / borne, LOOSENING), TIGHTENING)
        strictness = min(max(strictness, 1.0), STRICTEST)
        self.memory = replace(self.memory, strictness=strictness, borne=borne)
        price = (strictness - 1) / 2
        return [[price * math.sqrt(repeats[prompt, text]) for text in g] for prompt, g in own]

    def _scale(self, scores: list[list[float]]) -> float:
        """Processes that have the same rows take the same `scores`, in case a reward varies."""
        gathered = self._job.processes.gather(scores)
        if not self._shares_rows:
            scores[:], gathered = gathered[0], gathered[:1]
        groups = [group for part in gathered for group in part]
        self.score, before = fmean(map(fmean, groups)), self.memory
        if all(max(group) == min(group) for group in groups):
            self.memory = replace(before, flat_steps=before.flat_steps + 1)
        else:
            variance = fmean(map(pvariance, groups))
            variance = max(variance, (1 - FORGETTING) * before.variance + FORGETTING * variance)
            self.memory = replace(before, variance=variance, flat_steps=0)
        return math.sqrt(self.memory.variance) or 1.0

    def _batch(self, rows: Sequence[tuple[Example, float, float]]) -> Batch:
        batch = self._task.collate([example for example, _, _ in rows])
        terms = [
            (advantage, hold, start)
            for example, advantage, hold in rows
            for start in example.values or [0.0] * len(example.continuations[0])
        ]
        batch.terms = torch.tensor(terms, device=self._task.loaded.device)
        return batch


def _weighed(losses: Tensor, terms: Tensor) -> Tensor:
    """For each token: its advantage, its hold, and its loss under the starting model.

    Half the squared change of a token's loss is, to second order, the KL divergence from the start.
    Unlike the cross-entropy itself, it has no slope until the model has moved.
    """
    advantage, hold, start = terms.to(losses.device).unbind(1)
    return advantage * losses + hold * (losses - start).square() / 2
