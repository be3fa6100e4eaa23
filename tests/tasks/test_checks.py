"""What is refused before a model loads."""

from functools import partial

import pytest
from datasets import Dataset
from plain_scoring import SENTIMENT

from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.rows import check_rows, read_answers
from zo_precond.finetune.data.fields.screening import _screened
from zo_precond.settings.errors import UserError

CHOICES = {"kind": "multiple_choice", "template": "{q}", "choices": ["{a}", "{b}"]}
CHAT = {"kind": "completion", "messages_column": "m"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (SENTIMENT | {"template": "It was"}, "must name a column"),
        (SENTIMENT | {"template": "{text} {mask}{mask}"}, "once"),
        (SENTIMENT | {"template": "{text} {label}"}, "shows the model its answer"),
        (SENTIMENT | {"label_words": {"0": "a"}}, "a word for each label"),
        (SENTIMENT | {"label_words": {"0": "a", "1": " "}}, "no word for the label '1'"),
        (SENTIMENT | {"pack": True}, "pack is for kind language_modeling"),
        (SENTIMENT | {"objective": "exact_match"}, "is for kind completion"),
        (SENTIMENT | {"objective": "reward"}, "name the reward function"),
        (SENTIMENT | {"reward": "os:system"}, "a file and a function"),
        ({"kind": "classification_head"}, "list every label"),
        (CHOICES | {"choices_column": "c"}, "either"),
        (CHOICES | {"labels": ["A"]}, "one label for each"),
        (CHAT | {"template": "{a}"}, "replaces template"),
        ({"kind": "completion", "template": "{a} {mask}"}, "no use for"),
    ],
)
def test_settings_that_make_no_task(settings, message):
    with pytest.raises(ValueError, match=message):
        TaskConfig(**settings)


@pytest.mark.parametrize(
    ("settings", "inputs", "others"),
    [
        (SENTIMENT | {"template": "{b} {mask} {a} {b}"}, ["b", "a"], ["label"]),
        (CHOICES | {"reward": "r.py:f", "reward_columns": ["c"]}, ["q", "a", "b"], ["label", "c"]),
        (CHAT, ["m"], []),
        ({"kind": "completion"}, ["prompt"], ["completion"]),
        ({"kind": "question_answering"}, ["context", "question"], ["answers"]),
    ],
)
def test_columns(settings, inputs, others):
    config = TaskConfig(**settings)
    assert (config.input_columns(), config.columns()) == (inputs, inputs + others)


@pytest.mark.parametrize(
    ("settings", "row", "message"),
    [
        (SENTIMENT, {"text": "a", "label": "2"}, r"label '2'.*\(0, 1\).*task.label_words"),
        (CHOICES, {"q": "a", "a": "a", "b": "b", "label": "2"}, "label '2'"),
        (CHOICES, {"q": "a", "a": "a", "b": " ", "label": "1"}, "choices is empty"),
        (CHAT, {"m": "hello"}, "must be a list"),
        (CHAT, {"m": [{"role": "user", "content": "a"}]}, "assistant's reply"),
        (CHAT, {"m": [{"role": "assistant", "content": "a"}]}, "a prompt"),
    ],
)
def test_rows_that_the_task_cannot_use(settings, row, message):
    task, rows = TaskConfig(**settings), Dataset.from_list([row])
    check = partial(_screened, policy="error") if task.is_chat else check_rows
    with pytest.raises(UserError, match=f"Row 1 of the validation data: .*{message}"):
        check(task, rows, "validation")


@pytest.mark.parametrize(
    ("cell", "answers"),
    [
        ("Paris", ["Paris"]),
        ("[sic] Paris", ["[sic] Paris"]),
        ('["a", "b"]', ["a", "b"]),
        ({"text": ["a", "b"], "answer_start": ["1", "2"]}, ["a", "b"]),
        ([{"text": "a"}], ["a"]),
        ({"text": []}, [""]),
    ],
)
def test_answers_in_each_shape(cell, answers):
    assert read_answers(TaskConfig(kind="question_answering"), {"answers": cell}) == answers
