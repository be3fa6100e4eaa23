"""The rows of the vocabulary's tables that pretraining has left untrained."""

import torch
from torch import Tensor

from zo_precond.optim.engine.hardware import chunk_elements

# A row is untrained if it is nearer to zero or to the mean row than this share of what is typical.
NEAR = 1 / 3


@torch.no_grad()
def untrained_rows(table: Tensor) -> list[int]:
    """Of an embedding or a head, [tokens, width]. Added tokens start near zero or the mean."""
    pieces = table.split(max(1, chunk_elements(table.device) // table.shape[1]))
    mean = torch.stack([piece.sum(0, dtype=torch.float32) for piece in pieces]).sum(0) / len(table)
    centres = torch.stack([torch.zeros_like(mean), mean])
    distances = torch.cat([torch.cdist(piece.float(), centres) for piece in pieces])
    return (distances < NEAR * distances.median(0).values).any(1).nonzero()[:, 0].tolist()
