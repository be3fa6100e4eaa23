"""What the manual takes for granted: models on the hub, the reader's files, and a loop's variables.

A hub name is also a relative path, so a folder of that name stands in for it with no patching.
Add to these tables when a page names a new model or file.
"""

import csv
import json

import openpyxl
import tiny_models
import torch
import transformers
from datasets import Dataset

MODELS = {
    "distilbert/distilgpt2": "gpt2",
    "distilbert/distilbert-base-uncased": "bert",
    "distilbert/distilbert-base-uncased-finetuned-sst-2-english": "judge",
    "HuggingFaceTB/SmolLM2-135M": "llama",
    "HuggingFaceTB/SmolLM2-135M-Instruct": "llama",
    # Which of these `init` picks depends on the machine.
    "HuggingFaceTB/SmolLM2-360M-Instruct": "llama",
    "Qwen/Qwen2.5-0.5B-Instruct": "llama",
    "Qwen/Qwen2.5-1.5B-Instruct": "llama",
    "Qwen/Qwen3-4B-Instruct-2507": "llama",
    "Qwen/Qwen2.5-7B-Instruct": "llama",
}

_REVIEWS = [
    {"sentence": f"the {thing} is {degree}{mood}", "label": label}
    for thing in ("film", "plot", "food")
    for degree in ("", "very ")
    for label, mood in ((0, "bad"), (1, "good"), (0, "dull"), (1, "fun"))
]
_TICKETS = [
    {"Message": row["sentence"], "Category": ("Billing", "Shipping")[row["label"]]}
    for row in _REVIEWS
]
_PROMPTS = [{"prompt": f"is {row['sentence']}?", "answer": "yes"} for row in _REVIEWS]
_CHATS = [
    {
        "messages": [
            {"role": "user", "content": row["prompt"]},
            {"role": "assistant", "content": row["answer"]},
        ]
    }
    for row in _PROMPTS
]
# For a YAML block that shows only part of a config: every column that such a block names.
_ANY_ROWS = [
    dict.fromkeys(["text", "premise", "context", "article", "prompt"], row["sentence"])
    | dict.fromkeys(["hypothesis", "question", "summary", "answer", "choice1"], "one")
    | {"choice2": "two", "answers": ["one"], "relation": ("entailment", "neutral")[row["label"]]}
    | row
    for row in _REVIEWS
]
FILES = {
    "any_rows.jsonl": _ANY_ROWS,
    "chats.jsonl": _CHATS,
    "orders.jsonl": [
        {"message": row["sentence"], "json": json.dumps({"order": number})}
        for number, row in enumerate(_REVIEWS)
    ],
    "prompts.jsonl": _PROMPTS,
    "prompts.csv": _PROMPTS,
    "reviews.csv": _REVIEWS,
    "reviews.xlsx": _REVIEWS,
    "new_reviews.csv": [{"sentence": "so fun"}],
    "train.jsonl": _REVIEWS,
    "validation.csv": _REVIEWS[:4],
    "exports/2024.jsonl": _REVIEWS,
    "stanfordnlp/sst2/train.jsonl": _REVIEWS,
    "stanfordnlp/sst2/validation.jsonl": _REVIEWS[:4],
    "tickets.xlsx": _TICKETS,
    "test_tickets.xlsx": _TICKETS[:4],
    "new_tickets.xlsx": [{"Message": "so fun"}],
}


def write_models(folder):
    sizes = {"num_hidden_layers": 1, "max_position_embeddings": 256}
    tiny_models.causal(folder / "gpt2", **sizes)
    tiny_models.masked(folder / "bert", **sizes)
    judge = tiny_models.masked(folder / "judge", **sizes)
    transformers.AutoModelForSequenceClassification.from_pretrained(
        judge, id2label={0: "NEGATIVE", 1: "POSITIVE"}
    ).save_pretrained(judge)
    # nf4 needs widths that are multiples of 64.
    tiny_models.causal(folder / "llama", "llama", hidden_size=64, head_dim=32, **sizes)
    return folder


def furnish(folder, models):
    for name, kind in MODELS.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).symlink_to(models / kind)
    for name, rows in FILES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        _write_rows(folder / name, rows)
    return folder


def variables(models):
    """What a Python block may use without defining it."""
    tokens = torch.randint(1, 200, (8, 6), generator=torch.Generator().manual_seed(0))
    rows = [{"input_ids": t, "attention_mask": torch.ones_like(t), "labels": t} for t in tokens]
    loader = torch.utils.data.DataLoader(rows, batch_size=4)
    return {
        "__name__": "__main__",
        "model": transformers.AutoModelForCausalLM.from_pretrained(models / "gpt2"),
        "loader": loader,
        "batch": next(iter(loader)),
        "dataset": rows,
        "pairs": Dataset.from_list([{"prompt": "It is", "chosen": " fun", "rejected": " bad"}] * 2),
    }


def _write_rows(path, rows):
    table = [list(rows[0]), *(list(row.values()) for row in rows)]
    if path.suffix == ".xlsx":
        workbook = openpyxl.Workbook()
        for cells in table:
            workbook.active.append(cells)
        workbook.save(path)
    elif path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(table)
    else:
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
