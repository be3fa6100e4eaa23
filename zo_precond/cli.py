"""The `zo-precond` command. Each subcommand imports what it needs, so that help is quick."""

import argparse
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version

from tqdm import tqdm

from zo_precond import finetune
from zo_precond.settings.errors import UserError

BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        with _plain_warnings():
            _dispatch(arguments)
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt as stop:
        if _is_main_process():
            print(str(stop) or "Interrupted.", file=sys.stderr)
        return 128 + getattr(stop, "signal_number", signal.SIGINT)
    return 0


def _dispatch(arguments: list[str]) -> None:
    parser, commands = _parsers()
    if not arguments or arguments[0] not in commands:
        parser.parse_args(arguments)
        return
    # Only a command's own parser lets options stand between the overrides.
    options = commands[arguments[0]].parse_intermixed_args(arguments[1:])
    options.run(options)


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="zo-precond", description="Fine-tune language models with forward passes alone."
    )
    parser.add_argument("--version", action="version", version=version("zo-precond"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(run: object, name: str, text: str, source: str = "") -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=text, description=text)
        command.set_defaults(run=run)
        if source:
            command.add_argument("source", nargs="?", metavar="CONFIG", help=source)
            command.add_argument(
                "overrides", nargs="*", metavar="key=value", help="such as train.steps=100"
            )
        return command

    config = "a YAML file; by default the packaged job"
    run_or_config = "a run's folder, for the model that it saved; or a YAML file, for its model"
    add(_train, "train", "Fine-tune a model, or resume or extend a run.", config)
    preview = add(_preview, "preview", "Print training rows as the model will see them.", config)
    preview.add_argument("--rows", type=int, default=3, metavar="N", help="how many; by default 3")
    preview.add_argument("--tokens", action="store_true", help="show each token by itself")
    add(_evaluate, "evaluate", "Print a model's validation figures as JSON.", run_or_config)

    predict = add(_predict, "predict", "Write a model's prediction for each row.", run_or_config)
    predict.add_argument("--input", required=True, metavar="FILE", help="the rows")
    predict.add_argument("--output", required=True, metavar="FILE", help="a .csv or .jsonl file")

    replay = add(_replay, "replay", "Rebuild a run's model from its base, or by training again.")
    replay.add_argument("log", metavar="RUN", help="a run's folder, or its step log")
    replay.add_argument("--output", required=True, metavar="DIR", help="where to save the model")
    replay.add_argument("--step", type=int, help="by default the step of the run's saved model")
    replay.add_argument("--base", metavar="MODEL", help="the base model, if it has moved")
    replay.add_argument("--device", default="auto", help="as model.device: cpu, cuda:1, mps, ...")
    replay.add_argument(
        "--trust-remote-code", action="store_true", help="run the base model's own code"
    )

    add(_sweep, "sweep", "Train once for each point of a grid of settings.", "a sweep's YAML file")
    report = add(_report, "report", "Write a run's HTML report again.")
    report.add_argument("output_dir", metavar="OUTPUT_DIR", help="a run's folder")
    add(_paper, "paper", "Run the paper's experiments.", "a YAML file; by default the paper's own")
    return parser, dict(commands.choices)


def _source_and_overrides(options: argparse.Namespace) -> tuple[str | None, list[str]]:
    source = options.source
    if source is not None and "=" in source and not os.path.exists(source):
        return None, [source, *options.overrides]
    return source, options.overrides


def _train(options: argparse.Namespace) -> None:
    from zo_precond.finetune.config import load_config

    finetune.train(load_config(*_source_and_overrides(options)))


def _preview(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.preview import preview
    from zo_precond.finetune.config import load_config

    config = load_config(*_source_and_overrides(options))
    text = preview(config, options.rows, by_token=options.tokens)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _evaluate(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.saved_run import load_run_or_config
    from zo_precond.finetune.outputs.files import to_json

    figures = finetune.evaluate(load_run_or_config(*_source_and_overrides(options)))
    if _is_main_process():
        print(to_json(figures, indent=2))


def _predict(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.saved_run import load_run_or_config

    source, overrides = _source_and_overrides(options)
    config = load_run_or_config(source, overrides)
    from zo_precond.finetune.commands.predict import predict

    predict(config, options.input, options.output, overrides)
    print(f"Predictions: {options.output}")


def _replay(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.replay import replay_run

    step = replay_run(
        options.log,
        options.output,
        step=options.step,
        device=options.device,
        base=options.base,
        trust_remote_code=options.trust_remote_code,
    )
    print(f"Model: {options.output} (of step {step})")


def _sweep(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.sweep import sweep

    path, overrides = _source_and_overrides(options)
    if path is None:
        raise UserError("Name the sweep's YAML file: zo-precond sweep CONFIG [key=value ...]")
    sweep(path, overrides)


def _report(options: argparse.Namespace) -> None:
    from zo_precond.finetune.report import write_report

    print(f"Report: {write_report(options.output_dir)}")


def _paper(options: argparse.Namespace) -> None:
    from zo_precond.paper import main as run_experiments

    path, overrides = _source_and_overrides(options)
    run_experiments(overrides if path is None else [path, *overrides])


def _is_main_process() -> bool:
    return os.environ.get("RANK", "0") == "0"


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _note(record.getMessage(), is_warning=record.levelno >= logging.WARNING)


def _note(message: object, *_: object, is_warning: bool = True, **__: object) -> None:
    if _is_main_process():
        tqdm.write(f"Warning: {message}" if is_warning else str(message), file=sys.stderr)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show warnings once for the job, with no source lines, and above any progress bar."""
    logger, handler = logging.getLogger("zo_precond"), _Notes()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _note
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
