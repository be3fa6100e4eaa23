"""A model that is ready to train, with its tokenizer."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from peft import PeftModel
from transformers.utils import GENERATION_CONFIG_NAME

from zo_precond.finetune.models import fingerprint
from zo_precond.finetune.models.adapting.saved_adapter import add_weights
from zo_precond.finetune.models.architecture import Architecture
from zo_precond.finetune.models.score_units import ScoreUnits
from zo_precond.finetune.models.widening import widened
from zo_precond.finetune.outputs.model.head_labels import write_labels


@dataclass
class LoadedModel:
    model: Any
    """The transformers model, or the peft model around it. Always in evaluation mode."""
    tokenizer: Any
    architecture: Architecture
    device: torch.device
    """Where batches go."""
    autocasts: bool
    """Whether training passes multiply in bfloat16."""
    fingerprint: dict[str, Any] = field(default_factory=dict)
    """The configs and the tokenizer as they were loaded, and under an adapter the weights' hash."""
    replaced: list[str] = field(default_factory=list)
    """The base's weights that came with the adapter, such as embeddings, and are saved with it."""
    lora_targets: list[str] = field(default_factory=list)
    """The layers that were given a new LoRA adapter, as `model.lora_targets` names them."""
    has_saved_adapter: bool = False
    score_units: ScoreUnits = field(default_factory=ScoreUnits)
    new_tokens: list[str] = field(default_factory=list)
    """Those that were added as it loaded."""

    @property
    def base(self) -> Any:
        """The transformers model, with or without an adapter."""
        return self.model.get_base_model() if isinstance(self.model, PeftModel) else self.model

    @property
    def max_length(self) -> int | None:
        """The most tokens that the model takes, where it has a limit."""
        limit = getattr(self.base.config.get_text_config(), "max_position_embeddings", None)
        if not limit or limit < 0:
            return None
        # RoBERTa's table of positions is two longer than its input; its tokenizer knows.
        limit = min(limit, self.tokenizer.model_max_length)
        if isinstance(self.model, PeftModel):
            limit -= getattr(self.model.active_peft_config, "num_virtual_tokens", 0)
        return int(limit)

    @property
    def short_length(self) -> int | None:
        """With longrope, a row beyond this length changes the positions of its whole batch."""
        rope = getattr(self.base.config.get_text_config(), "rope_parameters", None) or {}
        is_long = rope.get("rope_type") == "longrope"
        return rope["original_max_position_embeddings"] if is_long else None

    def describe(self) -> str:
        """Where the model runs, and in what precision."""
        name = str(self.device)
        if self.device.type == "cuda":
            name += f" ({torch.cuda.get_device_name(self.device)})"
        text = f"{name}, in {str(self.base.dtype).removeprefix('torch.')}"
        text += " with products in bfloat16" * self.autocasts
        return text + " over a quantised base" * getattr(self.base, "is_quantized", False)

    def trainable(self) -> list[tuple[str, torch.nn.Parameter]]:
        return [(name, p) for name, p in self.model.named_parameters() if p.requires_grad]

    def autocast(self) -> contextlib.AbstractContextManager[Any]:
        """The context of a training pass."""
        if not self.autocasts:
            return widened(self.base.dtype, self.device)
        # The cache would hold a bfloat16 copy of every weight.
        return torch.autocast(self.device.type, torch.bfloat16, cache_enabled=False)

    @contextlib.contextmanager
    def inference(self) -> Iterator[None]:
        """The context of evaluation and prediction."""
        with torch.no_grad(), widened(self.base.dtype, self.device):
            yield

    def release(self) -> None:
        """Free the weights, although an optimizer may still refer to them."""
        for module in self.model.modules():
            for weight in module._parameters.values():
                if type(weight) is torch.nn.Parameter:
                    weight.data = weight.new_empty(0)
            module._parameters.clear()
            module._buffers.clear()

    def save(
        self, folder: str | os.PathLike[str], state_dict: dict[str, torch.Tensor] | None = None
    ) -> None:
        """Write the model, or only its adapter, as `from_pretrained` reads it."""
        options = {}
        if self.score_units.layers:
            state_dict = self.score_units.folded(state_dict or self.model.state_dict())
        if isinstance(self.model, PeftModel):
            # The default asks the hub whether the vocabulary was resized; `replaced` knows.
            options["save_embedding_layers"] = False
        self.model.save_pretrained(os.fspath(folder), state_dict=state_dict, **options)
        self.tokenizer.save_pretrained(os.fspath(folder))
        if isinstance(self.model, PeftModel):
            fingerprint.write(folder, self.fingerprint)
            if self.model.active_peft_config.task_type == "SEQ_CLS":
                write_labels(folder, self.base.config, self.base.dtype == torch.float32)
            if self.base.can_generate():
                # peft saves none, and this one may have gained an end of turn.
                self.base.generation_config.to_json_file(Path(folder, GENERATION_CONFIG_NAME))
        if self.replaced:
            add_weights(folder, self.replaced, state_dict or self.model.state_dict())
