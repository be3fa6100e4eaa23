"""Training and validation rows from files, saved folders and hub-style data sets."""

import json
from collections import Counter

import datasets
import pytest

from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.data import load_splits
from zo_precond.settings.errors import UserError

CARD = """---
configs:
- config_name: small
  data_files: [{split: train, path: a.jsonl}, {split: validation, path: b.jsonl}]
- config_name: other
  data_files: [{split: learn, path: b.jsonl}, {split: test, path: a.jsonl}]
---
"""
A, B = [f"a{i}" for i in range(100)], [f"b{i}" for i in range(20)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "set").mkdir()
    (tmp_path / "set/README.md").write_text(CARD)
    for name, texts in (("a", A), ("b", B)):
        rows = "".join(json.dumps({"Text": text, "n": 1}) + "\n" for text in texts)
        (tmp_path / f"set/{name}.jsonl").write_text(rows)


def texts(seed=0, **options):
    return [list(split["text"]) for split in load_splits(DataConfig(**options), ["text"], seed)]


def test_two_files():
    assert texts(train="set/a.jsonl", validation="set/b.jsonl") == [A, B]


def test_the_held_out_share_is_seeded_disjoint_and_announced(caplog):
    train, validation = texts(train="set/a.jsonl", validation_fraction=0.2)
    assert len(validation) == 20
    assert sorted(train + validation) == sorted(A)
    assert "holding out 20 of the 100" in caplog.text
    assert texts(train="set/a.jsonl", validation_fraction=0.2) == [train, validation]
    assert texts(1, train="set/a.jsonl", validation_fraction=0.2)[1] != validation


@pytest.mark.parametrize(("fraction", "count"), [(0.001, 1), (0.999, 19)])
def test_neither_side_of_a_hold_out_is_empty(fraction, count):
    assert len(texts(train="set/b.jsonl", validation_fraction=fraction)[1]) == count


def test_a_training_subset_is_random_and_leaves_validation_alone(caplog):
    train, validation = texts(train="set/a.jsonl")
    subset, same = texts(train="set/a.jsonl", max_train_rows=30, max_validation_rows=500)
    assert same == validation
    assert len(subset) == 30
    assert set(subset) < set(train)
    assert subset != train[:30]
    assert "Using 30 of 90 rows" in caplog.text


def labelled(tmp_path, rows, seed=0, **options):
    (tmp_path / "a.csv").write_text("text,label\n" + "".join(f"{a},{b}\n" for a, b in rows))
    data, columns = DataConfig(train="a.csv", **options), ["text", "label"]
    splits = load_splits(data, columns, seed, labels={"label": []}, content=["text"])
    return [[(row["text"], row["label"]) for row in rows] for rows in splits]


@pytest.mark.parametrize("seed", range(5))
def test_copies_stay_together_and_each_label_gives_its_share(tmp_path, seed):
    rows = [(f"text {n}", "a" if n < 200 else "b") for n in range(300)]
    rows += [("Thanks", "a")] * 100 + [(f"rare {n}", f"c{n}") for n in range(20)]
    train, validation = labelled(tmp_path, rows, seed)
    shares = Counter(label for _, label in validation)
    assert (shares.keys(), shares.total()) == ({"a", "b"}, 42)
    assert abs(shares["b"] - 10.5) <= 1
    assert sorted(labelled(tmp_path, rows[::-1], seed)[1]) == sorted(validation)

    copies = [(text.upper().replace(" ", "  "), "b") for text, _ in rows[:300]]
    train, validation = labelled(tmp_path, rows + copies, seed)
    words = [{tuple(text.lower().split()) for text, _ in side} for side in (train, validation)]
    assert words[0].isdisjoint(words[1])
    subset = labelled(tmp_path, rows, seed, max_train_rows=30)[0]
    assert {label for _, label in subset} == {label for _, label in rows}


def test_a_split_by_position_is_that_of_earlier_releases():
    assert texts(train="set/a.jsonl", split_by="position", validation_fraction=0.05)[1] == [
        "a5",
        "a20",
        "a36",
        "a82",
        "a93",
    ]


def test_a_name_with_a_subset_and_split_names():
    assert texts(name="set", subset="small") == [A, B]
    assert texts(name="set", subset="other", train_split="learn", validation_split="test") == [B, A]
    assert texts(name="set", subset="small", train_split="train[:5]") == [A[:5], B]
    assert texts(name="set", subset="small", validation="set/a.jsonl") == [A, A]
    assert [len(rows) for rows in texts(name="set", subset="other", train_split="learn")] == [18, 2]


def test_a_file_takes_the_place_of_a_name():
    options = {"name": "owner/set", "subset": "x", "validation_split": "test"}
    assert texts(train="set/a.jsonl", **options) == texts(train="set/a.jsonl")


def test_a_column_may_have_another_name_in_one_source(tmp_path):
    (tmp_path / "own.csv").write_text("Title\ntext;Review\nwrong;right\n")
    found = texts(train="set/a.jsonl", validation="own.csv", columns={"text": "review"})
    assert found == [A, ["right"]]


def test_saved_folders():
    train, validation = (datasets.Dataset.from_dict({"text": rows}) for rows in (A, B))
    datasets.DatasetDict(train=train, validation=validation).save_to_disk("saved")
    assert texts(train="saved") == texts(name="saved") == [A, B]
    assert texts(train="saved/validation", validation="saved/train") == [B, A]
    assert texts(train="saved", validation="saved") == [A, B]


def test_a_class_label_arrives_as_its_number():
    rows = datasets.Dataset.from_dict({"text": ["no", "yes"]}).class_encode_column("text")
    rows.save_to_disk("saved")
    assert texts(train="saved", validation="saved")[0] == ["0", "1"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Set data.train"),
        (
            {"train": "set/a.json"},
            r"data.train set/a.json does not exist. Did you mean set/a.jsonl",
        ),
        ({"train": "set/a.jsonl", "validation": "b.csv"}, "data.validation b.csv does not exist"),
        ({"train": "set/a.jsonl", "columns": {"Text2": "x"}}, "renames 'Text2'.*mean 'text'"),
        ({"train": "owner/set"}, "set data.name"),
        ({"name": "set", "subset": "smal"}, "smal.*small.*data.subset"),
        ({"name": "set", "subset": "other"}, "no split 'train'.*learn, test"),
        ({"name": "set", "subset": "small", "validation_split": "valid"}, "mean 'validation'"),
    ],
)
def test_bad_sources(options, message):
    with pytest.raises(UserError, match=message):
        texts(**options)
