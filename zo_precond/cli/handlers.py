"""What each command does. Each imports what it needs, so that help is quick."""

import argparse
import os
import shlex
import sys
from dataclasses import fields
from pathlib import Path

from zo_precond import finetune
from zo_precond.cli.messages import is_main_process, show, stream
from zo_precond.settings.errors import UserError


def _source_and_overrides(options: argparse.Namespace) -> tuple[str | None, list[str]]:
    source = options.source
    if source is not None and "=" in source and not os.path.exists(source):
        return None, [source, *options.overrides]
    return source, options.overrides


def init(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.init import Options, init

    given = Options(**{field.name: getattr(options, field.name) for field in fields(Options)})
    show(init(options.data, options.output, given, options.overrides, overwrite=options.overwrite))


def train(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.saved_run import load_named_config

    config = load_named_config(*_source_and_overrides(options))
    if options.dry_run:
        from zo_precond.finetune.training.dry_run import dry_run

        dry_run(config)
    else:
        finetune.train(config)


def preview(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.preview import preview
    from zo_precond.finetune.commands.saved_run import load_named_config

    config = load_named_config(*_source_and_overrides(options))
    show(preview(config, options.rows, by_token=options.tokens))


def evaluate(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.saved_run import load_run_or_config
    from zo_precond.finetune.outputs.files import to_json

    figures = finetune.evaluate(load_run_or_config(*_source_and_overrides(options)))
    if is_main_process():
        print(to_json(figures, indent=2))


def predict(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.saved_run import load_run_or_config

    given = (bool(options.text), bool(options.input), bool(options.output))
    if given not in ((True, False, False), (False, True, True)):
        raise UserError("Give either --input FILE and --output FILE, or --text TEXT.")
    source, overrides = _source_and_overrides(options)
    config = load_run_or_config(source, overrides)
    from zo_precond.finetune.commands.predict import predict, predict_one

    if options.text:
        result = predict_one(config, options.text)
        prediction = result["prediction"]
        show(f"{prediction:.7g}" if isinstance(prediction, float) else prediction)
        if "probability" in result:
            print(f"Probability: {result['probability']:.3f}", file=sys.stderr)
    else:
        predict(config, options.input, options.output, overrides)
        print(f"Predictions: {options.output}")


def merge(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.merge import merge

    merge(options.source, options.output, options.overrides)
    print(f"Model: {options.output}")


def export(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.export import export

    modelfile = export(options.source, options.output, options.overrides, bits=options.bits)
    show(f"Model: {options.output}\nModelfile: {modelfile}")
    show(f"Try it with: llama-cli --model {shlex.quote(options.output)}")


def chat(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.chat import chat

    given = {name: getattr(options, name) for name in ("system", "tools", "base")}
    chat(options.source, options.overrides, stream, **given)


def push(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.push import push

    public, overwrite = options.public, options.overwrite
    show(f"Model: {push(options.source, options.repository, public=public, overwrite=overwrite)}")


def example(options: argparse.Namespace) -> None:
    from zo_precond.examples import copy_example, list_examples

    if options.name is None:
        print(f"{list_examples()}\n\nCopy one with: zo-precond example NAME")
        return
    for path in copy_example(options.name, Path(options.output)):
        print(f"Copied: {path}")


def check_device(options: argparse.Namespace) -> int:
    from zo_precond.device_check import check_device

    return 0 if check_device(options.device) else 1


def replay(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.replay import replay_run

    step = replay_run(
        options.log,
        options.output,
        step=options.step,
        device=options.device,
        max_memory=options.max_memory,
        base=options.base,
        trust_remote_code=options.trust_remote_code,
    )
    print(f"Model: {options.output} (of step {step})")


def sweep(options: argparse.Namespace) -> None:
    from zo_precond.finetune.commands.sweep import sweep

    path, overrides = _source_and_overrides(options)
    if path is None:
        raise UserError("Name the sweep's YAML file: zo-precond sweep CONFIG [key=value ...]")
    sweep(path, overrides)


def report(options: argparse.Namespace) -> None:
    from zo_precond.finetune.report import write_report

    print(f"Report: {write_report(options.output_dir)}")


def paper(options: argparse.Namespace) -> None:
    from zo_precond.paper import main as run_experiments

    path, overrides = _source_and_overrides(options)
    run_experiments(overrides if path is None else [path, *overrides])
