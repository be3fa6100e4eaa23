"""The commands, their options and their help."""

import argparse
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

from zo_precond.cli import handlers

Parser = argparse.ArgumentParser

_OVERVIEW = """\
From a data file to predictions:
  zo-precond init reviews.csv --output reviews.yaml
  zo-precond train reviews.yaml
  zo-precond predict runs/reviews --input new.csv --output predictions.csv

From examples to a chat model that runs in llama.cpp:
  zo-precond init orders.jsonl --output orders.yaml
  zo-precond train orders.yaml
  zo-precond export runs/orders --format gguf --output orders.gguf

`zo-precond COMMAND --help` describes a command's options."""
_CONFIG = "a YAML file; by default the packaged job"
_RUN_OR_CONFIG = (
    "a run's folder, for the model that it saved; a YAML file, for its model; or FILE.gguf"
)
_RUN_OR_MODEL = "a run's folder, or that of a model or an adapter"
_TASKS = (
    "classification",
    "chat",
    "completion",
    "question_answering",
    "multiple_choice",
    "language_modeling",
    "reward",
    "regression",
    "multi_label",
    "preference",
)


def build_parsers() -> tuple[Parser, dict[str, Parser]]:
    """The parser of the whole command line, and each command's own."""
    parser = Parser(
        prog="zo-precond",
        description="Fine-tune language models with forward passes alone.",
        epilog=_OVERVIEW,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=version("zo-precond"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(run: Callable[[Any], Any], text: str, source: str = "") -> Parser:
        command = commands.add_parser(run.__name__.replace("_", "-"), help=text, description=text)
        command.set_defaults(run=run)
        if source:
            name = "RUN" if source is _RUN_OR_CONFIG else "CONFIG"
            command.add_argument("source", nargs="?", metavar=name, help=source)
            _add_overrides(command, "train.steps=100")
        return command

    _add_init(add(handlers.init, "Write a config for a data file."))
    train = add(handlers.train, "Fine-tune a model, or resume or extend a run.", _CONFIG)
    train.add_argument(
        "--dry-run",
        action="store_true",
        help="time a few passes, and print the run's expected time and memory; nothing is saved",
    )
    _add_predict(
        add(handlers.predict, "Predict for a file's rows, or for one text.", _RUN_OR_CONFIG)
    )
    add(handlers.evaluate, "Print a model's validation figures as JSON.", _RUN_OR_CONFIG)

    preview = add(handlers.preview, "Print training rows as the model will see them.", _CONFIG)
    preview.add_argument("--rows", type=int, default=3, metavar="N", help="how many; by default 3")
    preview.add_argument("--tokens", action="store_true", help="show each token by itself")

    merge = add(handlers.merge, "Merge a LoRA adapter into its base model.")
    merge.add_argument("source", metavar="RUN", help="a run's folder, or an adapter's")
    _add_overrides(merge, "model.dtype=float32")
    merge.add_argument("--output", required=True, metavar="DIR", help="where to save the model")

    _add_export(add(handlers.export, "Write a model as one file for llama.cpp and Ollama."))
    _add_chat(add(handlers.chat, "Talk to a tuned model. Each line of input is a message."))
    _add_push(add(handlers.push, "Upload a model and its card to the Hugging Face hub."))

    example = add(handlers.example, "List the example configs and recipes, or copy one.")
    example.add_argument("name", nargs="?", metavar="NAME", help="without it, they are listed")
    example.add_argument(
        "--output", default=".", metavar="DIR", help="where to copy it; by default here"
    )

    check = add(handlers.check_device, "Check that a device computes what the CPU does.")
    check.add_argument("--device", default="auto", help="cuda, cuda:1, mps, ...; by default auto")

    add(handlers.sweep, "Train once for each point of a grid of settings.", "a sweep's YAML file")
    report = add(handlers.report, "Write a run's HTML report again.")
    report.add_argument("output_dir", metavar="OUTPUT_DIR", help="a run's folder")
    _add_replay(add(handlers.replay, "Rebuild a run's model at any of its steps."))
    add(handlers.paper, "Run the paper's experiments.", "a YAML file; by default the paper's own")
    return parser, dict(commands.choices)


def _add_overrides(command: Parser, example: str) -> None:
    command.add_argument(
        "overrides",
        nargs="*",
        default=[],
        metavar="key=value",
        help=f"a setting, such as {example}",
    )


def _add_init(init: Parser) -> None:
    init.add_argument(
        "data", metavar="DATA", help="a CSV, xlsx, JSON Lines, Parquet or text file, or a folder"
    )
    _add_overrides(init, "data.sheet=2024")
    init.add_argument("--output", required=True, metavar="CONFIG", help="the YAML file to write")
    init.add_argument("--overwrite", action="store_true", help="replace that file if it exists")
    init.add_argument("--validation", metavar="FILE", help="by default, rows of DATA are held out")
    init.add_argument(
        "--reward",
        help="train on a reward: file.py:function, or a model on the hub that scores a text",
    )
    guesses = init.add_argument_group("what is otherwise guessed")
    guesses.add_argument("--task", choices=_TASKS, metavar="TASK", help=", ".join(_TASKS))
    guesses.add_argument("--model", help="a name on the Hugging Face hub, or a folder")
    guesses.add_argument(
        "--label-column", metavar="NAME", help="the column of labels, answers or replies"
    )
    for flag, metavar, text in (
        ("text-column", "NAME", "a column that the model reads"),
        ("choice-column", "NAME", "a column with one choice, or with a list of them"),
        ("label-word", "LABEL=WORD", "what a label means, as in 0=negative"),
    ):
        guesses.add_argument(
            f"--{flag}",
            action="append",
            default=[],
            dest=f"{flag.replace('-', '_')}s",
            metavar=metavar,
            help=f"{text}; may be repeated",
        )


def _add_predict(predict: Parser) -> None:
    predict.add_argument("--input", metavar="FILE", help="the rows")
    predict.add_argument(
        "--output", metavar="FILE", help="the rows with their predictions: .csv, .jsonl or .xlsx"
    )
    predict.add_argument(
        "--text",
        action="append",
        help="in place of files, print the prediction for this text; where the model reads "
        "several columns, give it once for each",
    )


def _add_export(export: Parser) -> None:
    export.add_argument("source", metavar="RUN", help=_RUN_OR_MODEL)
    _add_overrides(export, "'task.system=Reply in JSON.'")
    export.add_argument("--output", required=True, metavar="FILE", help="the .gguf file to write")
    export.add_argument("--format", choices=["gguf"], default="gguf", help="by default gguf")
    export.add_argument(
        "--bits", type=int, choices=[16, 8, 4], default=16, help="for each weight; by default 16"
    )


def _add_chat(chat: Parser) -> None:
    chat.add_argument("source", metavar="RUN", help=f"{_RUN_OR_MODEL}, or FILE.gguf")
    _add_overrides(chat, "task.max_new_tokens=100")
    chat.add_argument(
        "--system", metavar="TEXT", help="by default, any that all training rows began with"
    )
    chat.add_argument(
        "--tools", metavar="FILE", help="a JSON list of tools; after a call, type its result"
    )
    chat.add_argument("--base", action="store_true", help="talk to the untouched model instead")


def _add_push(push: Parser) -> None:
    push.add_argument("source", metavar="RUN", help=_RUN_OR_MODEL)
    push.add_argument("repository", metavar="REPOSITORY", help="its name on the hub: you/orders")
    push.add_argument("--public", action="store_true", help="let anyone see it")
    push.add_argument("--overwrite", action="store_true", help="replace a model that is there")


def _add_replay(replay: Parser) -> None:
    replay.add_argument("log", metavar="RUN", help="a run's folder, or its step log")
    replay.add_argument("--output", required=True, metavar="DIR", help="where to save the model")
    replay.add_argument("--step", type=int, help="by default the step of the run's saved model")
    replay.add_argument("--base", metavar="MODEL", help="the base model, if it has moved")
    replay.add_argument("--device", default="auto", help="as model.device: cpu, cuda:1, mps, ...")
    replay.add_argument(
        "--max-memory", metavar="SIZE", help="offload what exceeds this of an adapter's base: 8GB"
    )
    replay.add_argument(
        "--trust-remote-code", action="store_true", help="run the base model's own code"
    )
