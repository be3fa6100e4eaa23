"""A language model with random weights and one batch, the same on every device."""

from typing import Any, Literal

import torch
from torch import Tensor

from zo_precond import ZOPrecondOptimizer, row_losses

Probing = Literal["rows", "weights"]


class Problem:
    def __init__(
        self, device: torch.device, dtype: torch.dtype, *, width: int, layers: int, tokens: int
    ) -> None:
        from transformers import LlamaConfig, LlamaForCausalLM

        config: Any = LlamaConfig(
            vocab_size=2 * width,
            hidden_size=width,
            intermediate_size=3 * width,
            num_hidden_layers=layers,
            num_attention_heads=4,
            tie_word_embeddings=True,
        )
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.model = LlamaForCausalLM(config).to(device, dtype).eval()
            # With so few words in use, there is something to learn from the first step on.
            ids = torch.randint(3, (8, tokens))
        live = torch.arange(tokens) < tokens - torch.arange(len(ids))[:, None] % 3
        batch = {"input_ids": ids, "attention_mask": live.long(), "labels": ids.where(live, -100)}
        self.batch = {name: values.to(device) for name, values in batch.items()}

    @torch.no_grad()
    def losses(self) -> Tensor:
        return row_losses(self.model, self.batch)

    def optimizer(self, probing: Probing, **settings: Any) -> ZOPrecondOptimizer:
        return ZOPrecondOptimizer(self.model.parameters(), probing=probing, **settings)

    def step(self, optimizer: ZOPrecondOptimizer) -> None:
        optimizer.step(self.losses if optimizer.probes_rows else lambda: self.losses().mean())

    def weights(self) -> Tensor:
        return torch.cat([p.detach().cpu().float().flatten() for p in self.model.parameters()])
