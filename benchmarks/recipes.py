"""Every kind of task and every tuning mode on a pretrained model: the table of docs/recipes.md.

    python benchmarks/recipes.py --data DIR [NAME ...]

DIR has the folders sst2, trec, rte, copa, squad and tinyshakespeare, each with train.jsonl and
validation.jsonl. A finished run is read from its folder, and an interrupted one resumes.
"""

import argparse
import json
import shlex
from pathlib import Path
from typing import NamedTuple

from zo_precond import finetune
from zo_precond.finetune.config import load_config

CONFIGS = Path(__file__).parent.parent / "configs"
DISTILBERT = "model.name=distilbert/distilbert-base-uncased"
# Short runs, so that the whole table takes under an hour on one core.
SHARED = "data.max_validation_rows=200 train.max_forward_passes=400 train.batch_size=8"


class Recipe(NamedTuple):
    title: str
    data: str
    config: str
    overrides: str = ""


RECIPES = {
    "causal": Recipe("Label words, causal", "sst2", "sst2"),
    "masked": Recipe("Label words, masked", "trec", "trec", "train.batch_size=18"),
    "encoder-decoder": Recipe("Label words, encoder-decoder", "rte", "rte", "task.max_length=80"),
    "head": Recipe("Classification head", "sst2", "sst2_head"),
    "choice": Recipe("Multiple choice", "copa", "copa"),
    "completion": Recipe("Completion", "squad", "question_writing"),
    "answers": Recipe(
        "Question answering",
        "squad",
        "squad",
        "task.max_length=160 task.max_new_tokens=8 train.batch_size=2 data.max_validation_rows=100",
    ),
    "language": Recipe(
        "Language modelling", "tinyshakespeare", "language_modeling", "task.max_length=24"
    ),
    "chat": Recipe("Chat", "", "chat"),
    "pattern": Recipe("Biases only", "sst2", "sst2", "'model.trainable=[\"*.bias\"]'"),
    "lora": Recipe("LoRA", "sst2", "sst2", "model.adapter=lora"),
    "prefix": Recipe("Prefix tuning", "sst2", "sst2", "model.adapter=prefix"),
    "int8": Recipe(
        "LoRA over int8", "sst2", "sst2", f"{DISTILBERT} model.adapter=lora model.quantize=int8"
    ),
    "accuracy": Recipe(
        "Accuracy as the objective",
        "trec",
        "trec",
        "task.objective=accuracy train.batch_size=24 train.max_forward_passes=1200 "
        "data.max_validation_rows=500",
    ),
    "reward": Recipe("A reward as the objective", "sst2", "sst2_reward", "train.batch_size=16"),
}


def table_row(name: str, data: Path, output: Path, extra: list[str]) -> str:
    recipe, folder = RECIPES[name], output / name
    files = [
        f"data.{split}={data / recipe.data / split}.jsonl" for split in ("train", "validation")
    ]
    overrides = [
        *files * bool(recipe.data),
        *SHARED.split(),
        *shlex.split(recipe.overrides),
        *extra,
    ]
    config = load_config(CONFIGS / f"{recipe.config}.yaml", [*overrides, f"output_dir={folder}"])
    if not (folder / "summary.json").exists():
        finetune.train(config)
    summary = json.loads((folder / "summary.json").read_text())

    def change(figure: str) -> str:
        pair = (summary[stage][figure] for stage in ("initial", "final"))
        return " → ".join("not finite" if value is None else f"{value:.3f}" for value in pair)

    metrics = [f"{key} {change(key)}" for key in summary["final"] if key != "loss"]
    arguments = " ".join([f"configs/{recipe.config}.yaml", recipe.overrides, *extra]).strip()
    cells = [
        recipe.title,
        config.model.name.rpartition("/")[2],
        recipe.data or "its own",
        change("loss"),
    ]
    return f"| {' | '.join([*cells, ', '.join(metrics), f'`{arguments}`'])} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(RECIPES)}")
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--output", type=Path, default=Path("runs/recipes"), metavar="DIR")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    if unknown := set(options.names) - set(RECIPES):
        parser.error(f"no such recipe: {', '.join(sorted(unknown))}")

    data = options.data.absolute()
    rows = [table_row(name, data, options.output, options.set) for name in options.names or RECIPES]
    print("| Recipe | Model | Data | Validation loss | Metrics | Arguments |")
    print("|---|---|---|---|---|---|", *rows, sep="\n")


if __name__ == "__main__":
    main()
