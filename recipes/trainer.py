"""transformers' Trainer: language modelling on the lines of a text file.

python trainer.py distilbert/distilgpt2 text.txt runs/trainer
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    DataCollatorForLanguageModeling,
    TrainingArguments,
)

from zo_precond.integrations.trainer import ZOTrainer


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model")
    parser.add_argument("text", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    options = parser.parse_args(argv)

    tokenizer = AutoTokenizer.from_pretrained(options.model)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    lines = [line for line in options.text.read_text("utf-8-sig").splitlines() if line.strip()]
    rows = [tokenizer(line, truncation=True) for line in lines]
    held_out = max(1, len(rows) // 10)

    # No learning_rate is given, so the optimizer's own default holds.
    arguments = TrainingArguments(
        output_dir=options.output,
        max_steps=options.steps,
        lr_scheduler_type="constant",
        logging_steps=10,
        eval_strategy="steps",
        eval_steps=50,
        eval_on_start=True,
        save_steps=50,
        save_total_limit=2,
    )
    trainer = ZOTrainer(
        model=AutoModelForCausalLM.from_pretrained(options.model),
        args=arguments,
        train_dataset=rows[:-held_out],
        eval_dataset=rows[-held_out:],
        data_collator=DataCollatorForLanguageModeling(tokenizer, mlm=False),
        processing_class=tokenizer,
    )
    trainer.train(resume_from_checkpoint=options.resume)
    trainer.save_model(options.output / "model")


if __name__ == "__main__":
    main()
