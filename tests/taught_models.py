"""Tiny models that backpropagation has taught to write a few texts exactly."""

import json

import torch
import transformers
import yaml


def teach(folder, pairs, steps=400):
    """Teach the causal model in `folder` to follow each prompt with its text."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    rows = [[tokenizer.encode(text, add_special_tokens=False) for text in pair] for pair in pairs]
    pad = torch.nn.utils.rnn.pad_sequence
    inputs = pad([torch.tensor(prompt + text) for prompt, text in rows], batch_first=True)
    labels = [torch.tensor([-100] * len(prompt) + text) for prompt, text in rows]
    labels = pad(labels, batch_first=True, padding_value=-100)
    adam = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(steps):
        adam.zero_grad()
        output = model(inputs, labels=labels)
        chances = output.logits[:, :-1].softmax(-1).gather(2, labels[:, 1:, None].clamp(min=0))
        if chances[labels[:, 1:] >= 0].min() > 0.9:
            model.save_pretrained(folder)
            return folder
        output.loss.backward()
        adam.step()
    raise AssertionError("The model has not learned its texts.")


def write_config(folder, rows, model="base", task=None, **train):
    """A config that trains and validates on `rows`, and saves to `folder`/run."""
    (folder / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    config = {
        "model": {"name": str(model), "autocast": False},
        "data": {"train": "rows.jsonl", "validation": "rows.jsonl"},
        "task": task or {},
        "train": {"steps": 0, "batch_size": 4, "eval_every": 0, **train},
        "output_dir": str(folder / "run"),
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return str(folder / "config.yaml")


def conversation(*contents, system=None):
    """The messages of a user and an assistant who take turns."""
    roles = ("user", "assistant")
    messages = [{"role": roles[at % 2], "content": text} for at, text in enumerate(contents)]
    return [{"role": "system", "content": system}] * (system is not None) + messages
