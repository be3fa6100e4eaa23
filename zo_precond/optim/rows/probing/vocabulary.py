"""The rows of the vocabulary's tables that pretraining has left untrained."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from zo_precond.optim.engine.hardware import chunk_elements
from zo_precond.optim.engine.shards import whole

# As a share of a typical row's distance from the mean row.
NEAR = 1 / 5
_COMPARED = 1024


def find_tables(model: Any, trained: Mapping[int, int]) -> dict[str, list[Any]]:
    """For the "head", and the "embedding" unless that is the same: its index, and rows by token.

    `trained` has the indices of the optimizer's parameters by their ids.
    """
    found: dict[int, tuple[str, dict[int, int]]] = {}
    embedding = model.get_input_embeddings()
    for role, module in (("head", model.get_output_embeddings()), ("embedding", embedding)):
        weight, tokens = _chosen_rows(module) or (getattr(module, "weight", None), None)
        if (index := trained.get(id(weight))) is None or index in found:
            continue
        if tokens is None:
            padding = getattr(embedding, "padding_idx", None)  # Its row is zero on purpose.
            rows = {token: token for token in untrained_rows(whole(weight)) if token != padding}
        else:
            rows = {token: row for row, token in enumerate(tokens)}
        found[index] = role, rows
    return {role: [index, rows] for index, (role, rows) in found.items() if rows}


def _chosen_rows(module: Any) -> tuple[Tensor, list[int]] | None:
    """peft's `trainable_token_indices`, with the parameter that stands in for their rows."""
    for part in module.modules() if module else ():
        for name, rows in part._modules.get("trainable_tokens_delta", {}).items():
            if name in part.active_adapters:
                return rows, part.token_indices[name]
    return None


@torch.no_grad()
def untrained_rows(table: Tensor) -> list[int]:
    """Of an embedding or a head, [tokens, width].

    Added tokens start near zero or the mean row. Those that pretraining never saw have all been
    moved alike, so they lie near each other, and nearer the mean than most.
    """
    pieces = table.split(max(1, chunk_elements(table.device) // table.shape[1]))
    mean = torch.stack([piece.sum(0, dtype=torch.float32) for piece in pieces]).sum(0) / len(table)
    centres = torch.stack([torch.zeros_like(mean), mean])
    distances = torch.cat([torch.cdist(piece.float(), centres) for piece in pieces])
    typical, central = distances[:, 1].median(), distances[:, 1].argsort()[:_COMPARED]
    nearest, rows = distances.amin(1), table[central].float() - mean
    apart = torch.cdist(rows, rows).fill_diagonal_(torch.inf).amin(1)
    nearest[central] = nearest[central].minimum(apart)
    return (nearest < NEAR * typical).nonzero()[:, 0].tolist()
