"""Lightning: language modelling on the lines of a text file.

python lightning_module.py distilbert/distilgpt2 text.txt runs/lightning
"""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path

import lightning
from torch import Tensor
from torch.utils.data import DataLoader
from transformers import AutoModelForCausalLM, AutoTokenizer, DataCollatorForLanguageModeling

from zo_precond import row_losses
from zo_precond.integrations.lightning import ReplicaStrategy, ZOModule


class LanguageModel(ZOModule):
    def __init__(self, name: str) -> None:
        super().__init__()
        # It loads in evaluation mode, and Lightning leaves it so: no dropout.
        self.model = AutoModelForCausalLM.from_pretrained(name)

    def compute_loss(self, batch: Mapping[str, Tensor]) -> Tensor:
        return row_losses(self.model, batch)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model")
    parser.add_argument("text", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--devices", type=int, default=1)
    options = parser.parse_args(argv)

    lightning.seed_everything(0)
    tokenizer = AutoTokenizer.from_pretrained(options.model)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    lines = [line for line in options.text.read_text("utf-8-sig").splitlines() if line.strip()]
    loader = DataLoader(
        [tokenizer(line, truncation=True) for line in lines],
        batch_size=8,
        shuffle=True,
        collate_fn=DataCollatorForLanguageModeling(tokenizer, mlm=False),
    )

    module = LanguageModel(options.model)
    trainer = lightning.Trainer(
        default_root_dir=options.output,
        max_steps=options.steps,
        devices=options.devices,
        strategy=ReplicaStrategy() if options.devices > 1 else "auto",
        log_every_n_steps=1,
    )
    trainer.fit(module, loader)
    if trainer.is_global_zero:
        module.model.save_pretrained(options.output / "model")
        tokenizer.save_pretrained(options.output / "model")


if __name__ == "__main__":
    main()
