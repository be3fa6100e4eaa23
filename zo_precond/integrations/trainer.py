"""transformers' `Trainer`, with forward passes alone."""

import logging
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property, partial
from typing import Any, Literal

import torch
from accelerate.optimizer import AcceleratedOptimizer
from accelerate.utils import find_batch_size
from torch import Tensor, nn
from transformers import Trainer, TrainingArguments

from zo_precond.checks import check_choice
from zo_precond.integrations.accelerate import UnsupportedSetupError
from zo_precond.integrations.obstacles import nothing_to_move, unknown_loss
from zo_precond.integrations.replicas import broadcast_weights
from zo_precond.integrations.trl import adapter_for, is_from_trl
from zo_precond.losses.row_losses import IGNORED_LABEL, is_causal, row_losses
from zo_precond.optim import MeZO, ZOPrecondOptimizer
from zo_precond.optim.engine.step import ZerothOrderOptimizer

__all__ = ["ZOTrainer"]

logger = logging.getLogger(__name__)

_SMALLEST_USEFUL_LR = 1e-3


class ZOTrainer(Trainer):
    """A `Trainer` that never calls `backward`. It takes the same arguments, and two more.

    The optimizer is a `ZOPrecondOptimizer`, unless `optimizers` or `optimizer_cls_and_kwargs`
    gives another of this package's. Its `lr` is `args.learning_rate` where that was changed from
    the default, which is meant for AdamW. `MeZO` takes that rate even at its default.
    `args.weight_decay` shrinks the weights as it would under AdamW at that default.

    To combine it with TRL's `SFTTrainer` or `DPOTrainer`, derive a class from both, as in
    `class ZODPOTrainer(ZOTrainer, DPOTrainer)`. That class takes TRL's arguments and these two.

    Args:
        train_mode: Train with dropout on, as `Trainer` does. By default the model is in
            evaluation mode, since dropout only adds noise to a finite difference.
        probing: "rows" takes the model's own loss for each row or token, through `row_losses`, and
            needs far fewer passes. "weights" takes whatever `compute_loss` returns. "auto" goes by
            the optimizer's `probing` or its checkpoint, and else takes rows where they apply.
    """

    optimizer: Any
    optimizer_cls_and_kwargs: Any

    def __init__(
        self,
        *args: Any,
        train_mode: bool = False,
        probing: Literal["auto", "rows", "weights"] = "auto",
        **kwargs: Any,
    ) -> None:
        check_choice("probing", probing, ("auto", "rows", "weights"))
        super().__init__(*args, **kwargs)
        self.probing = probing
        self.train_mode = train_mode
        self._micro_batches: list[dict[str, Any]] = []
        self._num_items: Any = None
        self._unlogged_loss: Tensor | float = 0.0
        self._trl = adapter_for(self)
        # There is no gradient to clip, to unscale or to log the norm of.
        self.accelerator.clip_grad_norm_ = lambda *args, **kwargs: None
        self._replica: nn.Module | None = None
        # Early versions of accelerate would prepare it a second time, and then wrap it in DDP.
        prepare = self.accelerator.prepare_model
        self.accelerator.prepare_model = lambda model, *args, **kwargs: (
            model if model is self._replica else prepare(model, *args, **kwargs)
        )
        self._is_causal = is_causal(self.model) or getattr(self, "_loss_shifts_labels", False)
        self._refuse_unsupported()

    @cached_property
    def probes_rows(self) -> bool:
        """Whether steps are given a loss for each row. Ask only once training has begun."""
        optimizer = self.optimizer.optimizer
        if not isinstance(optimizer, ZOPrecondOptimizer):
            return False
        options, has_begun = optimizer.param_groups[0], optimizer.forward_passes > 0
        asked = {self.probing, options["probing"]} - {"auto"}
        if len(asked) > 1:
            raise ValueError(
                f'The trainer has probing="{self.probing}", but its optimizer or the checkpoint '
                f'has probing="{options["probing"]}". Leave the trainer\'s out.'
            )
        if "weights" in asked or (has_begun and not asked and not optimizer.probes_rows):
            return False
        obstacle = self._other_loss()
        if not asked and not obstacle:
            obstacle = unknown_loss(self.model) or nothing_to_move(
                self.model, optimizer._parameters()
            )
            if options["preconditioner"] == "element":
                obstacle = 'preconditioner="element" needs one loss a pass'
        if not obstacle:
            if self._trl and not has_begun and options["guided"] is None:
                options["guided"] = None if options["discrete"] else self._trl.guided
        elif not options["guided"]:  # That one differentiates any loss, so one number will do.
            if asked:
                raise _rows_refused(obstacle)
            if self.is_world_process_zero():
                logger.warning("ZOTrainer probes weights, since %s.", obstacle)
        return not obstacle

    @staticmethod
    def get_optimizer_cls_and_kwargs(args: Any, model: Any = None) -> tuple[Any, dict[str, Any]]:
        return ZOPrecondOptimizer, _completed(ZOPrecondOptimizer, {}, args)

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        self.__dict__.pop("probes_rows", None)  # A checkpoint may be loaded next.
        is_new, given = self.optimizer is None, self.optimizer_cls_and_kwargs
        if is_new and given and given[0] in (ZOPrecondOptimizer, MeZO):
            self.optimizer_cls_and_kwargs = given[0], _completed(given[0], given[1], self.args)
        try:
            optimizer = super().create_optimizer(*args, **kwargs)
        finally:
            self.optimizer_cls_and_kwargs = given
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
        self.optimizer = _ClosureSupplier(optimizer, self._probe_and_move)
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
            beside = self._trl.passes_beside_step * self.state.global_step if self._trl else 0
            logs["forward_passes"] = self.optimizer.optimizer.forward_passes + beside
        super().log(logs, start_time)

    def _maybe_log_save_evaluate(self, tr_loss: Tensor, *args: Any, **kwargs: Any) -> None:
        # Added here, the loss also escapes Trainer's filter, which hides a NaN from the log.
        tr_loss += self._unlogged_loss
        self._unlogged_loss = 0.0
        super()._maybe_log_save_evaluate(tr_loss, *args, **kwargs)

    def _probe_and_move(self, optimizer: ZerothOrderOptimizer) -> None:
        batches, self._micro_batches = self._micro_batches, []
        model = self.model_wrapped.train(self.train_mode)
        with self._trl.step(batches) if self._trl else nullcontext():
            if self.probes_rows:
                closure, weight = self._row_closure(model, batches), 1
            else:
                closure, weight = self._mean_loss(model, batches)
                closure = self._trl.recording_once(closure) if self._trl else closure
            self._unlogged_loss = optimizer.step(closure, weight=weight)

    def _row_closure(self, model: nn.Module, batches: list[dict[str, Any]]) -> Callable[[], Tensor]:
        """The closure that probes rows."""
        if self._trl:
            with torch.no_grad():
                self._mean_loss(model, batches)[0]()  # TRL takes its figures from this pass.
            parts = self._trl.row_closures(model, batches)
        else:
            parts = [partial(row_losses, model, batch) for batch in batches]

        def closure() -> Tensor:
            with self.compute_loss_context_manager():
                return torch.cat([part() for part in parts])

        return closure

    def _mean_loss(
        self, model: nn.Module, batches: list[dict[str, Any]]
    ) -> tuple[Callable[[], Tensor], int]:
        """The closure that probes weights, and this process's weight."""
        # A loss that divides by the whole batch's items is summed. Any other is a mean.
        summed = getattr(self, "loss_is_scaled_for_ga", None)
        if summed is None:
            summed = self.compute_loss_func is not None
        counts = [self._count_items(batch) for batch in batches]
        shares = [1.0 if summed else count / (sum(counts) or 1) for count in counts]
        num_items = self._num_items if summed else None

        def closure() -> Tensor:
            total = torch.zeros((), device=self.args.device)
            for batch, share in zip(batches, shares, strict=True):
                # Even with no labels, since TRL's compute_loss waits for the other processes.
                with self.compute_loss_context_manager():
                    # A copy, because compute_loss may pop the labels.
                    loss = self.compute_loss(model, dict(batch), num_items_in_batch=num_items)
                if share:  # the mean over no labels is NaN
                    total = total + share * loss.to(total.device)
            return total

        return closure, 1 if summed else sum(counts)

    def _count_items(self, batch: dict[str, Any]) -> int:
        """What the model's loss on `batch` is a mean over: its labels, or else its rows."""
        labels = batch.get("shift_labels", self._without_first_labels(batch).get("labels"))
        if not isinstance(labels, Tensor):
            return find_batch_size(batch) or 1
        return int((labels != IGNORED_LABEL).sum())

    def _get_num_items_in_batch(self, batch_samples: list[Any], device: torch.device) -> Any:
        # Trainer would count a label too many in each row: in early versions always, and in later
        # ones for a model that states no loss type, such as GPT-2.
        batches = [self._without_first_labels(batch) for batch in batch_samples]
        return super()._get_num_items_in_batch(batches, device)

    def _without_first_labels(self, batch: Any) -> Any:
        """A causal model predicts no row's first token."""
        labels = batch["labels"] if self._is_causal and "labels" in batch else None
        if not isinstance(labels, Tensor) or labels.dim() < 2:
            return batch
        return {**batch, "labels": nn.functional.pad(labels[..., 1:], (1, 0), value=IGNORED_LABEL)}

    def _wrap_model(self, model: nn.Module, training: bool = True, dataloader: Any = None) -> Any:
        if not training:
            return super()._wrap_model(model, training, dataloader)
        # Once prepared like this, the model is spared DDP and its model-sized gradient buckets.
        self._replica = model = self.accelerator.prepare_model(model, evaluation_mode=True)
        broadcast_weights(model)
        return model

    def _other_loss(self) -> str | None:
        """What makes the trainer's loss one that rows do not have."""
        stock = self._trl.trl_class if self._trl else Trainer
        method = getattr(self.compute_loss, "__func__", None)
        if self.compute_loss_func or method is not stock.compute_loss:
            return "the trainer computes its own loss"
        if self.label_smoother:
            return "label smoothing changes the model's own loss"
        return self._trl.other_loss() if self._trl else None

    def _refuse_unsupported(self) -> None:
        # The second name is that of early versions of transformers.
        flags = "is_distributed_loading_by_transformers", "is_tp_enabled"
        for name, used in {
            "DeepSpeed": self.is_deepspeed_enabled,
            "FSDP": self.is_fsdp_enabled or self.is_fsdp_xla_enabled,
            "parallelism_config": self.accelerator.parallelism_config is not None,
            "a model that is sharded as it loads": any(getattr(self, f, False) for f in flags),
        }.items():
            if used:
                raise UnsupportedSetupError(
                    f"ZOTrainer does not support {name}. To shard a model, launch "
                    "`zo-precond train` or recipes/accelerate_loop.py with FSDP2."
                )
        if self._trl:
            self._trl.refuse_unsupported()
        if self.probing == "rows" and (obstacle := self._other_loss()):
            raise _rows_refused(obstacle)
        if self.args.torch_compile:
            raise UnsupportedSetupError("ZOTrainer does not support torch_compile. Turn it off.")
        if self.args.n_gpu > 1:
            raise UnsupportedSetupError(
                "Trainer would use DataParallel, which ZOTrainer does not support. Start a process "
                "for each GPU with `accelerate launch`, or choose one with CUDA_VISIBLE_DEVICES."
            )


def _completed(kind: type, given: dict[str, Any], args: Any) -> dict[str, Any]:
    """The `given` settings of an optimizer, with the seed and the rate of `args` if it has none."""
    options = {"seed": args.seed} | given
    if "lr" in given or kind is MeZO:
        return {"lr": args.learning_rate} | options
    # Each of TRL's configs has a default rate of its own.
    configs = [TrainingArguments, *filter(is_from_trl, type(args).__mro__)]
    if all(args.learning_rate != getattr(config, "learning_rate", None) for config in configs):
        options["lr"] = args.learning_rate
        if 0 < args.learning_rate < _SMALLEST_USEFUL_LR:
            warnings.warn(
                f"learning_rate={args.learning_rate} will learn almost nothing: "
                "ZOPrecondOptimizer divides it by the curvature. Leave it out for the default.",
                stacklevel=3,
            )
    return options


def _rows_refused(obstacle: str) -> UnsupportedSetupError:
    return UnsupportedSetupError(
        f'probing="rows" does not apply: {obstacle}. Leave `probing` out, to probe weights.'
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
