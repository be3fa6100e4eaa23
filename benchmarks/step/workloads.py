"""The models and the random batches that a step is measured on."""

from typing import Any, NamedTuple

import torch
import transformers
from peers import Closure
from transformers.initialization import no_init_weights

from zo_precond import row_losses

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
SMOL = "HuggingFaceTB/SmolLM2-135M-Instruct"
DISTILBERT = "distilbert/distilbert-base-uncased"
_PRETRAINED = {
    "SmolLM2": (transformers.AutoModelForCausalLM, SMOL),
    "distilbert": (transformers.AutoModelForSequenceClassification, DISTILBERT),
}
# Width, feed-forward width, layers, and the words of an untied head.
_LLAMAS = {
    "toy": (256, 1536, 1, 4000),
    "134M": (768, 2048, 12, 32_000),
    "1.3B": (2048, 5504, 24, 32_000),
}


class Workload(NamedTuple):
    """`by` is "row" for a loss at each row's end, or "token" for one at every position."""

    model: str
    dtype: str
    by: str
    rows: int
    tokens: int

    def __str__(self) -> str:
        return f"{self.model} {self.dtype}, by {self.by}, {self.rows}×{self.tokens}"

    def build(self) -> Any:
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        torch.manual_seed(0)
        dtype = {"fp32": torch.float32, "bf16": torch.bfloat16}[self.dtype]
        if self.model in _PRETRAINED:
            kind, source = _PRETRAINED[self.model]
            return kind.from_pretrained(source, dtype=dtype).to(DEVICE).eval()
        return _random_llama(*_LLAMAS[self.model], dtype)

    def closure(self, model: Any) -> Closure:
        ids = torch.randint(1000, 4000, (self.rows, self.tokens), device=DEVICE)
        labels = ids.clone() if model.can_generate() else ids[:, 0] % 2
        if model.can_generate() and self.by == "row":
            labels[:, :-1] = -100
        return lambda: row_losses(model, {"input_ids": ids, "labels": labels})


def _random_llama(width: int, inner: int, layers: int, words: int, dtype: torch.dtype) -> Any:
    config = transformers.LlamaConfig(
        vocab_size=words,
        hidden_size=width,
        intermediate_size=inner,
        num_hidden_layers=layers,
        num_attention_heads=width // 64,
    )
    with no_init_weights(), DEVICE:
        model = transformers.AutoModelForCausalLM.from_config(config, dtype=dtype)
    # Drawing a billion numbers would take longer than the measurement: each matrix repeats some.
    pattern = (0.02 * torch.randn(1_000_003)).to(DEVICE, dtype)
    for parameter in model.parameters():
        if parameter.dim() == 2:
            for piece in parameter.data.view(-1).split(len(pattern)):
                piece.copy_(pattern[: len(piece)])
    return model.eval()
