"""Why a model is better probed by its weights, as far as that shows before any pass."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from zo_precond.losses.head import base_of, is_seq2seq
from zo_precond.losses.row_losses import is_causal
from zo_precond.optim.engine.weights import locate
from zo_precond.optim.rows.probing.layers import find_layers

# Besides language models, these have the losses that `row_losses` computes.
_HEADS = (
    *("ForMaskedLM", "ForMultipleChoice", "ForQuestionAnswering"),
    *("ForSequenceClassification", "ForTokenClassification"),
)


def unknown_loss(model: Any) -> str | None:
    """Why `row_losses` may not give the model's loss. A subclass can compute any loss at all."""
    base = base_of(model)
    name = type(base).__name__
    if hasattr(base, "_loss_function"):
        return "the model was given a loss_function"
    is_stock = type(base).__module__.partition(".")[0] in ("transformers", "transformers_modules")
    is_listed = is_causal(model) or is_seq2seq(model) or name.endswith(_HEADS)
    if is_stock and is_listed and base.main_input_name == "input_ids":
        return None
    return f"the loss of {name} is not known for each row"


def nothing_to_move(model: Any, parameters: Sequence[Tensor]) -> str | None:
    """Why a step on rows would not train these parameters."""
    if getattr(getattr(model, "active_peft_config", None), "target_parameters", None):
        return "LoRA on experts is added to their weights, and is no layer that a pass calls"
    trained = {id(w.parameter): w for w in locate(parameters) if w.parameter.requires_grad}
    if not any(layer.is_trained for layer in find_layers(model, trained)):
        return "no linear layer outside the language-modelling head is trained"
    return None
