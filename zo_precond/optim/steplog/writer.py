"""Write a step log beside any training loop."""

import os
from pathlib import Path
from typing import Any, Self, cast

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer

from zo_precond.optim.engine.update import Update
from zo_precond.optim.steplog import records
from zo_precond.optim.steplog.frames import StepLogError
from zo_precond.optim.steplog.hashing import dtype_name, hash_weights

_NOT_FOR_ROWS = (
    "A step log cannot rebuild a run that probes rows, because its moves depend on the rows' "
    "inputs. Save the model instead, or have the closure return one number, which probes weights."
)


class StepLog:
    """Records an optimizer's steps, so that `replay` can rebuild the model from its base.

    Open it before the first step, and call `record` after each::

        with StepLog("steps.zolog", model, optimizer) as log:
            for batch in loader:
                optimizer.step(lambda: model(**batch).loss)
                log.record()

    In a distributed job every process makes the same calls, and the first one writes.

    Args:
        path: The file. It must not exist, unless `resume_at` is given.
        model: The module that holds all of the optimizer's parameters.
        optimizer: A `ZOPrecondOptimizer` or `MeZO`.
        metadata: Anything that JSON can hold, such as the base model's name.
        resume_at: Go on from this many recorded steps, and drop any later ones.
    """

    _probing = "weights"

    def __init__(
        self,
        path: str | os.PathLike[str],
        model: nn.Module,
        optimizer: Optimizer,
        *,
        metadata: dict[str, Any] | None = None,
        resume_at: int | None = None,
    ) -> None:
        self._path = Path(path)
        self._optimizer = cast(Any, optimizer)
        self._trained = _name_parameters(model, optimizer)
        if self._probing == "weights" and self._optimizer.probes_rows:
            raise StepLogError(_NOT_FOR_ROWS)
        self._writes = not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0
        self._previous: Any = None
        self._steps = 0
        self._last_seal: bytes | None = None
        self._size = 0
        if resume_at is None:
            self._start(model, metadata or {})
        else:
            self._resume(resume_at)

    def record(self) -> None:
        """Append the step that the optimizer has just taken, or skipped."""
        update = self._optimizer.last_update
        if self._probing == "weights" and self._optimizer.probes_rows:
            raise StepLogError(_NOT_FOR_ROWS)
        if update is not None and update is self._previous:
            raise StepLogError("This step is already in the log: call record() once a step.")
        if sum(len(group["params"]) for group in self._optimizer.param_groups) != len(
            self._trained
        ):
            raise StepLogError("Parameters were added to the optimizer: start a new step log.")
        if update is None or isinstance(update, Update):
            self._append(records.encode_step(update, self._previous))
        else:
            self._append(records.encode_row_step(update))
        self._previous = update or self._previous
        self._steps += 1
        self._last_seal = None

    def seal(self, step: int | None = None) -> None:
        """Record the weights' hash, which `replay` checks, and force the log to the disk.

        Give `step` if the weights were put back to those of an earlier step. A replay ends there
        by default if this is the log's last record.
        """
        step = self._steps if step is None else step
        seal = records.encode_seal(step, hash_weights(self._trained))
        if seal != self._last_seal:
            self._append(seal, sync=True)
            self._last_seal = seal

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        # After an error the weights may be one step ahead of the log.
        if error_type is None and self._last_seal is None:
            self.seal()

    def _start(self, model: nn.Module, metadata: dict[str, Any]) -> None:
        header = records.encode_header(
            {
                "base": hash_weights(model.named_parameters()),
                "parameters": [[name, dtype_name(p), list(p.shape)] for name, p in self._trained],
                "metadata": metadata,
            }
            | ({"probing": "rows"} if self._probing == "rows" else {})
        )
        if self._writes:
            try:
                self._path.touch(exist_ok=False)
            except FileExistsError:
                raise StepLogError(
                    f"{self._path} exists. Choose another path, or pass resume_at to go on with it."
                ) from None
        self._append(header)

    def _resume(self, step: int) -> None:
        digest = hash_weights(self._trained)
        self._steps = step
        if self._writes:
            self._cut_back(step, digest)
        self._last_seal = records.encode_seal(step, digest)
        self._append(self._last_seal, sync=True)

    def _cut_back(self, step: int, digest: str) -> None:
        contents = records.read_log(self._path)
        if not 0 <= step <= len(contents.steps):
            raise StepLogError(
                f"Cannot resume at step {step}: {self._path} holds {len(contents.steps)} steps."
            )
        if contents.seals.get(step, digest) != digest:
            raise StepLogError(
                f"The weights are not those that {self._path} recorded at step {step}. Load that "
                "step's weights before opening the log."
            )
        self._previous = next(filter(None, reversed(contents.steps[:step])), None)
        self._size = contents.ends[step]
        os.truncate(self._path, self._size)

    def _append(self, data: bytes, *, sync: bool = False) -> None:
        if not self._writes:
            return
        # Writing at the known end, not the file's, replaces whatever a failed write left there.
        with self._path.open("r+b") as file:
            file.seek(self._size)
            file.write(data)
            if sync:
                file.flush()
                os.fsync(file.fileno())
        self._size += len(data)


class RowRunLog(StepLog):
    """For a run that probes rows: the rates to repeat it with, and the hashes to check that by."""

    _probing = "rows"


def _name_parameters(model: nn.Module, optimizer: Optimizer) -> list[tuple[str, Tensor]]:
    if not hasattr(optimizer, "last_update"):
        raise TypeError(
            f"A step log needs a ZOPrecondOptimizer or MeZO, not {type(optimizer).__name__}."
        )
    names = {id(parameter): name for name, parameter in model.named_parameters()}
    parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    if any(id(parameter) not in names for parameter in parameters):
        raise StepLogError("The optimizer has parameters that are not in the model given.")
    return [(names[id(parameter)], parameter) for parameter in parameters]
