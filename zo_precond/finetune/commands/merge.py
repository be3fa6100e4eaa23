"""`zo-precond merge`: one whole model, from an adapter and its base."""

import logging
import shutil
from collections.abc import Sequence
from pathlib import Path

from zo_precond.finetune.commands.saved_run import load_run_or_config
from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.outputs import files
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.outputs.model_card import write_merged_card
from zo_precond.finetune.outputs.saved_model import prepare_folder
from zo_precond.settings.errors import UserError, shorten
from zo_precond.settings.loader import resolve
from zo_precond.settings.overrides import parse_override
from zo_precond.settings.paths import user_path

logger = logging.getLogger(__name__)

# Label words suit every kind of language model, and add nothing to it.
_ANY_TASK = {"template": "{text}", "label_words": {"0": "no", "1": "yes"}}


def merge(source: str, output: str, overrides: Sequence[str] = ()) -> None:
    """Save a model that needs no peft. `source` is a run's folder, an adapter's, or a config."""
    config, folder = _load_config(source, overrides), user_path(output).resolve()
    prepare_folder(folder)

    from peft import PeftConfig
    from transformers.utils import GENERATION_CONFIG_NAME

    from zo_precond.finetune.models import load_model
    from zo_precond.finetune.models.source import find_source

    found = find_source(config.model)
    if found.adapter is None:
        raise UserError(f"{config.model.name} is a whole model already, with no adapter to merge.")
    adapter = PeftConfig.from_pretrained(found.adapter, revision=config.model.revision)
    if adapter.is_prompt_learning:
        raise UserError("A prefix changes no weight, so it cannot be merged. Load it with peft.")
    if adapter.task_type == "SEQ_CLS" and config.task.kind != "classification_head":
        raise UserError(
            "This adapter has a classification head, and does not record its labels. Name the "
            "run's folder, or add: 'task={kind: classification_head, labels: [...]}'"
        )
    if config.model.quantize != "none":
        logger.warning(
            "The adapter was trained over a quantised base, and is merged into the unquantised "
            "one. Its predictions will differ a little."
        )
    plain = config.model.model_copy(update={"quantize": "none", "device_map": None})
    loaded = load_model(plain, config.task)
    try:
        model = loaded.model.merge_and_unload(safe_merge=True)
    except (ValueError, NotImplementedError) as error:
        raise UserError(f"The adapter cannot be merged: {shorten(str(error), 300)}") from error

    with files.creating(folder) as scratch:
        model.save_pretrained(scratch)
        loaded.tokenizer.save_pretrained(scratch)
        # The adapter's may have an end of turn that the base's lacks.
        if (generation := Path(found.adapter, GENERATION_CONFIG_NAME)).is_file():
            shutil.copyfile(generation, scratch / GENERATION_CONFIG_NAME)
        write_merged_card(scratch, Path(found.adapter), found.base)


def _load_config(source: str, overrides: Sequence[str]) -> RunConfig:
    path = user_path(source).absolute()
    run = RunFolder(path.parent)
    if path == run.model and run.identity.exists():
        return load_run_or_config(str(run.path), overrides)
    if not (path / "adapter_config.json").exists():
        return load_run_or_config(source, overrides)
    document = {"model": {"name": str(path)}, "data": {}, "task": _ANY_TASK}
    return resolve(RunConfig, document, [parse_override(text, RunConfig) for text in overrides])
