"""Running a language model for a few of its logits."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.models.architecture import Architecture
from zo_precond.finetune.scoring.patching import encoding_once
from zo_precond.finetune.scoring.reading import Reading
from zo_precond.losses.head import at_places, without_cache
from zo_precond.losses.logits import Logits
from zo_precond.losses.prompt_cache import copied, will_copy
from zo_precond.losses.tokens import Targets, token_losses


class Scorer:
    def __init__(self, loaded: LoadedModel) -> None:
        self._loaded, self._options = loaded, without_cache(loaded.model)

    def logits(self, reading: Reading, tokens: Tensor) -> Tensor:
        """[places, tokens]"""
        return self._run(reading, lambda logits: logits.of(tokens)).to(tokens.device)

    def log_probabilities(self, reading: Reading) -> Tensor:
        """[continuations, tokens], and 0 for padding."""
        scores = self._run(
            reading, lambda logits: logits.log_probabilities(reading.places, reading.tokens)
        )
        return torch.where(reading.real, scores.to(reading.real.device), 0.0)

    def continuation_scores(self, reading: Reading, average: bool) -> Tensor:
        """[continuations]: the mean or the sum of each one's log-probabilities."""
        sums = self.log_probabilities(reading).sum(1)
        return sums / reading.real.sum(1) if average else sums

    def token_losses(
        self,
        reading: Reading,
        weigh: Callable[[Tensor, Tensor], Tensor] | None = None,
        terms: Tensor | None = None,
    ) -> Tensor:
        """The cross-entropy of each scored token, where each prompt has one continuation."""
        places, tokens = (reading.sequences, reading.positions), reading.tokens.flatten()
        targets = Targets(
            *places,
            tokens[reading.scored],
            reading.live,
            reading.counts,
            reading.lengths,
            weigh,
            terms,
        )
        return token_losses(self._loaded.model, self._inputs(reading), targets).to(tokens.device)

    def _run(self, reading: Reading, use: Callable[[Logits], Tensor]) -> Tensor:
        loaded, places = self._loaded, (reading.sequences, reading.positions)
        patch: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
        if reading.shared_prompts:
            patch = encoding_once(loaded.base.get_encoder(), *reading.shared_prompts)
        model, inputs = loaded.model, self._inputs(reading)
        is_copied = will_copy(model, inputs, reading.live)
        with patch, copied(model, inputs, reading.live, is_copied) as given:
            return at_places(model, given, places, use)

    def _inputs(self, reading: Reading) -> dict[str, Any]:
        inputs = {**reading.inputs, **self._options}
        if self._loaded.architecture is Architecture.CAUSAL:
            # No token sees the padding to its right, and a mask would rule out the fused kernel.
            del inputs["attention_mask"]
        return inputs
