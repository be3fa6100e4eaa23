"""`zo-precond replay`: a run's model, from its base model and its step log."""

import os
from pathlib import Path
from typing import Any

from accelerate.utils import convert_file_size_to_int
from pydantic import ValidationError

from zo_precond.finetune.config.migration import LATER_KEYS, from_version_1
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.outputs import files
from zo_precond.finetune.outputs.folder import STEP_LOG
from zo_precond.finetune.outputs.model.saved_model import follow_umask, prepare_folder
from zo_precond.finetune.outputs.progress import make_bar
from zo_precond.finetune.training.machine.device import choose_device
from zo_precond.optim.steplog import StepLogError, replay
from zo_precond.optim.steplog.rebuild import choose_step
from zo_precond.optim.steplog.records import Contents, read_log
from zo_precond.settings.errors import UserError
from zo_precond.settings.paths import missing_file, user_path


def replay_run(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    step: int | None = None,
    base: str | None = None,
    trust_remote_code: bool = False,
    device: str = "auto",
    max_memory: str | None = None,
) -> int:
    """Save the model of `step` to the folder `output`, and return the step.

    Args:
        source: A run's folder, or its step log alone.
        step: By default that of the model that the run saved, or else its last.
        base: The base model's name or folder, if it is no longer where the log says.
        trust_remote_code: Run the base model's own code. A log cannot turn this on.
        device: As `model.device`, which a log does not record.
        max_memory: The most that the device holds of an adapter's base. The rest is offloaded.
    """
    path, output = user_path(source), user_path(output).resolve()
    path = path / STEP_LOG if path.is_dir() else path
    if not path.exists():
        raise missing_file(path, "The step log")
    prepare_folder(output)
    model: dict[str, object] = {"trust_remote_code": trust_remote_code, "device": device}
    if base is not None:
        model |= {"name": os.path.expanduser(base), "revision": None}
    if max_memory is not None:
        model |= _offloading(device, max_memory)

    try:
        contents = read_log(path)
        rebuild = _train_again if contents.probes_rows else _apply_log
        return rebuild(path, contents, step, model, output)
    except StepLogError as error:
        raise UserError(str(error)) from None


def _offloading(device: str, max_memory: str) -> dict[str, object]:
    try:
        convert_file_size_to_int(max_memory)
    except ValueError:
        raise UserError(f"--max-memory takes a size such as 8GB, not {max_memory!r}.") from None
    found = choose_device(device, "--device")
    place = found.type if found.type in ("cpu", "mps") else str(found.index or 0)
    return {"device_map": "auto", "max_memory": {place: max_memory}}


def _train_again(
    log: Path, contents: Contents, step: int | None, model: dict[str, object], output: Path
) -> int:
    step = choose_step(contents, log, step)

    from zo_precond.finetune.commands.repeat import repeat_run
    from zo_precond.finetune.training.finish import save_model

    job = repeat_run(log, contents, step, model)
    save_model(job, files.creating(output), {"saved_step": step})
    job.processes.leave()
    return step


def _apply_log(
    log: Path, contents: Contents, step: int | None, model: dict[str, object], output: Path
) -> int:
    total = choose_step(contents, log, step)
    model_config, task_config, seed = _read_base(contents.header["metadata"], log)
    model_config = model_config.model_copy(update=model)

    from zo_precond.finetune.models import load_model
    from zo_precond.finetune.models.offloading import offloaded_without_adapter
    from zo_precond.finetune.scoring.replies.saved_generation import write_as_predicted
    from zo_precond.finetune.text.layouts import layout_for

    device = choose_device(model_config.device, "--device")
    try:
        loaded = load_model(model_config, task_config, seed=seed, device=device)
    except UserError as error:
        raise UserError(f"{error} For a replay, name the base model with --base.") from None
    if offloaded_without_adapter(loaded.model):
        raise UserError("Only an adapter's base can be offloaded. Raise --max-memory, or drop it.")
    with make_bar("Replaying", "step", total=total, passing=True) as bar:
        step = replay(loaded.model, log, step, on_progress=bar.update)
    write_as_predicted(task_config, loaded, layout_for(loaded, task_config))
    with files.creating(output) as scratch:
        loaded.save(scratch)
        # A log does not record the data or the optimizer's settings, which a card would state.
        follow_umask(scratch)
    return step


def _read_base(metadata: dict[str, Any], path: Path) -> tuple[ModelConfig, TaskConfig, int]:
    try:
        # Only a log of the first defaults has a null where this fills one in.
        stored = from_version_1({"model": metadata["model"], "task": metadata["task"]})
        model = ModelConfig.model_validate(
            {"add_tokens": LATER_KEYS["model.add_tokens"]} | stored["model"]
        )
        return model, TaskConfig.model_validate(stored["task"]), int(metadata["seed"])
    except (KeyError, TypeError, ValidationError):
        raise UserError(
            f"{path} was not written by this release's `zo-precond train`, so it does not say how "
            "to load its base. Load the base yourself and call zo_precond.replay(model, path)."
        ) from None
