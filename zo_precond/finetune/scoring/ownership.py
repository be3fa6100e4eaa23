"""Telling a step which loss each token of a batch belongs to."""

import torch

from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.models.architecture import Architecture
from zo_precond.finetune.scoring.reading import Reading
from zo_precond.optim.rows.probing.interface import Owners, RowLayout


def by_row(reading: Reading, count: int, loaded: LoadedModel) -> RowLayout:
    """Each of `count` prompts has one loss, which owns all the sequences that begin with it."""
    owners = Owners.of_rows(reading.live, reading.rows)
    at = reading.positions + reading.live.shape[1]
    last = torch.zeros_like(reading.rows).scatter_reduce_(0, reading.sequences, at, "amax")
    if "decoder_input_ids" not in reading.inputs:
        return RowLayout(count, owners, live=reading.live, summaries=last)
    live, rows = reading.inputs["attention_mask"] > 0, reading.rows
    if reading.shared_prompts:
        live, rows = live[reading.shared_prompts[0]], rows[reading.shared_prompts[0]]
    encoder = loaded.base.get_encoder()
    return RowLayout(count, owners, encoder, Owners.of_rows(live, rows), summaries=last)


def by_generation(count: int, loaded: LoadedModel) -> RowLayout:
    """A row's loss owns its last position, in every call of the model that generation makes."""
    is_seq2seq = loaded.architecture is Architecture.ENCODER_DECODER
    last = Owners(torch.arange(count, device=loaded.device)[:, None])
    encoder = loaded.base.get_encoder() if is_seq2seq else None
    return RowLayout(count, last, encoder, from_end=True)
