"""TRL's GRPO on the sentiment task, as the ceiling, and its peak memory beside ours.

Each is run in a process of its own, with the same rows, reward model and greedy evaluation.
"""

import argparse
import multiprocessing
import tempfile
from pathlib import Path

import torch
from tasks import TASKS, write_config
from training import Run, train

from zo_precond.finetune.config import load_config
from zo_precond.finetune.tasks.reward_model import RewardModel
from zo_precond.finetune.training.evaluation import evaluate_examples
from zo_precond.finetune.training.job import load_data, load_job
from zo_precond.finetune.training.meters import peak_memory_bytes
from zo_precond.finetune.training.processes import Processes

TASK = "sentiment"
# A step has 16 prompts, as ours has, and four samples of each: four generations of 16 rows.
PROMPTS, SAMPLES = 16, 4


def grpo(data: Path, generations: int, lr: float) -> None:
    from trl import GRPOConfig, GRPOTrainer

    with tempfile.TemporaryDirectory() as folder:
        # AdamW's steps would be rounded away in half-precision weights.
        path = write_config(TASK, data, Path(folder))
        config, splits = load_data(load_config(path, ["model.dtype=float32"]))
        job = load_job(config, splits, Processes(config))
        judge: RewardModel = job.task._reward._rewards[0]
        job.loaded.tokenizer.pad_token = job.loaded.tokenizer.eos_token

        def positive(prompts: list[str], completions: list[str], **_: object) -> list[float]:
            return judge(prompts, completions)

        settings = GRPOConfig(
            folder,
            learning_rate=lr,
            max_steps=generations // SAMPLES,
            per_device_train_batch_size=PROMPTS * SAMPLES,
            num_generations=SAMPLES,
            max_completion_length=TASKS[TASK].task["max_new_tokens"],
            disable_dropout=True,
            use_cpu=not torch.cuda.is_available(),
            save_strategy="no",
            report_to=[],
        )
        prompts = splits.train.select_columns(["prompt"])
        trainer = GRPOTrainer(
            job.loaded.model, positive, settings, prompts, processing_class=job.loaded.tokenizer
        )
        trainer.train()
    peak = peak_memory_bytes()
    job.loaded.model.eval()
    rows = job.task.encode(splits.validation.shard(2, 1), "report")
    print(f"GRPO after {generations}: {evaluate_examples(job.task, rows, 64)}, {peak / 1e9:.2f} GB")
    for sample in job.task.samples(job.task.collate([rows[row] for row in range(12)])):
        print(f"  {sample['prompt']} | {sample['text']}")


def ours(data: Path) -> None:
    """Every step needs the same memory, so a few show it."""
    for _ in train(Run(TASK, generations=25), data):
        pass
    print(f"Ours: {peak_memory_bytes() / 1e9:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds sst2/")
    parser.add_argument("--generations", type=int, default=200)
    parser.add_argument("--lr", type=float, default=1e-4)
    options = parser.parse_args()
    for target, arguments in ((grpo, (options.generations, options.lr)), (ours, ())):
        process = multiprocessing.get_context("spawn").Process(
            target=target, args=(options.data, *arguments)
        )
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(process.exitcode)


if __name__ == "__main__":
    main()
