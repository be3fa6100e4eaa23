"""The Hessian's diagonal in factored form, for row probing: Σ_i H_ij ≈ h·E[x_j²].

Here i runs over a layer's outputs and j over its inputs. h is the trace of the loss's Hessian in
the outputs, and comes from Algorithms 1 and 2. The second moments of the inputs x are seen exactly.
So nothing is kept for each weight.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from zo_precond.estimation.diagonal import Algorithm1, algorithm_2
from zo_precond.optim.control.loss_statistics import LossStatistics
from zo_precond.optim.engine.state import State
from zo_precond.optim.preconditioners.base import Context, Preconditioner
from zo_precond.optim.probing.base import Direction, Sizes
from zo_precond.optim.probing.rows.inputs import Inputs
from zo_precond.optim.probing.rows.probing import LayerMove


@dataclass
class RowPreconditioner(Preconditioner):
    """No curvature: each layer's noise is in proportion to its outputs, and it moves along x."""

    # A bottleneck's noise reaches the loss only through the next layer, which LoRA starts at zero.
    BOTTLENECK_SCALE: ClassVar = 5.0

    def start(self, context: Context) -> float | None:
        layers = context.probing.layers
        self.scales = [
            size
            * (self.BOTTLENECK_SCALE if number in layers and layers[number].is_bottleneck else 1)
            for number, size in enumerate(context.probing.magnitudes)
        ]
        return None

    def sizes(self, context: Context, alpha: float) -> tuple[Sizes, list[Any]]:
        return {layer: alpha * scale for layer, scale in enumerate(self.scales)}, self.scales

    def precondition(self, context: Context, scales: list[Any]) -> list[Any]:
        pairs = enumerate(zip(scales, context.probing.inputs, strict=True))
        return [
            LayerMove(scale, x and _normalised(self._precondition_inputs(layer, x), x))
            for layer, (scale, x) in pairs
        ]

    def _precondition_inputs(self, layer: int, inputs: Inputs) -> Tensor:
        return inputs.vectors


@dataclass
class FactoredPreconditioner(RowPreconditioner):
    """Scales each layer's noise by 1/√h, and divides its inputs by their second moments."""

    curvatures: list[float] = field(default_factory=list)
    """Each layer's h, summed over its outputs."""
    estimates: int = 0
    queries: Tensor | None = None
    """Those towards the next estimate: in each line, a weight for each layer and then uᵀHu."""
    squares: list[Tensor | None] = field(default_factory=list)
    """For each layer, the running mean of x_j²."""
    strongest: list[Tensor | None] = field(default_factory=list)
    """For each layer, a few rows U with UᵀU near the running mean of x·xᵀ."""

    # With no N given, each estimate has twice the queries of the last, between these.
    QUERIES: ClassVar = (128, 1024)
    # Before the first estimate, and after it.
    STEPS_BETWEEN_QUERIES: ClassVar = (4, 16)
    # The inputs' directions that are damped, and the multiple of the mean eigenvalue they keep.
    STRONGEST: ClassVar = 16
    DAMPING: ClassVar = 14.0
    # Narrower inputs, such as LoRA's, have smaller eigenvalues, and the multiple falls as √width.
    WIDE: ClassVar = 768
    MEMORY: ClassVar = 50

    def plan(self, loss: LossStatistics) -> int:
        if self._budget.num_samples and not self.estimates:
            return 2
        return 2 * ((loss.count + 1) % self.STEPS_BETWEEN_QUERIES[self.estimates > 0] == 0)

    def start(self, context: Context) -> float | None:
        super().start(context)
        self.squares = self.strongest = [None] * len(self.scales)
        return None

    def estimate(self, context: Context) -> float:
        """Each row is one query, with u = α·Σ w_l·scale_l·z for a Gaussian weight w_l a layer.

        That is a quadratic form in w, whose diagonal entry l has the mean scale_l²·h_l.
        """
        if not self.plan(context.loss):
            return 1.0
        probing, alpha = context.probing, context.probe_size.alpha
        # A step's probe moves all layers in concert. With random signs it must be longer to show.
        alpha *= len(self.scales) ** 0.25
        w = probing.noise(context.key(0, 1), len(self.scales), torch.device("cpu"), "gaussian")
        sizes = {layer: alpha * scale * w[:, layer] for layer, scale in enumerate(self.scales)}
        (forms,) = probing.second_differences([Direction(context.key(0, 2), sizes)]) / alpha**2
        queries = torch.cat([w.double(), torch.from_numpy(forms)[:, None]], dim=1)
        self.queries = queries if self.queries is None else torch.cat([self.queries.cpu(), queries])
        least, most = self.QUERIES
        wanted, repeats = self._budget.num_samples, self._budget.repeats
        if len(self.queries) < repeats * max(2, wanted or min(most, least << self.estimates)):
            return 1.0
        queries, self.queries = self.queries[: wanted and repeats * max(2, wanted)], None
        runs = [Algorithm1(len(self.scales), with_error=True) for _ in range(repeats)]
        for run, part in zip(runs, queries.tensor_split(repeats), strict=True):
            run.add(part[:, :-1].clone(), part[:, -1])
        estimate = algorithm_2(runs, "centered")
        self.estimates += 1
        called = torch.tensor([inputs is not None for inputs in probing.inputs])
        return self._rescale(estimate.diagonal.hypot(estimate.standard_error), called)

    def _rescale(self, shares: Tensor, called: Tensor) -> float:
        """Σ_l ← Σ_l / (its share of tr(ΣH) + the median share). Returns the change in tr(ΣH)."""
        scales = shares.new_tensor(self.scales)
        self.curvatures = (shares / scales**2).tolist()
        damping = shares[called].median()
        if not damping > 0:
            return 1.0
        factors = 1 / (shares.where(called, damping) + damping)
        factors /= factors.mean()
        self.scales = (scales * factors.sqrt()).tolist()
        return float((factors * shares).sum() / shares.sum())

    def precondition(self, context: Context, scales: list[Any]) -> list[Any]:
        self._share = max(1 / (context.loss.count + 1), 1 / self.MEMORY)
        self.squares, self.strongest = list(self.squares), list(self.strongest)
        return super().precondition(context, scales)

    def _precondition_inputs(self, layer: int, inputs: Inputs) -> Tensor:
        """p_j = x_j / (E[x_j²] + the mean of those), with the strongest directions of x damped."""
        x, squares, strongest = inputs.vectors, self.squares[layer], self.strongest[layer]
        losses = len(x if inputs.basis is None else inputs.basis)
        if squares is None or strongest is None:
            squares, rows = inputs.squares, x / losses**0.5
        else:
            squares = squares.to(x).lerp(inputs.squares, self._share)
            old, new = (1 - self._share) ** 0.5, (self._share / losses) ** 0.5
            rows = torch.cat([old * strongest.to(x), new * x])
        if len(rows) > 2 * len(squares):  # Fewer rows with the same UᵀU keep `eigh` small.
            rows = torch.linalg.qr(rows.cpu(), mode="r").R.to(x)
        whitening = (squares + squares.mean()).clamp(min=1e-30).rsqrt()
        whitened = rows * whitening
        gram = (whitened @ whitened.T).nan_to_num(0.0, 0.0, 0.0)
        values, vectors = (part.to(x) for part in torch.linalg.eigh(gram.cpu().double()))
        strongest = vectors[:, -self.STRONGEST :].T @ rows
        self.squares[layer], self.strongest[layer] = squares, strongest
        # (λ + UᵀU)⁻¹ by Woodbury's identity, up to a factor.
        x, u = x * whitening, strongest * whitening
        damping = (
            self.DAMPING * min(1, len(squares) / self.WIDE) ** 0.5 * (squares * whitening**2).mean()
            + 1e-30
        )
        return (x - (x @ u.T / (values[-self.STRONGEST :] + damping)) @ u) * whitening

    def traces(self, state: State) -> dict[int, float]:
        layers, traces = state.recall("rows").get("layers", ()), {}
        for (weight, bias, _), h, squares in zip(
            layers, self.curvatures, self.squares, strict=False
        ):
            if squares is not None:
                traces[weight] = h * float(squares[: None if bias < 0 else -1].sum())
                traces[bias] = h
        return traces


def _normalised(p: Tensor, inputs: Inputs) -> Tensor:
    """Scale p so that a typical row's output moves as its slopes ask, however alike rows are."""
    effect = inputs.vectors @ p.T
    lengths = (effect if inputs.basis is None else inputs.basis @ effect).norm(dim=1)
    return p / lengths.where(lengths > 0, torch.nan).nanmedian().nan_to_num(1.0)
