"""Checkpoints: each is whole or absent, and holds all that a run needs to go on."""

import json
import math
import shutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import load_file
from torch import Tensor

from zo_precond.finetune.outputs import files, plain_state
from zo_precond.finetune.outputs.folder import METRICS, STEP_LOG, RunFolder
from zo_precond.finetune.outputs.tensor_file import in_file_order, save_file
from zo_precond.optim.engine.shards import is_sharded, local_part
from zo_precond.optim.steplog.hashing import whole
from zo_precond.settings.errors import UserError

VERSION = 1
_PIECE = 1 << 22
_MANIFEST = "manifest.json"
_WEIGHTS = "weights.safetensors"
_STATE = "state.json"
_OPTIMIZER = "optimizer.json"
_OPTIMIZER_TENSORS = "optimizer.safetensors"
_LOGS = (STEP_LOG, METRICS)
_FILES = (_WEIGHTS, _STATE, _OPTIMIZER, _OPTIMIZER_TENSORS, *_LOGS)


def save(
    folder: RunFolder,
    state: dict[str, Any],
    weights: Mapping[str, Tensor],
    optimizer_state: dict[str, Any],
) -> None:
    """Write a checkpoint. Every other process of the job calls `send_shards` meanwhile."""
    gathered = _gathered(weights)
    tensors: dict[str, Tensor] = {}
    try:
        with files.creating(folder.checkpoint(state["step"])) as scratch:
            scratch.mkdir()
            save_file(weights, scratch / _WEIGHTS, gathered)
            (scratch / _STATE).write_text(json.dumps(state, indent=2))
            flat = plain_state.flatten(optimizer_state, tensors)
            (scratch / _OPTIMIZER).write_text(json.dumps(flat))
            save_file(tensors, scratch / _OPTIMIZER_TENSORS)
            for name in _LOGS:
                shutil.copyfile(folder.path / name, scratch / name)
            manifest = {"version": VERSION, "sha256": files.hash_contents(scratch)}
            (scratch / _MANIFEST).write_text(json.dumps(manifest, indent=2))
    except UserError:
        deque(gathered, maxlen=0)  # The others hear of the error only once they have sent all.
        raise


def send_shards(weights: Mapping[str, Tensor]) -> None:
    """Take part in gathering those of the weights that are sharded, for the process that saves."""
    deque(_gathered(weights), maxlen=0)


def _gathered(weights: Mapping[str, Tensor]) -> Iterator[Tensor]:
    return map(whole, in_file_order(weights).values())


def prune(folder: RunFolder, keep: int, keep_best: bool) -> None:
    """Delete all but the newest `keep`, and the best step's that each of those refers to."""
    steps = folder.checkpoint_steps()
    kept = set(steps[-keep:])
    if keep_best:
        for step in steps[-keep:]:
            if not find_fault(folder.checkpoint(step), [_STATE]):
                state = read_state(folder.checkpoint(step))
                kept |= {state["best_step"], state.get("collapsed_step", step)}
    for step in set(steps) - kept:
        discard(folder.checkpoint(step))


def discard(checkpoint: Path) -> None:
    """Delete a checkpoint, or keep it under another name if anything was added or changed."""
    with files.writing(checkpoint.parent):
        try:
            written = dict(json.loads((checkpoint / _MANIFEST).read_bytes())["sha256"])
            written[_MANIFEST] = files.hash_file(checkpoint / _MANIFEST)
        except (OSError, ValueError, KeyError, TypeError):
            written = {}
        if files.holds_only(checkpoint, [written]):
            files.remove(checkpoint)
        else:
            files.vacate(checkpoint)


def newest_whole(folder: RunFolder, say: Callable[[str], None]) -> int | None:
    """The step of the newest checkpoint that is not damaged, if there is one after step 0."""
    for step in reversed(folder.checkpoint_steps()):
        if step == 0:
            break
        if (fault := find_fault(folder.checkpoint(step))) is None:
            return step
        say(f"{folder.checkpoint(step)} is damaged ({fault}), and is passed over.")
    return None


def set_aside_later(folder: RunFolder, step: int) -> None:
    """Rename the damaged checkpoints after `step`, which the run is about to write again."""
    for later in folder.checkpoint_steps():
        if later > step:
            folder.set_aside(folder.checkpoint(later))


def read_state(checkpoint: Path) -> dict[str, Any]:
    return json.loads((checkpoint / _STATE).read_text())


def read_optimizer_state(checkpoint: Path) -> dict[str, Any]:
    flat = json.loads((checkpoint / _OPTIMIZER).read_text())
    return plain_state.restore(flat, load_file(checkpoint / _OPTIMIZER_TENSORS))


@torch.no_grad()
def load_weights(checkpoint: Path, parameters: Iterable[tuple[str, Tensor]]) -> None:
    """Copy the saved weights into `parameters`, each of which may be a shard."""
    for name, parameter in parameters:
        values, start = local_part(parameter) if is_sharded(parameter) else (parameter, 0)
        values = torch.atleast_1d(values)
        width = max(1, math.prod(values.shape[1:]))
        height = max(1, _PIECE // width)
        for top in range(0, len(values), height):
            piece, first = values[top : top + height], start // width + top
            # Pages of the file count as memory for as long as it stays mapped.
            with safe_open(checkpoint / _WEIGHTS, framework="pt") as weights:
                piece.copy_(torch.atleast_1d(weights.get_tensor(name))[first : first + len(piece)])


def find_fault(checkpoint: Path, names: Iterable[str] = _FILES) -> str | None:
    """What is wrong with a checkpoint, or None if it is as it was written."""
    try:
        manifest = json.loads((checkpoint / _MANIFEST).read_text())
        if manifest["version"] != VERSION:
            raise UserError(
                f"{checkpoint} is of version {manifest['version']}, and this release reads "
                f"version {VERSION}. Upgrade zo-precond."
            )
        for name in names:
            if files.hash_file(checkpoint / name) != manifest["sha256"][name]:
                return f"{name} is cut short or changed"
    except OSError as error:
        return f"{Path(error.filename or checkpoint).name}: {error.strerror}"
    except (ValueError, KeyError, TypeError):
        return f"{_MANIFEST} is cut short or changed"
    return None
