"""The tokens with which a model ends what it writes."""

from typing import Any

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.config.template import Template
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.tasks.tokens import Tokens
from zo_precond.finetune.tasks.turn_markers import find_turn_markers


def end_tokens(loaded: LoadedModel) -> list[int]:
    """The tokens with which the model ends a text; the tokenizer's own comes first."""
    tokens = [loaded.tokenizer.eos_token_id, *_listed(loaded)]
    return [token for token in dict.fromkeys(tokens) if token is not None]


def stop_at_learned_end(config: TaskConfig, loaded: LoadedModel) -> None:
    """Put the token that the task teaches as an end into the model's generation config."""
    end = _learned_end(config, loaded)
    if end is not None and end not in _listed(loaded):
        loaded.base.generation_config.eos_token_id = [*_listed(loaded), end]


def written_end(config: TaskConfig, tokenizer: Any) -> str | None:
    """The special token in which `task.completion` ends, if it does."""
    ending = Template.parse(config.completion).literals[-1].rstrip()
    specials = Tokens(tokenizer).specials_in(ending)
    return specials[-1] if specials and ending.endswith(specials[-1]) else None


def _learned_end(config: TaskConfig, loaded: LoadedModel) -> int | None:
    tokenizer = loaded.tokenizer
    if config.is_chat:
        end = find_turn_markers(tokenizer, end_tokens(loaded)).end
    elif config.kind == "completion" or config.end_documents:
        end = written_end(config, tokenizer) or tokenizer.eos_token
    else:
        return None
    return tokenizer.convert_tokens_to_ids(end) if end else None


def _listed(loaded: LoadedModel) -> list[int]:
    listed = getattr(loaded.base.generation_config, "eos_token_id", None)
    return [] if listed is None else [listed] if isinstance(listed, int) else list(listed)
