"""The preconditioned optimizer."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

import numpy as np
from torch import Tensor
from torch.optim.optimizer import ParamsT

from zo_precond.checks import check_choice, check_count, check_positive
from zo_precond.optim.engine.errors import OtherProbing
from zo_precond.optim.engine.exchange import Split
from zo_precond.optim.engine.passes import Passes
from zo_precond.optim.engine.shards import is_sharded
from zo_precond.optim.engine.state import State
from zo_precond.optim.engine.step import ZerothOrderOptimizer
from zo_precond.optim.engine.update import Change
from zo_precond.optim.engine.weights import Weight, locate
from zo_precond.optim.rows.bands import Band
from zo_precond.optim.rows.step import RowStep
from zo_precond.optim.weights.control.step_size import DEFAULT_LR
from zo_precond.optim.weights.preconditioners.element import LARGEST_ADVISED, cost_warning
from zo_precond.optim.weights.step import WeightStep


class ZOPrecondOptimizer(ZerothOrderOptimizer):
    """Zeroth-order descent, preconditioned by an estimate of the Hessian's diagonal.

    If the closure returns a loss for each row or token, a step finds the loss's gradient at the
    linear layers' outputs from the head's error and from probes, reads those layers' inputs, and
    measures how far to go along the move that they give. If it returns one number, a step
    evaluates the loss under α·Σ^½z for a few vectors z of random signs, and moves by −η·slope
    along each, with η about lr / tr(ΣH). Either way, curvature comes from second differences.

    >>> import torch
    >>> x = torch.nn.Parameter(torch.ones(4))
    >>> optimizer = ZOPrecondOptimizer([x])
    >>> for _ in range(150):
    ...     loss = optimizer.step(lambda: (x**2 * torch.tensor([1, 10, 100, 1000])).sum())
    >>> bool(loss < 0.01)
    True

    Args:
        params: Parameters or parameter groups. A group may set `lr` and `weight_decay`.
        lr: The step size. For rows, 0.12 starts at the measured length, and a larger rate stays
            there for longer. For weights, lr is the share of 1 / tr(ΣH). It has no unit, so a
            rate that suits AdamW is far too small.
        alpha: The size α of a probe. For rows it is a share of a layer's typical output. For
            weights it is the root mean square of their change. "auto" chooses it.
        num_samples: N, the number of queries behind each estimate of curvature. Two rounds of
            probes give one query for each probe, or a single query when probing weights. None keeps
            to a small budget. For rows, 0 makes no estimate, and weighs all layers alike.
        preconditioner: "auto", or "none" to turn it off. When probing weights, "tensor" keeps one
            curvature for each tensor, "role" lets similar tensors share one, and "element" keeps
            one for each weight. Probing rows treats the first two as "auto" and refuses the third.
        seed: Together with the step's number, it decides every random direction.
        probing: "rows", "weights", or "auto" to go by what the closure returns.
        guided: With True, the closure's result is differentiated as far as the output of the
            model's last block, and may be one number. With False, only the losses' values are
            used. With None, `row_losses` supplies the head's error, and any other closure runs
            with no graph.
        discrete: Whether each row's loss changes in jumps, as accuracy or a reward for generated
            text does. With None, the optimizer assumes so if most of its first probes give the
            same loss.
        directions: The rounds of probes in a step. By default it is 1 with the head's error, 4 by
            value, or 8 when probing weights.
        repeats: Each estimate of curvature takes this many times N queries, and is the median of
            as many estimates, or of five times as many for rows. It is T in the paper.
        weight_decay: Each step multiplies the weights by 1 − lr·weight_decay, as AdamW does.
            Since lr is about a thousand times AdamW's, use a thousandth of the decay.
        process_group: The processes that train together; by default all, if there are any.
        split: "batch" if each process's closure sees its own rows; "probes" if all see the same
            batch and share out the passes.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = DEFAULT_LR,
        alpha: float | Literal["auto"] = "auto",
        num_samples: int | None = None,
        preconditioner: Literal["auto", "tensor", "role", "element", "none"] = "auto",
        seed: int = 0,
        *,
        probing: Literal["auto", "rows", "weights"] = "auto",
        guided: bool | None = None,
        discrete: bool | None = None,
        directions: int | None = None,
        repeats: int = 1,
        weight_decay: float = 0.0,
        process_group: Any = None,
        split: Split = "batch",
    ) -> None:
        check_choice(
            "preconditioner", preconditioner, ("auto", "tensor", "role", "element", "none")
        )
        check_choice("probing", probing, ("auto", "rows", "weights"))
        for name, value in (("guided", guided), ("discrete", discrete)):
            if not isinstance(value, bool | None):
                raise ValueError(f"{name} must be True, False or None, not {value!r}.")
        if guided and (discrete or probing == "weights"):
            raise ValueError(
                'guided=True differentiates the loss, so it goes with neither probing="weights" '
                "nor discrete=True."
            )
        if alpha != "auto":
            alpha = check_positive("alpha", alpha, hint=', or "auto"')
        if num_samples is not None:
            least = 3 if preconditioner == "element" else int(probing == "weights")
            num_samples = check_count("num_samples", num_samples, least)
        if preconditioner == "none" and (num_samples or repeats != 1):
            warnings.warn(
                'num_samples and repeats do not apply: preconditioner="none" estimates nothing.',
                stacklevel=2,
            )
        defaults = {
            "lr": lr,
            "alpha": alpha,
            "num_samples": num_samples,
            "preconditioner": preconditioner,
            "seed": seed,
            "directions": None if directions is None else check_count("directions", directions, 1),
            "probing": probing,
            "guided": guided,
            "discrete": discrete,
            "repeats": check_count("repeats", repeats, 1),
            "weight_decay": weight_decay,
        }
        super().__init__(params, defaults, process_group, split)
        if preconditioner == "element":
            trained = [parameter for parameter in self._parameters() if parameter.requires_grad]
            if any(map(is_sharded, trained)):
                raise ValueError('Sharded parameters need preconditioner="tensor" or "none".')
            if (dim := sum(parameter.numel() for parameter in trained)) > LARGEST_ADVISED:
                warnings.warn(cost_warning(dim), UserWarning, stacklevel=2)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for settings in (self.defaults, *self.param_groups):
            settings.setdefault("probing", "auto")  # States of format 1 have no such settings.
            settings.setdefault("discrete", None)
            settings.setdefault("guided", None)

    @property
    def probes_rows(self) -> bool:
        return self._is_by_row(self._stored())

    def curvature(self) -> list[float | None]:
        """When probing weights: each parameter's estimated trace of the Hessian, or else None."""
        step, unit = self._last_step(), self._stored().loss_unit
        known = step.traces() if isinstance(step, WeightStep) else {}
        return [known[n] * unit if n in known else None for n in range(len(self._parameters()))]

    def bands(self) -> list[Band]:
        """When probing rows: each band's layers, curvature, its error, and the weight it got."""
        step = self._last_step()
        return step.memory.named_bands() if isinstance(step, RowStep) else []

    def trained_parameters(self) -> list[Tensor]:
        """The parameters that steps move. It is known after the first step, and empty before."""
        trained = step.trained() if (step := self._last_step()) else set()
        return [parameter for index, parameter in enumerate(self._parameters()) if index in trained]

    def _probe(self, passes: Passes, state: State) -> tuple[float, Change]:
        options = self.param_groups[0]
        try:
            return self._take(passes, state)
        except OtherProbing:
            if options["probing"] != "auto" or options["guided"] or passes.next_number:
                raise
        had_learnt = bool(state.recall("loss") or state.recall("moments"))
        self._switch(state)  # The closure's first result decides.
        if had_learnt:
            way = "rows" if self._is_by_row(state) else "weights"
            warnings.warn(
                f"The closure's result has changed its form, so the optimizer now probes {way} "
                "and measures the loss anew. Pass `probing` to insist on one way.",
                RuntimeWarning,
                stacklevel=4,
            )
        passes.start_over()
        return self._take(passes, state)

    def _switch(self, state: State) -> None:
        """Probe in the other way. What was learnt in this one does not carry over."""
        state.parts = {} if self._is_by_row(state) else {"rows": {}}

    def _take(self, passes: Passes, state: State) -> tuple[float, Change]:
        measuring = partial(self._measuring_curvature, passes, state)
        return self._step(passes.weights, state).take(passes, self._this_step(state), measuring)

    def _is_by_row(self, state: State) -> bool:
        options = self.param_groups[0]
        if options["probing"] != "auto":
            return options["probing"] == "rows"
        return "rows" in state.parts or bool(options["guided"])

    def _step(self, weights: Sequence[Weight], state: State) -> RowStep | WeightStep:
        options = self.param_groups[0]
        return (
            RowStep(options, state)
            if self._is_by_row(state)
            else WeightStep(options, state, weights)
        )

    def _last_step(self) -> RowStep | WeightStep | None:
        state, located = self._stored(), locate(self._parameters())
        return self._step([located[i] for i in state.trained], state) if state.trained else None

    def _plan(self, weights: Sequence[Weight], state: State) -> int:
        return self._step(weights, state).most_passes()

    def _note_failure(self, passes: Passes, state: State) -> None:
        if passes.started_over:
            self._switch(state)
        # The loss is finite at θ but not beside it: perhaps θ is near the edge of its domain.
        if passes.received and np.isfinite(passes.received[0]).all():
            self._step(passes.weights, state).back_off()

    @contextmanager
    def _measuring_curvature(self, passes: Passes, state: State) -> Iterator[None]:
        before, self.phase = passes.count, "curvature"
        yield
        state.curvature_passes += passes.count - before
        self.phase = "step"
