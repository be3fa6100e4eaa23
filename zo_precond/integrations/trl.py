"""What `ZOTrainer` does differently when it is combined with TRL's `SFTTrainer` or `DPOTrainer`.

TRL's `compute_loss` expects to be called once for each batch. It records figures for the log, and
under DPO it runs the reference model. A step calls it once for each probe.
"""

import copy
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from zo_precond.integrations.accelerate import UnsupportedSetupError
from zo_precond.losses.row_losses import IGNORED_LABEL, row_losses

Batch = dict[str, Any]
Closure = Callable[[], Tensor]

_REFERENCE_KEYS = ("ref_chosen_logps", "ref_rejected_logps")
# By `loss_type`: a pair's loss, from β and the chosen answer's lead in log-ratio.
_PAIR_LOSSES: dict[str, Callable[[float, Tensor], Tensor]] = {
    "sigmoid": lambda beta, lead: -functional.logsigmoid(beta * lead),
    "hinge": lambda beta, lead: torch.relu(1 - beta * lead),
}


class SFTAdapter:
    """Has TRL record each batch's figures once, as those of training.

    Args:
        trainer: The combined trainer.
        trl_class: The class of TRL's that it derives from.
    """

    guided: bool | None = None
    """What the optimizer is told when it probes rows."""

    def __init__(self, trainer: Any, trl_class: Any) -> None:
        self.trainer, self.trl_class = trainer, trl_class

    def refuse_unsupported(self) -> None:
        if self.trainer.args.loss_type == "dft":
            raise _needs_gradients('loss_type="dft"')

    def other_loss(self) -> str | None:
        """The setting that makes TRL's loss one that rows do not have."""
        return None

    @property
    def passes_beside_step(self) -> int:
        """The forward passes of a step that the optimizer does not make."""
        return int(self.trainer.probes_rows)

    @contextmanager
    def step(self, batches: list[Batch]) -> Iterator[None]:
        """Lasts for the step on these micro-batches."""
        # TRL tells training from evaluation by this flag. The layers' flags keep dropout off.
        self.trainer.model.training = True
        yield

    def recording_once(self, closure: Closure) -> Closure:
        """`closure`, of whose calls only the first adds to TRL's figures."""
        trainer, recorded = self.trainer, None

        def call() -> Tensor:
            nonlocal recorded
            loss = closure()
            recorded = recorded or (copy.deepcopy(trainer._metrics), trainer._total_train_tokens)
            trainer._metrics, trainer._total_train_tokens = copy.deepcopy(recorded)
            return loss

        return call

    def row_closures(self, model: nn.Module, batches: list[Batch]) -> list[Closure]:
        """For each micro-batch, what gives a loss for each of its tokens."""
        return [partial(row_losses, model, batch) for batch in batches]


class DPOAdapter(SFTAdapter):
    """Also runs the reference model once for each step, outside the probes."""

    # The closure returns other numbers than `row_losses` gave it, so their error is not supplied.
    guided = True

    def refuse_unsupported(self) -> None:
        if self.trainer.args.use_weighting:
            raise _needs_gradients("use_weighting")

    def other_loss(self) -> str | None:
        args = self.trainer.args
        for name, is_used in {
            f"loss_type={args.loss_type}": not _PAIR_LOSSES.keys() >= set(args.loss_type),
            f"f_divergence_type={args.f_divergence_type!r}": args.f_divergence_type != "reverse_kl",
            "ld_alpha": args.ld_alpha is not None,
        }.items():
            if is_used:
                return f"{name} is not one of DPO's plain {' and '.join(_PAIR_LOSSES)} losses"
        return None

    @property
    def passes_beside_step(self) -> int:
        return super().passes_beside_step + (not self.trainer.precompute_ref_logps)

    @contextmanager
    def step(self, batches: list[Batch]) -> Iterator[None]:
        trainer, precomputed = self.trainer, self.trainer.precompute_ref_logps
        reference = trainer.compute_ref_log_probs
        if "model" in inspect.signature(reference).parameters:
            reference = partial(reference, trainer.ref_model or trainer.model)
        for batch in () if precomputed else batches:
            batch.update(zip(_REFERENCE_KEYS, reference(batch), strict=True))
        trainer.precompute_ref_logps = True
        try:
            with super().step(batches):
                yield
        finally:
            trainer.precompute_ref_logps = precomputed

    def row_closures(self, model: nn.Module, batches: list[Batch]) -> list[Closure]:
        parts = [PairLosses(model, self._truncated(batch), self._pair_loss) for batch in batches]
        tokens, pairs = sum(len(part.pair) for part in parts), sum(part.count for part in parts)
        # The optimizer takes a mean over the tokens of all processes, and DPO one over pairs.
        totals = torch.tensor([tokens, pairs], device=self.trainer.args.device)
        tokens, pairs = self.trainer.accelerator.reduce(totals, "sum").tolist()
        return [partial(part.shares, tokens / pairs) for part in parts]

    def _pair_loss(self, lead: Tensor) -> Tensor:
        terms = zip(self.trainer.loss_types, self.trainer.loss_weights, strict=True)
        losses = [weight * _PAIR_LOSSES[name](self.trainer.beta, lead) for name, weight in terms]
        return torch.stack(losses).sum(0)

    def _truncated(self, batch: Batch) -> Batch:
        """Early versions of TRL cut a batch to `max_length` in the loss, not in the collator."""
        if not hasattr(self.trainer, "_truncate_inputs"):
            return batch
        keys = "input_ids", "attention_mask", "completion_mask"
        cut = self.trainer._truncate_inputs(*(batch[key] for key in keys))
        return batch | dict(zip(keys, cut, strict=True))


class PairLosses:
    """Shares each pair's loss among its answers' tokens, so that every token gives a slope.

    A pair's loss is f(lead), and its lead is a sum over its n tokens. A token's share is
    f(lead + n·change) / n, where `change` is what a probe adds to that token's term alone. With no
    probe, the shares add up to the pair's loss and their gradients to its gradient.

    The first call must be unperturbed, as that of a step is.

    Attributes:
        count: The number of pairs. The batch has the chosen answers and then the rejected ones.
        pair: The pair that each token belongs to.
    """

    def __init__(self, model: nn.Module, batch: Batch, loss: Callable[[Tensor], Tensor]) -> None:
        inputs = dict(batch)
        chosen, rejected = (inputs.pop(key).float() for key in _REFERENCE_KEYS)
        in_answer = inputs.pop("completion_mask") != 0
        inputs["labels"] = inputs["input_ids"].masked_fill(~in_answer, IGNORED_LABEL)
        sequence = in_answer[:, 1:].nonzero()[:, 0]
        self.count, self.pair = len(chosen), sequence % len(chosen)
        self._model, self._inputs, self._loss = model, inputs, loss
        self._signs = torch.where(sequence < self.count, 1.0, -1.0)
        self._sizes = self.pair.bincount(minlength=self.count)[self.pair]
        self._reference_leads = chosen - rejected
        self._unperturbed: tuple[Tensor, Tensor] | None = None

    def shares(self, scale: float) -> Tensor:
        terms = -self._signs * row_losses(self._model, self._inputs).to(self._signs.device)
        if self._unperturbed is None:
            leads = (-self._reference_leads).index_add(0, self.pair, terms.detach())
            self._unperturbed = terms.detach(), leads[self.pair]
        first_terms, leads = self._unperturbed
        return self._loss(leads + self._sizes * (terms - first_terms)) * scale / self._sizes


def adapter_for(trainer: Any) -> SFTAdapter | None:
    """The adapter for the TRL trainer that `trainer` derives from, if there is one."""
    names = [base.__name__ for base in type(trainer).__mro__ if is_from_trl(base)]
    for name, adapter in (("SFTTrainer", SFTAdapter), ("DPOTrainer", DPOAdapter)):
        if name in names:
            return adapter(trainer, getattr(sys.modules["trl"], name))
    if names:
        warnings.warn(
            f"ZOTrainer supports TRL's SFTTrainer and DPOTrainer. With {names[0]}, it skips that "
            "class's training_step and calls its compute_loss for every probe.",
            stacklevel=3,
        )
    return None


def is_from_trl(cls: type) -> bool:
    return cls.__module__.startswith("trl.")


def _needs_gradients(setting: str) -> UnsupportedSetupError:
    return UnsupportedSetupError(
        f"ZOTrainer does not support {setting}. That loss detaches a factor from the gradient, "
        "which a finite difference cannot do."
    )
