"""List the packaged configs and recipes, and copy one out."""

import ast
import os
import re
import textwrap
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml

from zo_precond.settings.errors import UserError, shorten, suggest

__all__ = ["copy_example", "list_examples"]

_PACKAGE = Path(__file__).resolve().parent
# A wheel holds configs/ and recipes/ inside the package. In a clone they are beside it.
_ROOT = _PACKAGE if (_PACKAGE / "recipes").is_dir() else _PACKAGE.parent
_PATTERNS = {"configs": "**/*.yaml", "recipes": "*.py"}


def list_examples() -> str:
    """A printable list of the examples, with each one's name and what it does."""
    groups = {folder: _examples_in(folder) for folder in _PATTERNS}
    width = max(len(name) for examples in groups.values() for name in examples) + 4
    sections = []
    for folder, examples in groups.items():
        lines = [
            textwrap.fill(
                _summary(path),
                width=79,
                initial_indent=f"  {name}".ljust(width),
                subsequent_indent=" " * width,
            )
            for name, path in examples.items()
        ]
        sections.append("\n".join([f"{folder.capitalize()}:", *lines]))
    return "\n\n".join(sections)


def copy_example(name: str, output: Path) -> list[Path]:
    """Copy an example, and the files that it needs, into the folder `output`.

    Returns the paths of the copies, with the example's own first. Nothing is overwritten: if a file
    is in the way, this raises `UserError` and writes nothing.
    """
    example, output = _find(name), Path(os.path.expanduser(output))
    sources = [example, *_needed_files(example)]
    copies = {output / path.relative_to(example.parent): path.read_bytes() for path in sources}
    written: list[Path] = []
    try:
        for index, (path, content) in enumerate(copies.items()):
            if index and path.is_file() and path.read_bytes() == content:
                continue  # Examples may share a file.
            if os.path.lexists(path):
                raise UserError(f"{path} already exists. Move it, or choose another folder.")
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                written.append(path)
                file.write(content)
    except (OSError, UserError) as error:
        for path in written:
            path.unlink()
        if isinstance(error, UserError):
            raise
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise UserError(
            f"Cannot copy the example to {error.filename or output}: {cause}."
        ) from error
    return list(copies)


def _examples_in(folder: str) -> dict[str, Path]:
    paths = sorted((_ROOT / folder).glob(_PATTERNS[folder]), key=lambda p: (len(p.parts), p))
    return {path.relative_to(_ROOT / folder).with_suffix("").as_posix(): path for path in paths}


def _find(name: str) -> Path:
    """The example with this name, which may also be written as its path in a clone."""
    examples = [item for folder in _PATTERNS for item in _examples_in(folder).items()]
    for known, path in examples:
        if name in (known, known + path.suffix, path.relative_to(_ROOT).as_posix()):
            return path
    hint = suggest(name, [known for known, _ in examples])
    raise UserError(f"There is no example named '{shorten(name)}'. {hint}")


def _summary(path: Path) -> str:
    """The first sentence of a recipe's docstring, or of a config's opening comment."""
    text = path.read_text("utf-8")
    if path.suffix == ".py":
        text = ast.get_docstring(ast.parse(text)) or ""
    else:
        comments = takewhile(lambda line: line.startswith("#"), text.splitlines())
        text = "\n".join(line.removeprefix("#") for line in comments)
    # A sentence may also end in a colon, before a command on a line of its own.
    sentence = re.split(r"[.:]\n|\. |\n\n", text.strip(), maxsplit=1)[0]
    return " ".join(sentence.split()).removesuffix(".") + "."


def _needed_files(example: Path) -> list[Path]:
    """The files beside a config that it names, such as its data or `rewards.py:function`."""
    if example.suffix != ".yaml":
        return []
    values = _strings(yaml.safe_load(example.read_text("utf-8")))
    paths = {example.parent / value.partition(":")[0] for value in values}
    return sorted(filter(os.path.isfile, paths))


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings(item)
