"""A sequence classifier as a reward."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from zo_precond.settings.errors import UserError, shorten, suggest


class RewardModel:
    """Scores a prompt with its completion.

    A model with one output gives that number. A classifier gives the probability of the label in
    `MODEL:LABEL`, which for two labels is by default the second.
    """

    def __init__(self, reference: str, device: torch.device) -> None:
        source, colon, label = reference.rpartition(":")
        if not colon or os.path.isdir(reference):
            source, label = reference, ""
        self.name = os.path.basename(os.path.normpath(source)) + (f":{label}" if label else "")
        try:
            self._tokenizer = AutoTokenizer.from_pretrained(source)
            model, loading = AutoModelForSequenceClassification.from_pretrained(
                source, output_loading_info=True
            )
        except (OSError, ValueError) as error:
            reason = shorten(str(error).strip().partition("\n")[0], 240)
            raise UserError(
                f"task.reward: the model {source!r} cannot be loaded. Give a classifier's hub name "
                f"or folder, or a function as in rewards.py:score. Cause: {reason}"
            ) from error
        if loading["missing_keys"]:
            raise UserError(
                f"task.reward: the model {source!r} has no trained head for scoring a text, so its "
                "rewards would be random. Choose a reward model or a text classifier."
            )
        self._model = model.to(device).eval().requires_grad_(False)
        self._label = _label_index(source, label, model.config.id2label)
        self._tokenizer.truncation_side = "left"  # The completion is what is judged.
        limit = getattr(model.config, "max_position_embeddings", None) or 1 << 20
        self._limit = min(limit, self._tokenizer.model_max_length)
        self._pads = None not in (self._tokenizer.pad_token_id, model.config.pad_token_id)

    @torch.no_grad()
    def __call__(self, prompts: Sequence[Any], completions: Sequence[str]) -> list[float]:
        """A prompt is a text or a list of messages."""
        texts = [self._text(*pair) for pair in zip(prompts, completions, strict=True)]
        is_templated = bool(self._tokenizer.chat_template) and not isinstance(prompts[0], str)
        scores = []
        for part in [texts] if self._pads else [[text] for text in texts]:
            inputs = self._tokenizer(
                part,
                padding=self._pads,
                truncation=True,
                max_length=self._limit,
                add_special_tokens=not is_templated,
                return_tensors="pt",
            )
            logits = self._model(**inputs.to(self._model.device)).logits.float()
            scores += (logits if logits.shape[1] == 1 else logits.softmax(1))[
                :, self._label
            ].tolist()
        return scores

    def _text(self, prompt: Any, completion: str) -> str:
        if isinstance(prompt, str):
            return prompt + completion
        messages = [*prompt, {"role": "assistant", "content": completion}]
        if self._tokenizer.chat_template:
            return self._tokenizer.apply_chat_template(messages, tokenize=False)
        return "\n".join(str(message["content"]) for message in messages)


def _label_index(source: str, label: str, names: dict[int, str]) -> int:
    indices = {name.casefold(): index for index, name in names.items()}
    if label and label.casefold() not in indices:
        raise UserError(
            f"task.reward: {source!r} has no label {label!r}. {suggest(label, names.values())}"
        )
    if not label and len(names) > 2:
        raise UserError(
            f"task.reward: {source!r} has the labels {', '.join(list(names.values())[:20])}. "
            f"Name the one to reward, as in {source}:{names[0]}."
        )
    return indices[label.casefold()] if label else len(names) - 1
