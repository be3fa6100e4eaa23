"""Rebuild a trained model from its base and a step log."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path

from torch import Tensor, nn

from zo_precond.optim.engine.update import apply_updates
from zo_precond.optim.steplog.frames import StepLogError
from zo_precond.optim.steplog.hashing import dtype_name, hash_weights
from zo_precond.optim.steplog.records import Contents, read_log

# Enough that reading the weights costs nothing beside the noise; few enough to show progress.
_STEPS_IN_A_PASS = 256


def replay(
    model: nn.Module,
    path: str | os.PathLike[str],
    step: int | None = None,
    *,
    on_progress: Callable[[int], object] | None = None,
) -> int:
    """Turn the base `model`, in place, into the model after `step` steps, bit for bit.

    It needs no data and no forward pass. Only parameters are rebuilt, not buffers such as
    BatchNorm's statistics, which follow the data.

    Args:
        model: The model as it was when the log was opened. Any other is refused, unchanged.
        path: The log that `StepLog` or `zo-precond train` wrote.
        step: By default the run's result: its last step, or the best one if it kept that.
        on_progress: Called with a number of steps each time that so many more are applied.

    Returns:
        The step that the model is now at.
    """
    path = Path(path)
    contents = read_log(path)
    if contents.probes_rows:
        raise StepLogError(
            f"{path} is of a run that probed rows, whose steps depend on its data. Run "
            "`zo-precond replay` on the run's folder, which repeats the training."
        )
    if step is None and (note := describe_remainder(contents, path)):
        step = choose_step(contents, path, None)
        warnings.warn(note, stacklevel=2)
    step = choose_step(contents, path, step)
    trained = _match_base(model, contents, path)

    for start in range(0, step, _STEPS_IN_A_PASS):
        steps = contents.steps[start : min(step, start + _STEPS_IN_A_PASS)]
        if updates := [update for update in steps if update is not None]:
            apply_updates([parameter for _, parameter in trained], updates)
        if on_progress is not None:
            on_progress(len(steps))

    if step in contents.seals and hash_weights(trained) != contents.seals[step]:
        raise StepLogError(
            f"Replaying {path} did not give the weights that it recorded at step {step}. Either a "
            "step was left out of the log, or something besides the optimizer changed the weights."
        )
    return step


def choose_step(contents: Contents, path: Path, step: int | None) -> int:
    """The step to rebuild, if the log can give it."""
    last = len(contents.steps)
    if step is not None and 0 <= step <= last:
        return step
    if contents.remainder is not None and not contents.remainder.torn:
        raise StepLogError(
            f"{path} is damaged after step {last}. Use another copy, or ask for a step up to "
            f"{last}."
        )
    if step is None:
        return contents.result_step
    raise StepLogError(f"There is no step {step}: {path} holds steps 0 to {last}.")


def describe_remainder(contents: Contents, path: Path) -> str | None:
    if contents.remainder is None:
        return None
    return (
        f"The last record of {path} is incomplete, as after a crash or a full disk. Its "
        f"{contents.remainder.size} bytes are ignored; the {len(contents.steps)} steps before it "
        "are whole."
    )


def _match_base(model: nn.Module, contents: Contents, path: Path) -> list[tuple[str, Tensor]]:
    """The parameters that were trained, in the optimizer's order."""
    parameters = dict(model.named_parameters())
    refusal = f"This is not the base model of {path}"
    for name, dtype, shape in contents.header["parameters"]:
        if name not in parameters:
            raise StepLogError(f"{refusal}: it has no parameter {name}.")
        found = dtype_name(parameters[name]), list(parameters[name].shape)
        if found != (dtype, shape):
            raise StepLogError(
                f"{refusal}: {name} is {found[0]} {found[1]}, and was {dtype} {shape}."
            )
    digest = hash_weights(parameters.items())
    if digest != contents.header["base"]:
        raise StepLogError(
            f"{refusal}: its weights hash to {digest[:12]}, and the base's to "
            f"{contents.header['base'][:12]}. Load the model that the run started from."
        )
    return [(name, parameters[name]) for name, _, _ in contents.header["parameters"]]
