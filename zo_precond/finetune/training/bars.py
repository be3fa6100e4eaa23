"""A run's progress bar, and the one that stands in for it during curvature probes."""

import math

from torch import Tensor
from tqdm import tqdm

from zo_precond.finetune.config.train import TrainConfig
from zo_precond.finetune.outputs.progress import make_bar

_SMOOTHING = 0.1


class TrainingBars:
    """Counts steps, or forward passes if those are the only limit."""

    def __init__(self, train: TrainConfig, step: int, forward_passes: int, shown: bool) -> None:
        self._counts_steps = train.max_steps is not None
        self._shown = shown
        self._bar = make_bar(
            "Training",
            "step" if self._counts_steps else "pass",
            total=train.max_steps if self._counts_steps else train.max_forward_passes,
            initial=step if self._counts_steps else forward_passes,
            shown=shown,
        )
        self._probes: tqdm | None = None
        self._figures: dict[str, str] = {}
        self._loss = math.nan

    def show_probe(self, expected: int, loss: Tensor) -> None:
        """Count one curvature probe, of at most `expected` in this step."""
        if self._probes is None:
            self._probes = make_bar(
                "Measuring curvature", "pass", total=expected, shown=self._shown, passing=True
            )
        # Reading a loss on a GPU would make each pass wait for the device.
        if loss.is_cpu:
            self._probes.set_postfix(loss=f"{loss.float().mean():.4f}", refresh=False)
        self._probes.update()

    def show_step(self, step: int, forward_passes: int, loss: float) -> None:
        self._close_probes()
        if math.isfinite(loss):
            self._loss += _SMOOTHING * (loss - self._loss)
            self._loss = loss if math.isnan(self._loss) else self._loss
        self._figures["loss"] = f"{self._loss:z.4f}"
        self._bar.set_postfix(self._figures, refresh=False)
        self._bar.update((step if self._counts_steps else forward_passes) - self._bar.n)

    def show_validation(self, metric: str, value: float) -> None:
        self._figures[f"validation {metric}"] = f"{value:.4f}"
        self._bar.set_postfix(self._figures, refresh=False)

    def close(self) -> None:
        self._close_probes()
        self._bar.close()

    def _close_probes(self) -> None:
        if self._probes is not None:
            self._probes.close()
            self._probes = None
