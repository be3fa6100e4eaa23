"""Jobs of writing, as rows of tokens to train on and to hold out."""

import json
import random
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

_MOST_TRAINED = 3000
_CLAIMS_HELD_OUT = 160
Rows = list[dict[str, Any]]
Texts = tuple[str, str]
"""A message and its reply. Plain text has no message."""


class Example(NamedTuple):
    prompt: list[int]
    reply: list[int]


class WritingJob(NamedTuple):
    """With `longest`, the rows are made distinct and shuffled, and the longer ones are left out."""

    folder: str
    texts: Callable[[Rows], Iterable[Texts]]
    longest: int | None = None
    held_out: int = 256
    steps: int = 100
    new_tokens: tuple[str, ...] = ()


def _columns(message: str, reply: str) -> Callable[[Rows], Iterable[Texts]]:
    return lambda rows: ((row.get(message, ""), row[reply]) for row in rows)


def _answers(rows: Rows) -> Iterator[Texts]:
    """Each passage is cut to the first sentence that has the answer, to keep passes cheap."""
    for row in rows:
        answer, sentences = row["answers"]["text"][0], re.split(r"(?<=\.)\s+", row["context"])
        if sentence := next((text for text in sentences if answer in text), None):
            yield f"{sentence}\n{row['question']}", answer


def _claims(rows: Rows) -> Iterator[Texts]:
    return ((row["premise"], row["hypothesis"]) for row in rows if row["label"] == 0)


def _wishes(rows: Rows) -> Iterator[Texts]:
    """The requests for a booking and for a rating, told apart by their slots."""
    for row in rows:
        if found := re.search(r'"(restaurant|rating)_', row["json"]):
            yield row["message"], f"<{found[1]}> Right away."


JOBS = {
    "orders": WritingJob("orders", _columns("message", "json")),
    "snips": WritingJob("snips", _columns("message", "json")),
    "squad": WritingJob("squad", _answers, 72),
    "claims": WritingJob("rte", _claims, 72),
    "shakespeare": WritingJob("tinyshakespeare", _columns("", "text"), 48, 128),
    "trec": WritingJob("trec", _columns("text", "label"), 32),
    # It was first run once the defaults were fixed, and nothing was changed after that.
    "requests": WritingJob("snips", _columns("json", "message")),
    "tokens": WritingJob("snips", _wishes, 48, steps=50, new_tokens=("<restaurant>", "<rating>")),
}


def load(name: str, data: Path, tokenizer: Any) -> tuple[list[Example], list[Example]]:
    """The rows to train on, and those held out. Only the first half of those chose any setting."""
    job = JOBS[name]

    def read(split: str) -> Rows:
        lines = (data / job.folder / f"{split}.jsonl").read_text(encoding="utf-8").splitlines()
        return list(map(json.loads, lines))

    def encoded(message: str, reply: str) -> Example:
        if not message:
            return Example([tokenizer.bos_token_id], tokenizer.encode(reply))
        prompt = f"<|im_start|>user\n{message}<|im_end|>\n<|im_start|>assistant\n"
        return Example(tokenizer.encode(prompt), [*tokenizer.encode(reply), tokenizer.eos_token_id])

    def examples(rows: Rows) -> list[Example]:
        if job.longest is None:
            return [encoded(*texts) for texts in job.texts(rows)]
        distinct = sorted(set(job.texts(rows)))
        random.Random(0).shuffle(distinct)
        found = (encoded(*texts) for texts in distinct)
        return [one for one in found if len(one.prompt) + len(one.reply) <= job.longest]

    if name == "claims":  # RTE's validation file has too few short ones.
        found = examples(read("train") + read("validation"))
        return found[_CLAIMS_HELD_OUT:], found[:_CLAIMS_HELD_OUT]
    return examples(read("train"))[:_MOST_TRAINED], examples(read("validation"))[: job.held_out]
