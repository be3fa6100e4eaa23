"""What llama.cpp must be told of each architecture, and the form in which it takes the weights."""

from typing import Any

from zo_precond.finetune.commands.export.families.base import Family
from zo_precond.finetune.commands.export.families.gemma import Gemma, Gemma2, Gemma3, Gemma4
from zo_precond.finetune.commands.export.families.llama import Llama, SmolLM3
from zo_precond.finetune.commands.export.families.phi import Phi2, Phi3
from zo_precond.finetune.commands.export.families.qwen import Qwen2, Qwen3, Qwen35
from zo_precond.settings.errors import UserError

__all__ = ["family_of"]

_FAMILIES: dict[str, type[Family]] = {
    "llama": Llama,
    "mistral": Llama,
    "ministral": Llama,
    "smollm3": SmolLM3,
    "qwen2": Qwen2,
    "qwen3": Qwen3,
    "qwen3_5_text": Qwen35,
    "gemma": Gemma,
    "gemma2": Gemma2,
    "gemma3_text": Gemma3,
    "gemma4_text": Gemma4,
    "phi": Phi2,
    "phi3": Phi3,
}


def family_of(text_config: Any) -> type[Family]:
    if text_config.model_type not in _FAMILIES:
        known = ", ".join(name.removesuffix("_text") for name in _FAMILIES)
        raise UserError(
            f"This model is of type {text_config.model_type}, and export knows only {known}. For "
            "another, give llama.cpp's convert_hf_to_gguf.py the model's folder, after "
            "`zo-precond merge` if it is an adapter."
        )
    return _FAMILIES[text_config.model_type]
