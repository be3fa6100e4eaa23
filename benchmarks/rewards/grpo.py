"""TRL's GRPO, with LoRA on every linear layer and gradient checkpointing, on a job of ours."""

import tempfile
from collections.abc import Callable
from typing import Any

import torch
from peft import LoraConfig
from transformers import TrainerCallback

from zo_precond.finetune.config.reward import load_functions
from zo_precond.finetune.scoring.patching import with_contiguous_input
from zo_precond.finetune.training.job import Job

# As many as a step of ours has.
PROMPTS, SAMPLES = 16, 4


def train_grpo(job: Job, rows: Any, rate: float, steps: int, after: Callable[[int], None]) -> None:
    """The adapter goes into the job's own model. `after` is told of each finished step."""
    from trl import GRPOConfig, GRPOTrainer

    task, tokenizer = job.config.task, job.loaded.tokenizer
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    function = load_functions(task.rewards).get(task.reward)

    def reward(prompts: list[Any], completions: list[Any], **columns: Any) -> list[float]:
        texts = [c if isinstance(c, str) else c[0]["content"] for c in completions]
        if function is None:
            return job.task._reward._rewards[0](prompts, texts)
        if function.is_batched:
            return function.of_batch(columns | {"prompts": prompts, "completions": texts})
        cells = [{k: columns[k][n] for k in task.reward_columns} for n in range(len(texts))]
        return list(map(function.of_row, map(str.strip, texts), cells))

    def asked(row: dict[str, Any]) -> dict[str, Any]:
        roles = {"system": row["system"], "user": row["prompt"]}
        return {"prompt": [{"role": role, "content": text} for role, text in roles.items()]}

    class Watch(TrainerCallback):
        def on_step_end(self, _: Any, state: Any, __: Any, model: Any = None, **___: Any) -> None:
            model.eval()
            after(state.global_step)
            model.train()

    with tempfile.TemporaryDirectory() as folder:
        settings = GRPOConfig(
            folder,
            learning_rate=rate,
            lr_scheduler_type="constant",
            max_steps=steps,
            per_device_train_batch_size=PROMPTS,
            gradient_accumulation_steps=SAMPLES,
            num_generations=SAMPLES,
            max_completion_length=task.max_new_tokens,
            gradient_checkpointing=True,
            bf16=True,
            disable_dropout=True,
            use_cpu=not torch.cuda.is_available(),
            seed=job.config.train.seed,
            save_strategy="no",
            logging_strategy="no",
            disable_tqdm=True,
            report_to=[],
        )
        trainer = GRPOTrainer(
            job.loaded.model,
            reward,
            settings,
            rows.map(asked) if "system" in rows.column_names else rows,
            processing_class=tokenizer,
            callbacks=[Watch()],
            peft_config=LoraConfig(r=8, lora_alpha=16, target_modules="all-linear"),
        )
        trainer.model.eval()
        after(0)
        # Our own generation has this too. Without it, GRPO takes gigabytes more on a CPU.
        with with_contiguous_input(job.loaded.base.get_output_embeddings()):
            trainer.train()
