"""The diagonal of a Hessian from function values alone."""

from collections.abc import Callable
from typing import Any, overload

import numpy as np
from torch import Tensor, nn

from zo_precond.estimation.diagonal import estimate_diagonal
from zo_precond.estimation.finite_difference import FiniteDifferenceOracle
from zo_precond.estimation.module_oracle import ModuleOracle
from zo_precond.random_streams import keep_random_state


@overload
def hessian_diagonal(
    f: Callable[[], Any], x: nn.Module, num_samples: int | None = ..., **options: Any
) -> dict[str, Tensor]: ...
@overload
def hessian_diagonal(
    f: Callable[[Any], Any], x: Tensor | np.ndarray, num_samples: int | None = ..., **options: Any
) -> Tensor: ...
def hessian_diagonal(
    f: Callable[..., Any],
    x: Any,
    num_samples: int | None = None,
    *,
    alpha: float | None = None,
    batched: bool = False,
    **options: Any,
) -> Tensor | dict[str, Tensor]:
    """Estimate diag ∇²f at `x`, from two evaluations of `f` a query and one more at `x`.

    If `x` is a tensor or an array, `f` takes a point and the result has the shape of `x`. If `x` is
    a module, `f` is a closure that returns its loss, and the result maps each trainable parameter's
    name to a tensor of its shape. The module is left bit for bit as it was. All evaluations see the
    same global random state, and leave it unconsumed.

    `alpha` and `batched` go to the oracle, and other options to `estimate_diagonal`.

    >>> import torch
    >>> hessian_diagonal(lambda x: x[0] ** 2 + x[1].cos(), torch.zeros(2), 2000).round().tolist()
    [2.0, -1.0]
    """
    if isinstance(x, nn.Module):
        if batched:
            raise ValueError("batched=True is for a function of points, not for a module's closure")
        loss = ModuleOracle(f, x, alpha)
        return loss.split(estimate_diagonal(loss, loss.dim, num_samples, **options))

    def with_same_noise(point: Any) -> Any:
        with keep_random_state():
            return f(point)

    oracle = FiniteDifferenceOracle(with_same_noise, x, alpha, batched=batched)
    return estimate_diagonal(oracle, oracle.dim, num_samples, **options).reshape(oracle.shape)
