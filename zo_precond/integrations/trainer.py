"""transformers' `Trainer`, with forward passes alone."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from accelerate.optimizer import AcceleratedOptimizer
from accelerate.utils import find_batch_size
from torch import Tensor, nn
from transformers import Trainer, TrainingArguments

from zo_precond.checks import check_choice
from zo_precond.integrations.accelerate import UnsupportedSetupError
from zo_precond.integrations.replicas import broadcast_weights
from zo_precond.integrations.row_losses import IGNORED_LABEL, is_causal, row_losses
from zo_precond.optim import ZOPrecondOptimizer
from zo_precond.optim.engine.step import ZerothOrderOptimizer

__all__ = ["ZOTrainer"]

_SMALLEST_USEFUL_LR = 1e-3


class ZOTrainer(Trainer):
    """A `Trainer` that never calls `backward`. It takes the same arguments, and two more.

    The optimizer is a `ZOPrecondOptimizer`, unless `optimizers` or `optimizer_cls_and_kwargs`
    gives another of this package's. Its `lr` is `args.learning_rate` where that was changed from
    the default, which is meant for AdamW. `args.weight_decay` shrinks the weights as it would under
    AdamW at that default.

    Args:
        train_mode: Train with dropout on, as `Trainer` does. By default the model is in
            evaluation mode, since dropout only adds noise to a finite difference.
        probing: "rows" takes the model's own loss for each row or token, through `row_losses`, and
            needs far fewer passes. "weights" takes whatever `compute_loss` returns.
    """

    optimizer: Any

    def __init__(
        self,
        *args: Any,
        train_mode: bool = False,
        probing: Literal["weights", "rows"] = "weights",
        **kwargs: Any,
    ) -> None:
        check_choice("probing", probing, ("weights", "rows"))
        super().__init__(*args, **kwargs)
        self.probing = probing
        self.train_mode = train_mode
        self._micro_batches: list[dict[str, Any]] = []
        self._num_items: Any = None
        # Trainer misses causal models that state no loss type, such as GPT-2, and would count a
        # label too many in each row.
        if is_causal(self.model):
            self._loss_shifts_labels = True
        self._refuse_unsupported()

    @staticmethod
    def get_optimizer_cls_and_kwargs(args: Any, model: Any = None) -> tuple[Any, dict[str, Any]]:
        options = {"seed": args.seed}
        if args.learning_rate != TrainingArguments.learning_rate:
            options["lr"] = args.learning_rate
            if 0 < args.learning_rate < _SMALLEST_USEFUL_LR:
                warnings.warn(
                    f"learning_rate={args.learning_rate} will learn almost nothing: "
                    "ZOPrecondOptimizer divides it by the curvature. Leave it out for the default.",
                    stacklevel=2,
                )
        return ZOPrecondOptimizer, options

    def create_optimizer(self, model: nn.Module | None = None) -> Any:
        is_new = self.optimizer is None
        optimizer = super().create_optimizer(model)
        if isinstance(optimizer, AcceleratedOptimizer):
            optimizer = optimizer.optimizer
        if not isinstance(optimizer, ZerothOrderOptimizer):
            raise TypeError(
                f"ZOTrainer computes no gradients, which {type(optimizer).__name__} needs. "
                "Use ZOPrecondOptimizer or MeZO, or else transformers' own Trainer."
            )
        if optimizer._split != "batch":
            raise ValueError('Trainer gives each process its own rows: use split="batch".')
        for group in optimizer.param_groups if is_new else ():
            # A step takes lr·weight_decay of the weights, and args' decay is meant for AdamW's lr.
            if group["lr"] and group["weight_decay"] == self.args.weight_decay:
                group["weight_decay"] *= TrainingArguments.learning_rate / group["lr"]
        self.optimizer = _ClosureSupplier(optimizer, self._step)
        return self.optimizer

    def training_step(
        self, model: nn.Module, inputs: dict[str, Any], num_items_in_batch: Any = None
    ) -> Tensor:
        """Set the micro-batch aside. Every probe of the step must see all of them."""
        self._micro_batches.append(self._prepare_inputs(inputs))
        self._num_items = num_items_in_batch
        return torch.zeros((), device=self.args.device)

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        self._micro_batches = []  # a callback may have ended the last step halfway
        return super().get_batch_samples(*args, **kwargs)

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if self.is_in_train and isinstance(self.optimizer, _ClosureSupplier):
            logs["forward_passes"] = self.optimizer.optimizer.forward_passes
        super().log(logs, start_time)

    def _step(self, optimizer: ZerothOrderOptimizer) -> None:
        batches, self._micro_batches = self._micro_batches, []
        model = self.model_wrapped.train(self.train_mode)
        if self.probing == "rows":
            closure: Callable[[], Tensor]
            closure, weight = partial(self._row_losses, model, batches), 1
        else:
            closure, weight = self._mean_loss(model, batches)
        # Added here, the loss also escapes Trainer's filter, which hides a NaN from the log.
        self._tr_loss += optimizer.step(closure, weight=weight)

    def _row_losses(self, model: nn.Module, batches: list[dict[str, Any]]) -> Tensor:
        with self.compute_loss_context_manager():
            return torch.cat([row_losses(model, batch) for batch in batches])

    def _mean_loss(
        self, model: nn.Module, batches: list[dict[str, Any]]
    ) -> tuple[Callable[[], Tensor], int]:
        """The closure that probes weights, and this process's weight."""
        # A loss that divides by the whole batch's items is summed. Any other is a mean.
        summed = self.loss_is_scaled_for_ga
        if summed is None:
            summed = self.compute_loss_func is not None
        counts = [self._count_items(batch) for batch in batches]
        shares = [1.0 if summed else count / (sum(counts) or 1) for count in counts]
        num_items = self._num_items if summed else None

        def closure() -> Tensor:
            total = torch.zeros((), device=self.args.device)
            for batch, share in zip(batches, shares, strict=True):
                if share:  # the mean over no labels is NaN
                    with self.compute_loss_context_manager():
                        # A copy, because compute_loss may pop the labels.
                        loss = self.compute_loss(model, dict(batch), num_items_in_batch=num_items)
                    total = total + share * loss.to(total.device)
            return total

        return closure, 1 if summed else sum(counts)

    def _count_items(self, batch: dict[str, Any]) -> int:
        """What the model's loss on `batch` is a mean over: its labels, or else its rows."""
        labels = batch.get("shift_labels", batch.get("labels"))
        if not isinstance(labels, Tensor):
            return find_batch_size(batch) or 1
        if self._loss_shifts_labels and "shift_labels" not in batch and labels.dim() > 1:
            labels = labels[..., 1:]
        return int((labels != IGNORED_LABEL).sum())

    def _wrap_model(self, model: nn.Module, training: bool = True, dataloader: Any = None) -> Any:
        if not training:
            return super()._wrap_model(model, training, dataloader)
        # Once prepared like this, the model is spared DDP and its model-sized gradient buckets.
        model = self.accelerator.prepare_model(model, evaluation_mode=True)
        broadcast_weights(model)
        return model

    def _clip_grad_norm(self, model: nn.Module) -> None:
        """There is no gradient to clip."""

    def _get_grad_norm(self, model: nn.Module, grad_norm: Any = None) -> None:
        """There is no gradient norm to log."""

    def _refuse_unsupported(self) -> None:
        for name, used in {
            "DeepSpeed": self.is_deepspeed_enabled,
            "FSDP": self.is_fsdp_enabled or self.is_fsdp_xla_enabled,
            "parallelism_config": self.accelerator.parallelism_config is not None,
            "a model that is sharded as it loads": self.is_distributed_loading_by_transformers,
        }.items():
            if used:
                raise UnsupportedSetupError(
                    f"ZOTrainer does not support {name}. To shard a model, launch "
                    "`zo-precond train` or recipes/accelerate_loop.py with FSDP2."
                )
        own_loss = self.compute_loss_func or type(self).compute_loss is not Trainer.compute_loss
        if self.probing == "rows" and (own_loss or self.label_smoother):
            raise UnsupportedSetupError(
                'probing="rows" takes the model\'s own loss, and would pass over compute_loss and '
                'label smoothing. Use probing="weights" with those.'
            )
        if self.args.torch_compile:
            raise UnsupportedSetupError("ZOTrainer does not support torch_compile. Turn it off.")
        if self.args.n_gpu > 1:
            raise UnsupportedSetupError(
                "Trainer would use DataParallel, which ZOTrainer does not support. Start a process "
                "for each GPU with `accelerate launch`, or choose one with CUDA_VISIBLE_DEVICES."
            )


class _ClosureSupplier(AcceleratedOptimizer):
    """What `Trainer` holds as its optimizer: its bare `step()` becomes a step with a closure."""

    # accelerate then adds no wrapper of its own, whose GradScaler would need a backward pass.
    _is_accelerate_prepared = True

    def __init__(
        self, optimizer: ZerothOrderOptimizer, step: Callable[[ZerothOrderOptimizer], None]
    ) -> None:
        super().__init__(optimizer, device_placement=False)
        self._take_step = step

    def step(self, closure: None = None) -> None:
        self._take_step(self.optimizer)
