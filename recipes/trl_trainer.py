"""TRL: supervised tuning (sft) or preference tuning (dpo) on a JSON Lines file.

python trl_trainer.py sft HuggingFaceTB/SmolLM2-135M-Instruct chats.jsonl runs/sft
python trl_trainer.py dpo HuggingFaceTB/SmolLM2-135M-Instruct pairs.jsonl runs/dpo

For sft, a row has "messages", or "prompt" and "completion", or "text". For dpo, it has "prompt",
"chosen" and "rejected". This needs the `trl` extra.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from datasets import Dataset
from transformers import AutoModelForCausalLM
from trl import DPOConfig, DPOTrainer, SFTConfig, SFTTrainer

from zo_precond.integrations.trainer import ZOTrainer


class ZOSFTTrainer(ZOTrainer, SFTTrainer):
    pass


class ZODPOTrainer(ZOTrainer, DPOTrainer):
    pass


METHODS = {"sft": (ZOSFTTrainer, SFTConfig), "dpo": (ZODPOTrainer, DPOConfig)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("method", choices=METHODS)
    parser.add_argument("model")
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=100)
    options = parser.parse_args(argv)

    rows = Dataset.from_json(str(options.data)).train_test_split(test_size=0.1, seed=0)
    trainer_class, config_class = METHODS[options.method]
    # No learning_rate is given, so the optimizer's own default holds.
    arguments = config_class(
        output_dir=str(options.output),
        max_steps=options.steps,
        lr_scheduler_type="constant",
        eval_strategy="steps",
        eval_steps=min(50, options.steps),
        eval_on_start=True,
        save_strategy="no",
        bf16=False,  # TRL's default is autocast, which is slow on most CPUs.
        use_cpu=not torch.accelerator.is_available(),
    )
    trainer = trainer_class(
        model=AutoModelForCausalLM.from_pretrained(options.model, dtype=torch.float32),
        args=arguments,
        train_dataset=rows["train"],
        eval_dataset=rows["test"],
    )
    trainer.train()
    trainer.save_model(str(options.output / "model"))


if __name__ == "__main__":
    main()
