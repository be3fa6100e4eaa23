"""A pass of a few tokens, for a model that may load and yet not run as a language model."""

from typing import Any

import torch

from zo_precond.finetune.models.widening import widened
from zo_precond.settings.errors import UserError, shorten


@torch.no_grad()
def check_reads_text(model: Any, name: str) -> None:
    """Refuse a causal model that cannot run here on text alone, or that sees the tokens to come."""
    ids = torch.tensor([[4, 5, 6], [4, 5, 7]], device=model.get_input_embeddings().weight.device)
    try:
        with widened(model.dtype, ids.device):
            logits = model(input_ids=ids, attention_mask=torch.ones_like(ids)).logits
    except (AssertionError, AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise UserError(
            f"The model {name!r} does not run on text alone, or not on {ids.device}. Choose "
            f"another model or device. Cause: {shorten(str(error), 240)}"
        ) from error
    earlier, last = (logits[0, -2:] - logits[1, -2:]).float().norm(dim=-1).tolist()
    if earlier > 0.01 * last:
        raise UserError(
            f"Given text alone, the model {name!r} lets each token see those after it, so it would "
            "learn to copy its replies. Choose another model."
        )
