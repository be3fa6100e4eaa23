"""The defaults of earlier releases, written out as today's keys. No other module knows them.

The values here are history: they must not follow today's.
"""

from typing import Any

from pydantic import BaseModel

Sections = dict[str, Any]

_OPTIMIZERS: dict[str, dict[str, Any]] = {
    "zo_precond": {"probing": "auto", "lr": 0.12, "alpha": "auto", "preconditioner": "auto"}
    | {"repeats": 1, "weight_decay": 0.0},
    "mezo": {"alpha": 1e-3, "weight_decay": 0.0},
}
_TEMPLATES = {
    "classification_head": "{text}",
    "question_answering": "{context}\nQuestion: {question}\nAnswer:",
    "language_modeling": "{text}",
}
STEPS_WITH_NO_LIMIT = 1000
# Only a stored run, or a config of version 1, may have another value for these.
RETIRED_KEYS = {"data.split_by": "prompt", "task.long_chats": "split"}
# For a stored run that began before the key existed.
LATER_KEYS: dict[str, Any] = {
    "model.add_tokens": [],
    "optimizer.guided": None,
    "task.chat_template": None,
    "task.chat_template_kwargs": None,
    "task.figures": None,
    "task.num_generations": 1,
}


def from_version_1(document: Sections) -> Sections:
    """A config of version 1, not yet validated, as one of today with the same meaning."""
    document = {
        name: value.model_dump(exclude_unset=True) if isinstance(value, BaseModel) else value
        for name, value in document.items()
    }
    task, optimizer = _keys(document, "task"), _keys(document, "optimizer")
    _fill(document, "data", stream=False, split_by="position")
    _fill(document, "train", eval_every=0, keep_best=False)
    _fill(document, "task", kind="classification", max_length=512, max_new_tokens=32)
    _fill(document, "task", long_chats="cut")
    if task.get("kind") == "language_modeling":
        _fill(document, "task", end_documents=False)
    has_templates = task.get("template") or task.get("completion", "{completion}") != "{completion}"
    if task.get("kind") == "completion" and not has_templates:
        _fill(document, "task", chat_format="none", learn_replies="last")
    if optimizer.get("name") != "mezo":
        _fill(document, "optimizer", probing="weights")
        if optimizer.get("num_samples", optimizer.get("N")):
            _fill(document, "optimizer", preconditioner="tensor")
    _name_lora_targets(document)
    return document | {"version": 2}


def from_unresolved(settings: dict[str, Any]) -> dict[str, Any]:
    """The dotted settings in a `run.json` of version 1, whose nulls stood for defaults."""
    document: Sections = {}
    for dotted, value in settings.items():
        section, dot, key = dotted.partition(".")
        if dot:
            document.setdefault(section, {})[key] = value
    task, optimizer = _keys(document, "task"), _keys(document, "optimizer")
    if settings.get("version", 1) == 1:
        document = from_version_1(document)
    elif task.get("chat_format") == "none":
        task["chat_format"] = "auto"  # It does not say whether the user or the rows chose that.
    _fill(document, "data", stream=True, split_by="position")
    _fill(document, "task", temperature=0.0, reward_weights=[], long_chats="cut")
    _fill(document, "train", eval_replies=0)
    _fill(document, "task", template=_TEMPLATES.get(str(task.get("kind"))))
    _fill(document, "optimizer", **_OPTIMIZERS.get(str(optimizer.get("name")), {}))
    _name_lora_targets(document)
    return {
        f"{section}.{key}": value
        for section in document
        for key, value in _keys(document, section).items()
    }


def _name_lora_targets(document: Sections) -> None:
    model = _keys(document, "model")
    if model.get("adapter") == "lora" and not model.get("lora_targets"):
        document["model"] = model | {"lora_targets": ["usual"]}


def _keys(document: Sections, section: str) -> dict[str, Any]:
    return keys if isinstance(keys := document.get(section), dict) else {}


def _fill(document: Sections, section: str, **defaults: Any) -> None:
    """A section that is no mapping is left for validation to refuse."""
    if isinstance(keys := document.get(section, {}), dict):
        document[section] = keys | {k: v for k, v in defaults.items() if keys.get(k) is None}
