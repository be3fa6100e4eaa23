"""What curvature cannot tell: which tensors of a deep, trained network have most to learn."""

from collections.abc import Mapping, Sequence

from zo_precond.optim.engine.weights import Weight

_FEWEST_TENSORS = 31
_FIRST_TENSOR = 0.1
_BIAS = 5.0


def priorities(weights: Sequence[Weight], names: Mapping[int, str]) -> list[float]:
    """A factor on each tensor's Σ: it grows from the input to the output, and favours biases.

    For the same curvature, the gradients of late layers and of biases agree better from one batch
    to the next. Forward passes cannot measure that at any bearable cost. `names` is in the model's
    own order, which parameter groups do not change.
    """
    if len(names) < _FEWEST_TENSORS:
        return [1.0] * len(weights)
    factors = {
        key: (_FIRST_TENSOR + place / (len(names) - 1)) * (_BIAS if name.endswith("bias") else 1.0)
        for place, (key, name) in enumerate(names.items())
    }
    return [factors.get(id(weight.parameter), 1.0) for weight in weights]
