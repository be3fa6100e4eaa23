"""Scores and tags beside AdamW in equal passes, and preferences beside DPOTrainer in equal time.

The rows are made from the folders sst2 and trec of --data. Each baseline keeps its best rate, as
judged on the very rows that are reported, which favours it. A step of AdamW counts as three passes.
AdamW trains all weights, and DPOTrainer a LoRA adapter with checkpointing unless --dpo-all-weights.
It runs on one thread of a CPU, and adds its figures to task_kinds.jsonl.
"""

import argparse
import json
import random
import tempfile
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import torch

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.data import Splits
from zo_precond.finetune.training.batches import BatchOrder
from zo_precond.finetune.training.job import Job, load_data, load_job
from zo_precond.finetune.training.machine.processes import Processes
from zo_precond.finetune.training.probing import probes_rows
from zo_precond.finetune.training.settings import feed_and_optimizer

Row = dict[str, Any]

RESULTS = Path(__file__).with_suffix(".jsonl")
SIZES = {"train": 1000, "validation": 200}
PAIRS = {"train": 400, "validation": 200}
MOST_WORDS = 10


def score_row(first: Row, second: Row) -> Row:
    """How many of two reviews are positive."""
    text = f"{first['sentence']} {second['sentence']}"
    return {"text": text, "label": first["label"] + second["label"]}


def tag_row(first: Row, second: Row) -> Row:
    """What two questions ask for."""
    tags = sorted({first["label"], second["label"]})
    return {"text": f"{first['text']} {second['text']}", "label": tags}


def pair_row(first: Row, second: Row) -> Row | None:
    """The positive review is preferred."""
    bad, good = sorted((first, second), key=lambda row: row["label"])
    row = {"prompt": "Review:", "chosen": f" {good['sentence']}", "rejected": f" {bad['sentence']}"}
    return row if good["label"] != bad["label"] else None


KINDS: dict[str, tuple[str, Callable[[Row, Row], Row | None]]] = {
    "regression": ("sst2", score_row),
    "multi_label": ("trec", tag_row),
    "preference": ("sst2", pair_row),
}


def make_rows(kind: str, data: Path, split: str) -> list[Row]:
    folder, join = KINDS[kind]
    lines = (data / folder / f"{split}.jsonl").read_text(encoding="utf-8").splitlines()
    rows = list(map(json.loads, lines))
    short = [row for row in rows if len(row.get("sentence", row.get("text")).split()) <= MOST_WORDS]
    generator, count = random.Random(0), (PAIRS if kind == "preference" else SIZES)[split]
    joined = (join(*generator.sample(short, 2)) for _ in range(10 * count))
    return list(filter(None, joined))[:count]


def load(kind: str, model: str, options: argparse.Namespace) -> tuple[Job, Splits]:
    with tempfile.TemporaryDirectory() as folder:
        files = {split: f"{folder}/{split}.jsonl" for split in SIZES}
        for split, path in files.items():
            Path(path).write_text("\n".join(map(json.dumps, make_rows(kind, options.data, split))))
        train = {"seed": options.seed, "batch_size": 8 if kind == "preference" else 16}
        document = {"data": files, "task": {"kind": kind}, "train": train}
        document["model"] = {"name": model, "device": "cpu"}
        config, splits = load_data(RunConfig.model_validate(document))
    return load_job(config, splits, Processes(config)), splits


def train_ours(job: Job, splits: Splits, is_done: Callable[[int, float], bool]) -> Row:
    """The time includes that of a preference's reference."""
    start, step = time.process_time(), 0
    examples = job.task.encode(splits.train, "training")
    feed, optimizer = feed_and_optimizer(job, examples, probes_rows(job))
    while not is_done(
        optimizer.forward_passes + optimizer.passes_in_next_step(), time.process_time() - start
    ):
        closure, weight = feed.closure(step)
        optimizer.step(closure, weight=weight)
        step += 1
    spent = {"steps": step, "passes": optimizer.forward_passes}
    return spent | {"seconds": time.process_time() - start} | job.evaluate()


def train_adamw(job: Job, splits: Splits, rate: float, steps: int) -> Row:
    start, train = time.process_time(), job.config.train
    examples = job.task.encode(splits.train, "training")
    order = BatchOrder(len(examples), train.batch_size, train.seed, lengths=examples.lengths)
    optimizer = torch.optim.AdamW(job.loaded.model.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    for step in range(steps):
        with job.loaded.autocast():
            loss = job.task.objective([job.task.collate([examples[n] for n in order.rows(step)])])
        loss.backward()
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
    return {"steps": steps, "seconds": time.process_time() - start} | job.evaluate()


def train_dpo(job: Job, rate: float, options: argparse.Namespace) -> Row:
    """It trains the job's own model, so both methods are judged by the same code."""
    import trl
    from datasets import Dataset
    from peft import LoraConfig
    from transformers import TrainerCallback

    class Clock(TrainerCallback):
        def on_train_begin(self, *_: Any, **__: Any) -> None:
            self.start = time.process_time()

        def on_step_end(self, _args: Any, _state: Any, control: Any, **_: Any) -> None:
            self.seconds = time.process_time() - self.start
            control.should_training_stop = self.seconds >= options.seconds

    model, clock = job.loaded.model, Clock()
    with tempfile.TemporaryDirectory() as folder:
        settings = trl.DPOConfig(
            folder,
            learning_rate=rate,
            lr_scheduler_type="constant",
            max_steps=10**6,
            per_device_train_batch_size=job.config.train.batch_size,
            gradient_checkpointing=not options.dpo_all_weights,
            bf16=job.loaded.autocasts,
            use_cpu=job.loaded.device.type == "cpu",
            seed=options.seed,
            save_strategy="no",
            logging_strategy="no",
            disable_tqdm=True,
        )
        rows = Dataset.from_list(make_rows("preference", options.data, "train"))
        lora = LoraConfig(r=8, lora_alpha=16, target_modules="all-linear", task_type="CAUSAL_LM")
        trainer = trl.DPOTrainer(
            model,
            args=settings,
            train_dataset=rows,
            callbacks=[clock],
            peft_config=None if options.dpo_all_weights else lora,
        )
        steps = trainer.train().global_step
    trainer.accelerator.unwrap_model(model, keep_fp32_wrapper=False).eval()
    trainer.accelerator.state._reset_state(True)  # Its precision would bind the next job.
    return {"steps": steps, "seconds": clock.seconds} | job.evaluate()


def show(kind: str, method: str, seed: int, figures: Row) -> None:
    with RESULTS.open("a") as file:
        print(json.dumps({"kind": kind, "method": method, "seed": seed} | figures), file=file)
    print(kind, method, *(f"{name}={value:.4g}" for name, value in figures.items()), flush=True)


def compare_heads(kind: str, options: argparse.Namespace) -> None:
    job, splits = load(kind, options.encoder, options)
    show(kind, "start", options.seed, start := job.evaluate())
    ours = train_ours(job, splits, lambda passes, _: passes > options.passes)
    show(kind, "ours", options.seed, ours)
    losses = []
    for rate in options.adamw_rates:
        figures = train_adamw(*load(kind, options.encoder, options), rate, options.passes // 3)
        show(kind, f"AdamW {rate:g}", options.seed, figures)
        losses.append(figures["loss"])
    share = (start["loss"] - ours["loss"]) / (start["loss"] - min(losses))
    print(f"{kind}: {share:.0%} of AdamW's gain in the loss")


def compare_preferences(options: argparse.Namespace) -> None:
    kind = "preference"
    job, splits = load(kind, options.decoder, options)
    ours = train_ours(job, splits, lambda _, spent: spent >= options.seconds)
    show(kind, "ours", options.seed, ours)
    wins = []
    for rate in options.dpo_rates:
        figures = train_dpo(load(kind, options.decoder, options)[0], rate, options)
        show(kind, f"DPOTrainer {rate:g}", options.seed, figures)
        wins.append(figures["wins"])
    print(f"{kind}: {100 * (ours['wins'] - max(wins)):+.1f} points of wins against DPOTrainer")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--encoder", default="distilbert/distilbert-base-uncased")
    parser.add_argument("--decoder", default="distilbert/distilgpt2")
    parser.add_argument("--passes", type=int, default=300)
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--adamw-rates", type=float, nargs="+", default=[3e-5, 1e-4, 3e-4])
    parser.add_argument("--dpo-rates", type=float, nargs="+", default=[1e-4, 3e-4, 1e-3, 3e-3])
    parser.add_argument("--dpo-all-weights", action="store_true", help="give smaller --dpo-rates")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    options = parser.parse_args()
    torch.set_num_threads(1)
    for kind, seed in product(options.kinds, options.seeds):
        print(f"{kind}, seed {seed}")
        options.seed = seed
        if kind == "preference":
            compare_preferences(options)
        else:
            compare_heads(kind, options)


if __name__ == "__main__":
    main()
