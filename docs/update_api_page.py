"""Write docs/api.md from the docstrings: python docs/update_api_page.py"""

import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import zo_precond
from zo_precond import bounds, estimation

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """\
# Python API

<!-- Written by update_api_page.py. Edit the docstrings, and run that script. -->

This page is made from the docstrings. For examples in context, see the [tutorial](tutorial.md)
and the pages on the [optimizer](optimizer.md), the [integrations](integrations.md) and the
[estimator](estimator.md)."""

TRAINING = ["ZOPrecondOptimizer", "row_losses", "MeZO", "StepLog", "replay"]
ESTIMATOR = [name for name in zo_precond.__all__ if name not in (*TRAINING, "bounds")]
SECTIONS = {
    "Training": TRAINING,
    "Runs from a config": [
        "finetune.config.load_config",
        "finetune.train",
        "finetune.evaluate",
        "finetune.errors.UserError",
    ],
    "Integrations": [
        "integrations.trainer.ZOTrainer",
        "integrations.lightning.ZOModule",
        "integrations.lightning.ReplicaStrategy",
        "integrations.accelerate.make_accelerator",
        "integrations.accelerate.prepare_model",
        "integrations.accelerate.whole_state_dict",
    ],
    "The estimator": [
        *ESTIMATOR,
        *(f"estimation.{name}" for name in estimation.__all__ if name not in zo_precond.__all__),
    ],
    "Bounds": [
        f"bounds.{name}"
        for name, value in vars(bounds).items()
        if inspect.isfunction(value) and value.__module__ == bounds.__name__ and name[0] != "_"
    ],
}
# Their members are described under another class, or are the library's own.
WITHOUT_MEMBERS = ("MeZO", "ZOTrainer")


def is_ours(value: Any) -> bool:
    return getattr(value, "__module__", "").startswith("zo_precond")


def signature(value: Any) -> str:
    """Without annotations, whose text differs between versions of Python and torch."""
    function = value.__init__ if inspect.isclass(value) else value
    if not is_ours(function):
        return ""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def fenced(language: str, text: str) -> str:
    return f"```{language}\n{textwrap.dedent(text)}\n```"


def markdown(docstring: str) -> Iterator[str]:
    """The paragraphs of a Google-style docstring."""
    is_code = False
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        title, _, body = paragraph.partition(":\n")
        if title in ("Args", "Attributes"):
            yield f"{title.replace('Args', 'Arguments')}:"
            items = [item.split(": ", 1) for item in re.split(r"\n(?=\S)", textwrap.dedent(body))]
            yield "\n".join(f"- `{name}`: {' '.join(text.split())}" for name, text in items)
        elif title == "Returns":
            yield f"Returns: {' '.join(body.split())}"
        elif paragraph.startswith(">>>"):
            yield fenced("pycon", paragraph)
        elif paragraph.startswith(" ") or is_code:
            yield fenced("text", paragraph)
        else:
            yield paragraph.replace("::", ":")
        is_code = paragraph.endswith(":")


def members(cls: type) -> Iterator[str]:
    """The attributes and the documented methods, including those of our own base classes."""
    found: dict[str, str] = {}
    for base in filter(is_ours, reversed(cls.__mro__)):
        if base is not cls and "Attributes:" in (base.__doc__ or ""):
            yield from markdown("\nAttributes:" + inspect.getdoc(base).split("Attributes:")[1])
        for name, member in vars(base).items():
            is_method = inspect.isfunction(member)
            if name[0] != "_" and (is_method or isinstance(member, property)) and member.__doc__:
                heading = f"**`{name}{signature(member) if is_method else ''}`**"
                found[name] = f"{heading}: " + "\n\n".join(markdown(member.__doc__))
    yield from found.values()


def entry(path: str) -> Iterator[str]:
    value, name = pkgutil.resolve_name(f"zo_precond.{path}"), path.rpartition(".")[2]
    yield f"### {name}"
    call = f"zo_precond.{path}{signature(value)}"
    yield fenced("text", textwrap.fill(call, 92, subsequent_indent="    "))
    yield from markdown(value.__doc__)
    if inspect.isclass(value) and name not in WITHOUT_MEMBERS:
        yield from members(value)


def render() -> str:
    parts = [INTRODUCTION]
    for title, paths in SECTIONS.items():
        parts.append(f"## {title}")
        if title == "Bounds":
            parts += markdown(bounds.__doc__)  # It defines their notation.
        parts += [part for path in paths for part in entry(path)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
