"""The tasks of the reward benchmark, each as a config with rows to train, choose and report on."""

import json
import random
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

REWARDS = Path(__file__).parents[2] / "configs" / "rewards.py"
_CHAT = {"name": "HuggingFaceTB/SmolLM2-135M-Instruct"}
_TOPICS = ("abbreviation", "description", "entity", "human", "location", "number")
_NAMES = (
    "Anna Ben Carlos Dana Elena Farid Grace Hugo Ines Jack Kofi Lena Mia Noah Omar Priya Rosa Sam "
    "Tom Uma Victor Wendy Yuki Zoe"
)
_THINGS = "lamp book chair bicycle camera guitar kettle mirror piano clock ladder blanket"
_PLACES = "Oslo Paris Lima Cairo Tokyo Rome Dublin Madrid Berlin Sydney Boston Delhi"
_DAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Task:
    model: dict[str, Any]
    task: dict[str, Any]
    rows: Callable[[Path], Rows]
    """Distinct rows, given the folder of data sets."""
    held_out: int = 64


def _read(path: Path) -> Rows:
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def openings(data: Path) -> Rows:
    """The first four words of film reviews."""
    starts = [row["sentence"].split()[:4] for row in _read(data / "sst2" / "train.jsonl")]
    plain = {" ".join(words) for words in starts if len(words) == 4 and "".join(words).isalpha()}
    return [{"prompt": text.capitalize()} for text in sorted(plain)]


def _people(_: Path) -> Rows:
    system = 'Reply with a JSON object with the keys "name" and "age".'
    return [
        {"system": system, "prompt": f"{name} is {age}.", "name": name, "age": age}
        for name, age in product(_NAMES.split(), range(5, 90))
    ]


def _purchases(_: Path) -> Rows:
    rows = []
    facts = list(product(*map(str.split, (_NAMES, _THINGS, _PLACES, _DAYS))))
    for number, (name, thing, place, day) in enumerate(random.Random(0).sample(facts, 4000)):
        question, answer = (
            ("Who bought it?", name),
            ("What was bought?", thing),
            ("In which city?", place),
            ("On which day?", day),
        )[number % 4]
        prompt = f"{name} bought a {thing} in {place} on {day}. {question}"
        rows.append({"system": "Answer briefly.", "prompt": prompt, "answer": answer})
    return rows


def _questions(data: Path) -> Rows:
    rows = _read(data / "trec" / "train.jsonl")
    return list({row["text"]: row for row in rows if len(row["text"].split()) <= 8}.values())


TASKS = {
    "sentiment": Task(
        {"name": "distilbert/distilgpt2", "dtype": "bfloat16"},
        {
            "kind": "reward",
            "reward": "distilbert/distilbert-base-uncased-finetuned-sst-2-english",
            "max_new_tokens": 8,
        },
        openings,
        held_out=128,
    ),
    "json": Task(
        _CHAT,
        {"kind": "reward", "reward": f"{REWARDS}:person_as_json", "max_new_tokens": 16}
        | {"reward_columns": ["name", "age"]},
        _people,
    ),
    "brief": Task(
        _CHAT,
        {"kind": "reward", "reward": f"{REWARDS}:right_and_brief", "max_new_tokens": 8},
        _purchases,
    ),
    "no_e": Task(
        {"name": "distilbert/distilgpt2", "dtype": "bfloat16"},
        {"kind": "reward", "reward": f"{REWARDS}:without_e", "max_new_tokens": 8},
        openings,
        held_out=128,
    ),
    "trec": Task(
        {"name": "distilbert/distilbert-base-uncased"},
        {"template": "{mask}: {text}", "label_words": {name: name for name in _TOPICS}}
        | {"objective": "accuracy"},
        _questions,
        held_out=300,
    ),
}


def write_config(name: str, data: Path, folder: Path) -> Path:
    """A config in `folder`. The first half of its validation rows choose, and the rest report."""
    task = TASKS[name]
    rows, count = task.rows(data), 2 * task.held_out
    random.Random(0).shuffle(rows)
    for split, part in (("validation", rows[:count]), ("train", rows[count:])):
        (folder / f"{split}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in part))
    config = {
        "version": 2,
        "model": task.model,
        "data": {"train": "train.jsonl", "validation": "validation.jsonl"},
        "task": task.task,
        "train": {"batch_size": 16},
    }
    (path := folder / "config.yaml").write_text(json.dumps(config))
    return path
