"""A plain accelerate loop: language modelling on the lines of a text file.

python accelerate_loop.py distilbert/distilgpt2 text.txt runs/loop
accelerate launch --config_file configs/accelerate/multi_gpu.yaml accelerate_loop.py ...
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch
from torch.utils.data import DataLoader
from transformers import AutoModelForCausalLM, AutoTokenizer

from zo_precond import ZOPrecondOptimizer, row_losses
from zo_precond.integrations.accelerate import make_accelerator, prepare_model, whole_state_dict


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model")
    parser.add_argument("text", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--epochs", type=int, default=1)
    parser.add_argument("--batch-size", type=int, default=8, help="rows in each process")
    options = parser.parse_args(argv)

    accelerator = make_accelerator()
    tokenizer = AutoTokenizer.from_pretrained(options.model)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    lines = [line for line in options.text.read_text("utf-8").splitlines() if line.strip()]
    loader = DataLoader(
        lines,
        options.batch_size,
        shuffle=True,
        generator=torch.Generator().manual_seed(0),
        collate_fn=partial(tokenizer, padding=True, truncation=True, return_tensors="pt"),
    )

    # Only the loader goes through `prepare`. It would wrap the model in DDP, with its gradient
    # buffers, and the optimizer in a class whose `step` returns no loss.
    loader = accelerator.prepare(loader)
    model = prepare_model(accelerator, AutoModelForCausalLM.from_pretrained(options.model))
    optimizer = ZOPrecondOptimizer(model.parameters())

    for epoch in range(options.epochs):
        for batch in loader:
            batch["labels"] = batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)
            loss = optimizer.step(partial(row_losses, model, batch))
            accelerator.print(f"epoch {epoch}: loss {loss:.4f}")

    weights = whole_state_dict(accelerator, model)
    if accelerator.is_main_process:
        model.save_pretrained(options.output / "model", state_dict=weights)
        tokenizer.save_pretrained(options.output / "model")
    accelerator.end_training()


if __name__ == "__main__":
    main()
