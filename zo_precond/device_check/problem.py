"""A language model with random weights and one batch, the same on every device."""

from typing import Any, Literal

import torch
from torch import Tensor

from zo_precond import ZOPrecondOptimizer, row_losses

Way = Literal["copies", "whole", "values", "weights"]
_SETTINGS: dict[Way, dict[str, Any]] = {
    "copies": {"probing": "rows"},
    "whole": {"guided": True},
    "values": {"probing": "rows", "guided": False},
    "weights": {"probing": "weights"},
}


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

    def add_adapter(self) -> None:
        import peft

        device = self.model.device
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            config = peft.LoraConfig(r=4, target_modules=["o_proj", "down_proj"])
            peft.get_peft_model(self.model.cpu(), config).to(device).eval()

    @torch.no_grad()
    def losses(self) -> Tensor:
        return row_losses(self.model, self.batch)

    def optimizer(self, way: Way, **settings: Any) -> ZOPrecondOptimizer:
        trained = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        return ZOPrecondOptimizer(trained, **_SETTINGS[way] | settings)

    def step(self, optimizer: ZOPrecondOptimizer) -> None:
        if optimizer.defaults["guided"]:
            optimizer.step(lambda: self.model(**self.batch).loss)
        else:
            optimizer.step(self.losses if optimizer.probes_rows else lambda: self.losses().mean())

    @torch.no_grad()
    def weights(self) -> Tensor:
        """An adapter counts by its product, since its factors may differ in sign."""
        layers = [layer for layer in self.model.modules() if hasattr(layer, "get_delta_weight")]
        parts = [layer.get_delta_weight("default") for layer in layers] or self.model.parameters()
        return torch.cat([part.cpu().float().flatten() for part in parts])
