"""Whether a saved model, loaded as `predict` loads it, is the one that was evaluated."""

import logging
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.validation.evaluation import spread
from zo_precond.integrations.accelerate import reshard_all
from zo_precond.settings.errors import UserError

if TYPE_CHECKING:
    from zo_precond.finetune.tasks import Task

_ROWS, _LAST_TOKENS = 3, 24
_RULED_OUT = -1e4
# Kernels may add in another order, and a regression's head is rounded as its units change.
_ROUNDINGS, _FLOOR, _FLOOR_OF_SCORES = 8, 1e-3, 0.05


class Scored(NamedTuple):
    tokens: list[list[int]]
    outputs: np.ndarray
    """The logits of each row's last tokens, or a regression's scores in the data's units."""


def score_rows(task: "Task", rows: Any) -> Scored:
    """Of a few of `rows`. Every process of a sharded model calls this."""
    loaded, outputs = task.loaded, []
    disabled = logging.root.manager.disable
    logging.disable(logging.WARNING)  # The run has said what there is to say of these rows.
    try:
        few = rows.select(spread(len(rows), _ROWS), keep_in_memory=True)
        examples = task.encode(few, "validation", labelled=not task.config.pack)
    finally:
        logging.disable(disabled)
    tokens = [example.prompt + task.answer(example) for example in islice(examples, _ROWS)]
    last = min(_LAST_TOKENS, task.layout.max_length)
    for row in tokens:
        inputs = {"input_ids": torch.tensor([row[-last:]], device=loaded.device)}
        if getattr(loaded.base.config, "is_encoder_decoder", False) and not task.config.has_head:
            inputs["decoder_input_ids"] = inputs["input_ids"]
        with loaded.inference():
            outputs.append(
                loaded.model(**inputs).logits.float().clamp(min=_RULED_OUT).flatten().cpu()
            )
    reshard_all(loaded.model)
    units = loaded.score_units
    return Scored(tokens, units.center + units.scale * torch.cat(outputs).numpy().astype(float))


def find_mismatch(job: Job, folder: Path, rows: Any, expected: Scored) -> str | None:
    """How the model in `folder` differs. The job's own gives up its memory for it."""
    from zo_precond.finetune.models import load_model
    from zo_precond.finetune.tasks import build_task

    config, units, dtype = job.config, job.loaded.score_units, job.loaded.base.dtype
    job.loaded.release()
    model = config.model.model_copy(update={"name": str(folder), "revision": None})
    # With no scale, a regression's head stays as transformers would load it.
    as_used = dict.fromkeys(["reward", "chat_template", "score_scale"]) | {"objective": "loss"}
    task = config.task.model_copy(update=as_used)
    device = "cpu" if job.processes.sharded else job.processes.device
    try:
        loaded = load_model(model, task, seed=config.train.seed, device=device)
        saved = build_task(task, loaded)
        saved.generates = job.task.generates  # It decides where a long prompt is cut.
        found = score_rows(saved, rows)
    except UserError as failure:
        return f"it does not load ({failure})"
    if found.tokens != expected.tokens or found.outputs.shape != expected.outputs.shape:
        return "it reads the validation rows as other tokens"
    error = np.sqrt(np.mean((found.outputs - expected.outputs) ** 2))
    size = max(units.scale, np.median(np.abs(expected.outputs - units.center)))
    share = max(_FLOOR_OF_SCORES if units.layers else _FLOOR, _ROUNDINGS * torch.finfo(dtype).eps)
    return None if error <= share * size else f"its outputs are off by {error:.3g}"
