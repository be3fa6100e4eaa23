"""Lightning, with forward passes alone. It needs the `lightning` extra."""

import warnings
from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from zo_precond.integrations.accelerate import UnsupportedSetupError
from zo_precond.integrations.replicas import broadcast_weights
from zo_precond.optim import ZOPrecondOptimizer
from zo_precond.optim.engine.step import ZerothOrderOptimizer

__all__ = ["ReplicaStrategy", "ZOModule"]


class ZOModule(LightningModule):
    """A `LightningModule` for which you write `compute_loss` in place of `training_step`.

    It uses manual optimisation, because Lightning's own closure calls `backward`. Schedulers from
    `configure_optimizers` advance after every step; `ReduceLROnPlateau` is yours to advance.
    """

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False

    def compute_loss(self, batch: Any) -> Tensor:
        """A loss for each row, or their mean. Every probe calls it, so it should not log."""
        raise NotImplementedError(f"{type(self).__name__} must define compute_loss(self, batch).")

    def batch_weight(self, batch: Any) -> float:
        """The rows or tokens that the loss is a mean of. It matters with several processes."""
        return 1.0

    def configure_optimizers(self) -> Any:
        return ZOPrecondOptimizer(self.parameters())

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        optimizer = self.optimizers()
        self._check_setup(getattr(optimizer, "optimizer", optimizer))
        # Through Lightning's wrapper, which is what advances `global_step`.
        loss = optimizer.step(lambda: self.compute_loss(batch), weight=self.batch_weight(batch))
        for config in self.trainer.lr_scheduler_configs:
            if not isinstance(config.scheduler, ReduceLROnPlateau):
                config.scheduler.step()
        self.log("train_loss", loss, prog_bar=True, batch_size=1)
        self.log("forward_passes", float(optimizer.optimizer.forward_passes), batch_size=1)
        return loss

    def _check_setup(self, optimizer: Any) -> None:
        if not isinstance(optimizer, ZerothOrderOptimizer):
            raise TypeError("configure_optimizers must give one ZOPrecondOptimizer or MeZO.")
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
            raise UnsupportedSetupError(
                'precision="16-mixed" scales gradients, and there are none. '
                'Use "bf16-mixed", "bf16-true" or "16-true".'
            )
        strategy = self.trainer.strategy
        if type(strategy) is DDPStrategy:
            warnings.warn(
                "DDP holds gradient buffers as large as the model, which are never used. Pass "
                "strategy=zo_precond.integrations.lightning.ReplicaStrategy().",
                stacklevel=2,
            )
        elif not isinstance(strategy, SingleDeviceStrategy | ReplicaStrategy):
            raise UnsupportedSetupError(
                f"{type(strategy).__name__} is not supported. Use ReplicaStrategy, or shard the "
                "model by launching recipes/accelerate_loop.py with FSDP2."
            )


class ReplicaStrategy(DDPStrategy):
    """Data parallelism without DDP's gradient buffers: the optimizer exchanges only losses."""

    def configure_ddp(self) -> None:
        broadcast_weights(self.model)
