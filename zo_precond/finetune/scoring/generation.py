"""Generation: greedy, or several sampled replies to each prompt."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributed.fsdp import register_fsdp_forward_method
from transformers import DynamicCache, GenerationConfig, LogitsProcessorList, StoppingCriteriaList

from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.models.adapting.prefix import positions_after_prefix
from zo_precond.finetune.scoring.patching import with_contiguous_input
from zo_precond.finetune.scoring.reading import padded_inputs
from zo_precond.finetune.scoring.replies.endings import end_tokens, line_breaks
from zo_precond.finetune.text.layouts import EncoderDecoderLayout, Layout
from zo_precond.losses import prompt_cache
from zo_precond.losses.patching import without_autocast
from zo_precond.optim.rows.probing.interface import retire

# The replies that share a call keep the keys and values of at most this many tokens.
_MOST_TOKENS = 1 << 14


class Generation(NamedTuple):
    raw: str
    """As it follows the prompt, with the white space around it."""
    ids: tuple[int, ...]
    cut: bool
    """Whether it reached the limit of new tokens before it ended."""
    end: tuple[int, ...] = ()
    """The end token that followed `ids`, if there was one."""

    @property
    def tokens(self) -> int:
        return len(self.ids)


class SeededSampling:
    """Makes greedy decoding sample, by the Gumbel-max trick, with each row's own random numbers.

    So a reply is the same in any micro-batch or process, and after a resume.
    """

    def __init__(self, temperature: float, seeds: Sequence[int], device: torch.device) -> None:
        self._temperature = temperature
        self._streams = [torch.Generator(device).manual_seed(seed) for seed in seeds]

    def __call__(self, tokens: Tensor, logits: Tensor) -> Tensor:
        noise = torch.empty_like(logits, dtype=torch.float32)
        for row, stream in zip(noise, self._streams, strict=True):
            row.copy_(torch.rand(row.shape, generator=stream, device=stream.device))
        return noise.log_().neg_().log_().neg_().add_(logits, alpha=1 / self._temperature)


class Generator:
    def __init__(
        self, loaded: LoadedModel, layout: Layout, max_new_tokens: int, *, one_line: bool
    ) -> None:
        self._loaded, self._layout, self._one_line = loaded, layout, one_line
        self._max_new_tokens = max_new_tokens
        self._may_cache = prompt_cache.may_cache(loaded.model)
        self._ends = end_tokens(loaded)
        self._stops = self._ends + (line_breaks(loaded.tokenizer) if one_line else [])
        # Does nothing unless the model is sharded.
        register_fsdp_forward_method(loaded.model, "generate")

    def most_rows(self, prompts: Sequence[Sequence[int]]) -> int:
        return max(1, _MOST_TOKENS // (max(map(len, prompts)) + self._max_new_tokens))

    @torch.no_grad()
    def __call__(
        self,
        prompts: Sequence[Sequence[int]],
        limits: Sequence[int],
        temperature: float = 0.0,
        seeds: Sequence[int] = (),
        on_token: Callable[[Generation], None] | None = None,
    ) -> list[Generation]:
        """One for each prompt, or as many as there are `seeds`, going round the prompts.

        Args:
            limits: The most new tokens for each prompt.
            on_token: Is given the first generation each time that it grows.
        """
        loaded, layout, count = self._loaded, self._layout, len(seeds) // len(prompts) or 1
        opening = layout.decoder_opening if isinstance(layout, EncoderDecoderLayout) else None
        once = padded_inputs(prompts, layout, loaded.device, left=opening is None)
        inputs: dict[str, Any] = {name: values.repeat(count, 1) for name, values in once.items()}
        start = inputs["input_ids"].shape[1]
        if opening is not None:
            openings = [opening] * len(prompts) * count
            inputs["decoder_input_ids"] = inputs["input_ids"].new_tensor(openings)
            start = len(opening)
        elif count > 1 and min(map(len, prompts)) > 1:
            inputs |= self._prompts_read(once, count)
        if temperature:
            sampling = SeededSampling(temperature, seeds, loaded.device)
            inputs["logits_processor"] = LogitsProcessorList([sampling])
        stops = torch.tensor(self._stops, dtype=torch.int64, device=loaded.device)
        most = stops.new_tensor(limits).repeat(count)

        def watch(tokens: Tensor, *_: Any, **__: Any) -> Tensor:
            if on_token:
                on_token(self._generation(tokens[0, start:].tolist()))
            ended = (tokens[:, start:, None] == stops).flatten(1).any(1)
            ended |= most <= tokens.shape[1] - start
            retire(ended)
            return ended

        output = self._generate(
            max(limits), inputs | {"stopping_criteria": StoppingCriteriaList([watch])}
        )
        written = zip(output.sequences[:, start:].tolist(), [*limits] * count, strict=True)
        return [self._generation(tokens[:limit]) for tokens, limit in written]

    def _prompts_read(self, inputs: dict[str, Tensor], count: int) -> dict[str, Any]:
        """`count` copies of the keys and values of all but each prompt's last token, or nothing."""
        may_cache = self._may_cache and prompt_cache.is_allowed()
        if not may_cache or prompt_cache.has_shards(self._loaded.model):
            return {}
        output = self._generate(1, {name: x[:, :-1] for name, x in inputs.items()})
        # Releases of transformers differ in the name by which they take a cache.
        caches = {name: x for name, x in output.items() if type(x) is DynamicCache}
        rows = torch.arange(len(inputs["input_ids"]), device=self._loaded.device)
        for cache in caches.values():
            cache.reorder_cache(rows.repeat(count))
        return caches

    def _generate(self, new_tokens: int, inputs: dict[str, Any]) -> Any:
        loaded, opening = self._loaded, inputs.get("decoder_input_ids")
        greedy = GenerationConfig(
            do_sample=False,
            max_new_tokens=new_tokens,
            eos_token_id=self._stops or None,
            pad_token_id=self._layout.padding,
            decoder_start_token_id=None if opening is None else int(opening[0, 0]),
            return_dict_in_generate=True,
        )
        # Unset values would come from the model's own config: beams, penalties, a least length.
        saved, loaded.base.generation_config = loaded.base.generation_config, greedy
        head = loaded.base.get_output_embeddings()
        try:
            with (
                without_autocast(head),
                with_contiguous_input(head),
                positions_after_prefix(loaded.model),
            ):
                return loaded.model.generate(**inputs, generation_config=copy.copy(greedy))
        finally:
            loaded.base.generation_config = saved

    def _generation(self, tokens: list[int]) -> Generation:
        stops = set(self._stops)
        cut, end = stops.isdisjoint(tokens), [t for t in tokens if t in stops][:1]
        for index, token in enumerate(tokens):
            if token in stops:
                # A token such as ".\n" stops the line and still holds some of it.
                tokens = tokens[: index + (token not in self._ends)]
                break
        text = self._loaded.tokenizer.decode(tokens, skip_special_tokens=True)
        text = text.partition("\n")[0] if self._one_line else text
        return Generation(text, tuple(tokens), cut, tuple(t for t in end if t in self._ends))
