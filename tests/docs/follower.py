"""Follows a page's code blocks in order, in the working directory, as a reader would.

- A block whose first line is a comment with a file's name is saved under that name.
- Any other `python` block is run.
- A `yaml` config is trained. Part of a config is first laid over PARTIAL.
- `zo-precond` commands in `sh` blocks are run; behind a launcher, in one process. Those with a
  PLACEHOLDER are only parsed. A script that a command names must exist, but is not run.
"""

import json
import re
import shlex
import tomllib
from pathlib import Path

import yaml
from manual_pages import ROOT

from zo_precond import finetune
from zo_precond.cli import main
from zo_precond.cli.parser import build_parsers
from zo_precond.finetune.config import load_config

PARTIAL = {
    "version": 2,
    "model": {"name": "distilbert/distilgpt2"},
    "data": {"train": "any_rows.jsonl"},
    "task": {"template": "{sentence} It was", "label_words": {0: " terrible", 1: " great"}},
}
# These take many seconds whatever the model, or need a keyboard or the hub. They have their tests.
ONLY_PARSED = ("paper", "check-device", "chat", "push")

_FILE_NAME = re.compile(r"# ([\w/]+\.(?:yaml|py))\n")
_PLACEHOLDER = re.compile(r"(?:^|[=/])(?:CONFIG|DATA|DIR|FILE|RUN|NAME)\b")
_OPTIONAL = re.compile(r" \[[^]]*\]$")  # As in: zo-precond train CONFIG [key=value ...]
_PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def follow(block, variables):
    if named := _FILE_NAME.match(block.text):
        Path(named[1]).write_text(block.text, encoding="utf-8")
    if block.language == "python":
        exec(compile(block.text, f"the block at line {block.line}", "exec"), variables)
    elif block.language == "yaml" and named:
        if "sweep" not in yaml.safe_load(block.text):
            load_config(named[1])  # The page's own commands train it.
    elif block.language == "yaml":
        _train(block)
    elif block.language == "json":
        for line in block.text.splitlines():
            json.loads(line)
    elif block.language in ("sh", ""):
        for line in block.text.replace("\\\n", " ").splitlines():
            if block.language or line.startswith(("zo-precond ", "python ")):
                _run_command(shlex.split(_OPTIONAL.sub("", line), comments=True))
    else:
        assert block.language == "text", f"Nothing checks a block of {block.language}."


def _train(block):
    values = yaml.safe_load(block.text)
    if not {"model", "data"} <= values.keys():
        values = PARTIAL | values | {"model": PARTIAL["model"] | values.get("model", {})}
    path = Path(f"block-{block.line}.yaml")
    path.write_text(yaml.safe_dump(values), encoding="utf-8")
    config = load_config(path, [f"output_dir=runs/{path.stem}"])
    if all(device == "cpu" for device in config.model.max_memory or ()):
        assert finetune.train(config)["steps"]


def _run_command(words):
    if "zo_precond" in words and words[0] in ("accelerate", "torchrun", "python"):
        at = words.index("zo_precond")
        assert words[at - 1] == "-m"
        assert all(Path(word).is_file() for word in words[:at] if word.endswith(".yaml"))
        words = ["zo-precond", *words[at + 1 :]]
    if words[:1] == ["zo-precond"]:
        if words[1] in ONLY_PARSED or any(map(_PLACEHOLDER.search, words)):
            build_parsers()[1][words[1]].parse_intermixed_args(words[2:])
        else:
            assert main(words[1:]) == 0, shlex.join(words)
    elif words[:2] == ["pip", "install"]:
        for extras in re.findall(r"\[(.*?)\]", " ".join(words)):
            assert set(extras.split(",")) <= _PROJECT["optional-dependencies"].keys()
    else:
        for script in (w for w in words if w.endswith(".py") or w.startswith("scripts/")):
            assert Path(script).is_file() or (ROOT / script).is_file(), f"{script} is missing."
