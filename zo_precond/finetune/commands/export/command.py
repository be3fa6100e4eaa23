"""One GGUF file for llama.cpp, and a Modelfile for Ollama beside it."""

import importlib.util
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from zo_precond.finetune.commands.saved_run import load_saved, longest_row
from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.outputs import files
from zo_precond.settings.errors import UserError
from zo_precond.settings.paths import user_path

_LEAST_CONTEXT = 8192


def export(source: str, output: str, overrides: Sequence[str] = (), *, bits: int = 16) -> Path:
    """Write the model of a run, or of a model's folder. Returns the Modelfile's path."""
    if importlib.util.find_spec("gguf") is None:
        raise UserError('Exporting needs the gguf package: pip install "zo-precond[export]"')
    if bits == 4 and not shutil.which("llama-quantize"):
        raise UserError(
            "--bits 4 needs llama.cpp's llama-quantize on the PATH. Install llama.cpp, or export "
            "16 bits and add `--quantize q4_K_M` to `ollama create`."
        )
    config, path = load_saved(source, overrides), user_path(output)
    modelfile = _check_output(path)
    if not config.task.writes:
        raise UserError(
            f"llama.cpp writes text, and this model is for {config.task.kind}, which gives "
            "labels or scores. Use it through `zo-precond predict` or transformers."
        )
    _write(config, path, modelfile, bits, config.task.max_length or longest_row(source))
    return modelfile


def _check_output(path: Path) -> Path:
    if path.suffix != ".gguf":
        raise UserError(f"The output {str(path)!r} must end in .gguf.")
    if not path.name.isprintable() or '"' in path.name:
        raise UserError(f"A Modelfile cannot name {path.name!r}. Choose a plainer --output.")
    modelfile = path.with_suffix(".Modelfile")
    # A killed export may have left the Modelfile of this very file.
    is_left = modelfile.is_file() and modelfile.read_bytes().startswith(_source_line(path).encode())
    for taken in filter(os.path.lexists, [path] if is_left else [path, modelfile]):
        raise UserError(f"{taken} exists. Remove it, or choose another --output.")
    with files.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    return modelfile


def _source_line(path: Path) -> str:
    return f'FROM "./{path.name}"\n'


def _write(config: RunConfig, path: Path, modelfile: Path, bits: int, length: int) -> None:
    # These import transformers, which takes seconds: bad input has been refused by now.
    import gguf

    from zo_precond.finetune.commands.export.families import family_of
    from zo_precond.finetune.commands.export.ollama.modelfile import describe_for_ollama
    from zo_precond.finetune.commands.export.prompts import prompt_format
    from zo_precond.finetune.commands.export.tensors import write_file
    from zo_precond.finetune.commands.export.vocabulary import add_vocabulary
    from zo_precond.finetune.commands.merge.layers import load_for_merging
    from zo_precond.finetune.models.source import find_source
    from zo_precond.finetune.scoring.replies.endings import end_tokens, learned_end

    found = find_source(config.model)
    family = family_of(found.config().get_text_config())
    loaded = load_for_merging(config, found)
    task = config.task
    if task.chat_format == "auto":  # A model's folder does not say what it was tuned on.
        as_chat = {"chat_format": "messages" if loaded.tokenizer.chat_template else "none"}
        task = task.model_copy(update=as_chat)
    prompts = prompt_format(task, loaded)
    if family.name == "gemma4" and not prompts.frame:  # Ollama's renderer writes the start token.
        prompts = prompts._replace(adds_start=False)
    ends = learned_end(task, loaded) + end_tokens(loaded)

    writer = gguf.GGUFWriter(None, family.name)
    converter = family(loaded.base, writer, length)
    converter.describe()
    add_vocabulary(writer, loaded, prompts, ends)
    # As `predict` writes.
    writer.add_sampling_temp(0.0)
    stops = loaded.tokenizer.convert_ids_to_tokens(ends)
    # Ollama reserves the memory for its whole context, which at a model's limit may not fit.
    context = min(converter.context_length(), max(_LEAST_CONTEXT, 2 * length))
    text = _source_line(path)
    text += describe_for_ollama(family.name, prompts, loaded.tokenizer, stops, context)
    with files.creating(path) as weights:
        write_file(weights, writer, converter.tensors, bits)
        if not (modelfile.is_file() and modelfile.read_bytes() == text.encode()):
            with files.creating(modelfile) as settings:
                settings.write_bytes(text.encode())
