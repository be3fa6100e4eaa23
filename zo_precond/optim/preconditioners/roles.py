"""Which tensors share a curvature estimate."""

import re
from collections.abc import Hashable, Mapping, Sequence

from zo_precond.optim.engine.weights import Weight

MOST_BLOCKS = 30


def group_by_role(weights: Sequence[Weight], names: Mapping[int, str]) -> list[int]:
    """Each tensor's block, for a model with too many tensors to probe one by one.

    Tensors whose names differ only in the first number (all the query weights, say) have like
    curvature. Where that leaves too many blocks, or there are no names, shapes decide.
    """

    def role(weight: Weight, numbers_removed: int) -> Hashable:
        name = names.get(id(weight.parameter), "")
        return re.sub(r"\d+", "", name, count=numbers_removed), weight.parameter.shape

    def last_name(weight: Weight) -> str:
        return re.sub(r"\d+", "", names.get(id(weight.parameter), "").rpartition(".")[2])

    for keys in (
        [weight.index for weight in weights],
        [role(weight, 1) for weight in weights],
        [role(weight, 0) for weight in weights],
        [(last_name(weight), weight.parameter.shape) for weight in weights],
        [(weight.parameter.dim() > 1, weight.size.bit_length() // 3) for weight in weights],
    ):
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        if len(numbers) <= MOST_BLOCKS:
            break
    return [numbers[key] for key in keys]
