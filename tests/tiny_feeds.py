"""Batches with prompts of chosen lengths, as a run feeds them to a step."""

import random
from types import SimpleNamespace

import tiny_models
from datasets import Dataset

from zo_precond.finetune.config.train import TrainConfig
from zo_precond.finetune.training.feed import Feed

LABELS = {"kind": "classification", "template": "{prompt}"}
TASKS = {
    "words": LABELS | {"label_words": {"0": " bad", "1": " good"}},
    "phrases": LABELS | {"label_words": {"0": " not good", "1": " very very good"}},
    "choices": {"kind": "multiple_choice", "template": "{prompt}", "choices_column": "options"},
    "completion": {"kind": "completion"},
}


def rows(lengths):
    words = random.Random(0)
    return [
        {
            "prompt": " ".join(["the", *words.choices(tiny_models.WORDS, k=length - 1)]),
            "completion": " red cat" + " dog" * (number % 3),
            "options": ["is red", "was very blue", "dull"][: 2 + number % 2],
            "label": number % 2,
        }
        for number, length in enumerate(lengths)
    ]


def feed_of(task, lengths=(44, 2, 50, 37), caches=True, by_row=True, **train):
    config = SimpleNamespace(
        train=TrainConfig(cache_prompts=caches, batch_size=len(lengths), **train)
    )
    processes = SimpleNamespace(count=1, is_main=True)
    job = SimpleNamespace(config=config, task=task, loaded=task.loaded, processes=processes)
    return Feed(job, task.encode(Dataset.from_list(rows(lengths)), "training"), by_row)
