"""One whole model, from an adapter and its base."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zo_precond.finetune.commands.saved_run import load_saved
from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.outputs import files
from zo_precond.finetune.outputs.model.model_card import write_merged_card
from zo_precond.finetune.outputs.model.saved_model import prepare_folder
from zo_precond.settings.errors import UserError
from zo_precond.settings.overrides import parse_override
from zo_precond.settings.paths import user_path

if TYPE_CHECKING:
    from zo_precond.finetune.models import LoadedModel


def merge(source: str, output: str, overrides: Sequence[str] = ()) -> None:
    """Save a model that needs no peft. `source` is a run's folder, an adapter's, or a config."""
    config, folder = load_saved(source, overrides), user_path(output).resolve()
    prepare_folder(folder)

    from zo_precond.finetune.commands.merge.layers import load_for_merging
    from zo_precond.finetune.models.source import find_source

    found = find_source(config.model)
    if found.adapter is None:
        raise UserError(f"{config.model.name} is a whole model already, with no adapter to merge.")
    loaded = load_for_merging(config, found)
    given = {parse_override(text, RunConfig).dotted for text in overrides}
    model, dtype = _merged(loaded, "model.dtype" in given and config.model.dtype != "auto")
    with files.creating(folder) as scratch:
        model.save_pretrained(scratch)
        # The layers that the adapter left alone are stored as they were, and widen as they load.
        model.config.dtype = dtype
        model.config.save_pretrained(scratch)
        loaded.tokenizer.save_pretrained(scratch)
        write_merged_card(scratch, Path(found.adapter), found.base)


def _merged(loaded: "LoadedModel", keeps_dtype: bool) -> tuple[Any, Any]:
    """The checked model, and the type to load it in."""
    import torch

    from zo_precond.finetune.commands.merge.check import check_merged, predictions
    from zo_precond.finetune.commands.merge.layers import adapted_names, merged_copy

    model, loaded_in = loaded.base, loaded.base.dtype
    dtype = loaded_in if keeps_dtype else torch.float32
    adapted = predictions(loaded, loaded.model)
    with loaded.model.disable_adapter():
        base = predictions(loaded, loaded.model)
    names = list(adapted_names(model))
    for name in names:
        model.set_submodule(name, merged_copy(model.get_submodule(name)).to(dtype))
    _untie(model)
    wide = [model.get_submodule(name) for name in names if dtype != loaded_in]
    merged = predictions(loaded, model, wide)
    check_merged(merged, adapted, base, loaded_in, is_rounded=dtype != torch.float32)
    return model, dtype


def _untie(model: Any) -> None:
    """Where the adapter has parted the head from the embeddings, loading must not join them."""
    tied = model.get_expanded_tied_weights_keys(all_submodels=True)
    weights = model.state_dict(keep_vars=True)
    if all(weights[target].equal(weights[source]) for target, source in tied.items()):
        model.tie_weights()  # New tokens' rows were merged into a copy for each.
        return
    model.config.tie_word_embeddings = model.config.get_text_config().tie_word_embeddings = False
    # The one switch also parts the others, such as an encoder's embeddings from a decoder's.
    for target, source in tied.items():
        if list(map(id, weights.values())).count(id(weights[target])) > 1:
            owner, _, name = target.rpartition(".")
            weight = type(weights[source])(weights[target].detach().clone())
            setattr(model.get_submodule(owner), name, weight)
