"""Telling the user what steps move, and what they cannot."""

import logging
import re

from zo_precond.optim.engine.errors import RowProbingError
from zo_precond.optim.rows.probing.passes import RowPasses

logger = logging.getLogger(__name__)

# Where peft keeps what a user has asked it to train beside the adapter.
_SINGLED_OUT = {"modules_to_save", "trainable_tokens_delta"}


def refuse_what_cannot_move(rows: RowPasses) -> None:
    """Of the modules that the user has singled out, and that the loss depends on."""
    observer, memory = rows.passes.observer, rows.memory
    indices = {id(weight.parameter): weight.index for weight in rows.passes.weights}
    movable = memory.moved() | {index for index, _ in memory.tables.values()}
    for module in observer.modules.values():
        if not _SINGLED_OUT.isdisjoint(module._modules):
            own = [key for key in map(id, module.parameters()) if key in indices]
            if own and movable.isdisjoint(map(indices.get, own)):
                raise RowProbingError(
                    f"{observer.parameter_names()[own[0]]} is marked to be trained, but a step on "
                    "rows cannot move it. That moves linear layers, and the rows of new tokens "
                    "that a reply holds. Take it out of modules_to_save or "
                    'trainable_token_indices, or set probing to "weights".'
                )


def say_what_moves(rows: RowPasses, is_copied: bool) -> None:
    memory, names = rows.memory, rows.passes.observer.parameter_names()
    moved = [rows.weight(index).parameter for index in sorted(memory.moved())]
    kinds = dict.fromkeys(re.split(r"\.\d+\.", names.get(id(p), "?"))[-1] for p in moved)
    modules = rows.passes.observer.modules.values()
    every = {id(p): p.numel() for module in modules for p in module.parameters(recurse=False)}
    count = sum(p.numel() for p in moved)
    way = "whole passes" if memory.guides else "the losses' values"
    logger.info(
        "Steps move %d tensors with %s weights, %.2g%% of the model's: %s. They probe by %s.",
        *(len(moved), f"{count:,}", 100 * count / max(count, sum(every.values()), 1)),
        *(", ".join(kinds), "copies of tokens" if is_copied else way),
    )
