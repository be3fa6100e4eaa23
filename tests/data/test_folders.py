"""Several files give the rows that they give one by one, however they are gathered and packed."""

import bz2
import gzip
import json
import lzma
import random
import shutil
from pathlib import Path

import datasets
import pandas as pd
import pyarrow as pa
import pytest

from zo_precond.finetune.config import load_config
from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.data import hub, load_rows, load_splits, reader
from zo_precond.finetune.data.survey import survey
from zo_precond.finetune.training.job import load_data
from zo_precond.settings.errors import UserError

COLUMNS = ["text", "label"]
CELLS = ["007", "1.10", "None", "NA", "a, b", 'say "no"', "café", "two\nlines", "TRUE", "1e3"]
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "CSV": lambda frame, path: frame.to_csv(path, sep=";", encoding="utf-16"),
    "tsv": lambda frame, path: frame.rename(columns=str.upper).to_csv(path, sep="\t"),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "json": lambda frame, path: frame.to_json(path, orient="records"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}
PACKERS = {
    "": bytes,
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
    ".zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    ".lz4": lambda content: pa.compress(content, "lz4", asbytes=True),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.chdir(tmp_path)
    write({"v.csv": "text,label\nv,1\n"})


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def write_shards(*names):
    """Each has one row, whose text is the file's name."""
    write({f"set/{name}": f"text,label\n{name},1\n" for name in names})


def read(train, validation="v.csv", labels=None, **options):
    data = DataConfig(train=train, validation=validation, **options)
    splits = load_splits(data, COLUMNS, 0, labels=labels)
    return [[tuple(row.values()) for row in rows] for rows in splits]


def texts(*arguments, **options):
    return [[text for text, _ in rows] for rows in read(*arguments, **options)]


@pytest.mark.parametrize("seed", range(6))
def test_shards_of_any_formats_give_their_rows(seed):
    rng, expected, names = random.Random(seed), [], []
    write({"set/README.md": "About", "set/.DS_Store": "x", "set/_SUCCESS": "", "set/~$a.xlsx": "x"})
    write({"set/.ipynb_checkpoints/a.csv": "text,label\nold,0\n", "set/__MACOSX/a.csv": "x"})
    for number, (extension, writer) in enumerate(WRITERS.items()):
        rows = [(rng.choice(CELLS), rng.choice(CELLS)) for _ in range(rng.randrange(1, 4))]
        path, packing = Path(f"set/{number}.{extension}"), list(PACKERS)[(seed + number) % 6]
        writer(pd.DataFrame(rows, columns=COLUMNS)[rng.sample(COLUMNS, 2)], path)
        path.write_bytes(PACKERS[packing](path.read_bytes()))
        names.append(str(path.rename(f"{path}{packing}")))
        expected += rows
    archive = shutil.make_archive("packed", ["zip", "gztar"][seed % 2], ".", "set")
    for source in ("set", "set/*", "s*/**", names, archive):
        assert read(source, source) == [expected, expected]


@pytest.mark.parametrize(
    ("train", "validation", "left_out"),
    [
        (["a.csv"], ["b_val.csv"], "Test.csv"),
        (["train/test-1.csv"], ["valid/1.csv"], "extra.csv"),
        (["data/train-00000-of-00001.csv"], ["val.csv"], "data/more-00000-of-00001.csv"),
    ],
)
def test_names_give_the_splits_and_no_file_is_left_out_silently(
    caplog, train, validation, left_out
):
    write_shards(*train, *validation, left_out)
    assert texts("set", None) == [train, validation]
    assert f"set/{left_out}" in caplog.text
    assert len(texts("set/**")[0]) == 3


def test_files_beside_one_named_for_training_are_trained_on():
    write_shards("2023.csv", "contest.csv", "held.csv", "train-extra.csv")
    assert texts("set")[0] == ["2023.csv", "contest.csv", "held.csv", "train-extra.csv"]
    assert "held.csv" not in texts("set", "set/held.csv")[0]
    assert texts("set", train_split="train[:1]+train[75%:]")[0] == ["2023.csv", "train-extra.csv"]


def test_what_holds_no_rows_is_named_and_passed_over(caplog):
    write_shards("a.csv", "b.txt")
    others = {"notes.txt": "By Ann, in May", "c.csv": "", "d.csv": "text,label\n", "e.png": "x"}
    write({f"set/{name}": text for name, text in others.items()})
    assert texts("set")[0] == ["a.csv", "b.txt"]
    assert all(f"set/{name}" in caplog.text for name in others)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("b.csv", "text,label\nfine,1\ngood, really,1\n", "set/b.csv, line 3: the row has 3 cells"),
        ("b.csv", "no header,1\n", "set/b.csv, line 1: there is no column"),
        ("b.ods", "x", "set/b.ods: the extension"),
        ("b.zip", "x", "b.zip: the archive cannot be unpacked"),
        ("b.arrow", "not arrow at all", "set/b.arrow: this is not a whole Arrow file"),
    ],
)
def test_a_bad_shard_stops_the_run(name, text, message):
    write_shards("a.csv")
    write({f"set/{name}": text})
    with pytest.raises(UserError, match=message):
        read("set")


@pytest.mark.parametrize("packing", list(PACKERS)[1:])
def test_a_compressed_file_that_is_cut_short_is_refused(packing):
    content = "text,label\n" + "".join(f"{number},1\n" for number in range(500))
    Path(f"a.csv{packing}").write_bytes(PACKERS[packing](content.encode())[:-12])
    with pytest.raises(UserError, match="cannot be read"):
        read(f"a.csv{packing}")


def test_a_card_s_files_go_through_the_same_reader():
    card = "---\nconfigs:\n- {config_name: default, data_files: a.csv}\n---\n"
    write({"set/README.md": card, "set/a.csv": "text,label\n007,1\n", "set/b.csv": "x"})
    assert read("set")[0] == [("007", "1")]


def test_a_config_finds_its_patterns_and_an_error_names_the_file_s_own_line():
    rows = "text,label\n" + '"two\nlines",1\n' * 20
    config = "model: {name: m}\ndata: {train: [a.csv, 'rows/*.csv'], max_train_rows: 60}\n"
    config += "task: {template: '{text}', label_words: {0: bad, 1: good}}"
    files = {"c.yaml": config, "a.csv": rows, "rows/b.csv": rows + "\nodd,7\n", "rows/c.csv": rows}
    write({f"my [job]/{name}": text for name, text in files.items()})
    with pytest.raises(UserError, match=r"rows/b\.csv, line 43: the label '7'"):
        load_data(load_config("my [job]/c.yaml"))
    with pytest.raises(UserError, match=r"data\.train rows/\*\.tsv matches no file"):
        read("rows/*.tsv")


def test_rows_follow_the_header_above_them():
    parts = ["text,label\na,1", "Text, LABEL\nb,2", "label,text\n3,c", "id,label,text\n9,4,d"]
    write({"a.csv": "\n".join([*parts, "9,5,label"])})
    assert read("a.csv")[0] == list(zip([*"abcd", "label"], "12345", strict=True))


def test_a_cell_under_an_empty_last_header_is_not_dropped():
    write({"a.csv": ",label,text,\n0,1,good,\n", "b.csv": "label,text,\n0,bad,\n1,good, really\n"})
    assert read("a.csv")[0] == [("good", "1")]
    with pytest.raises(UserError, match=r"line 3: .*under an empty header"):
        read("b.csv")


def test_escapes_do_not_count_towards_a_row_s_length():
    write({"a.jsonl": json.dumps({"text": "😀" * 90})})
    assert load_rows("a.jsonl", ["text"], DataConfig(max_row_length=100))["text"] == ["😀" * 90]


@pytest.mark.parametrize("source", ["saved", "a.parquet"])
def test_a_class_label_is_its_name_if_the_task_says_so(source):
    rows = datasets.Dataset.from_dict({"text": ["a", "b"], "label": [1, 0]})
    rows = rows.cast_column("label", datasets.ClassLabel(names=["neg", "pos"]))
    rows.save_to_disk("saved")
    rows.to_parquet("a.parquet")
    assert read(source, labels={"label": ["Pos", "Neg"]})[0] == [("a", "pos"), ("b", "neg")]
    assert read(source, labels={"label": ["0", "1"]})[0] == [("a", "1"), ("b", "0")]


@pytest.mark.parametrize("source", ["saved", "a.parquet"])
@pytest.mark.parametrize("limit", [None, 2])
def test_minus_one_in_a_class_label_is_no_label(source, limit):
    rows = datasets.Dataset.from_dict({"text": [*"abcdefgh"], "label": [1, *[-1] * 6, 0]})
    rows = rows.cast_column("label", datasets.ClassLabel(names=["neg", "pos"]))
    rows.save_to_disk("saved")
    rows.to_parquet("a.parquet")
    labelled = read(source, labels={"label": ["neg", "pos"]}, max_train_rows=limit)[0]
    assert labelled == [("a", "pos"), ("h", "neg")]
    assert len(read(source, labels={"label": ["-1", "0", "1"]})[0]) == 8
    assert len(load_rows(source, ["text"], DataConfig(), ["label"])) == 8
    surveyed = survey(DataConfig(train=source)).sample
    assert [row["label"] for row in surveyed] == ["pos", *[None] * 6, "neg"]


@pytest.fixture
def rows_read(monkeypatch):
    places, clean_rows = [], reader.clean_rows

    def counting(rows, request):
        for place, values in clean_rows(rows, request):
            places.append(place)
            yield place, values

    monkeypatch.setattr(reader, "clean_rows", counting)
    return places


@pytest.mark.parametrize("policy", ["skip", "keep"])
def test_a_subset_of_a_data_set_is_that_of_a_file_and_reads_no_more(rows_read, policy):
    rng = random.Random(0)
    columns = {
        "text": [rng.choice([str(n), str(n), "", None, " \u3000"]) for n in range(400)],
        "label": [rng.choice([0.0, 1.0, None, float("nan")]) for _ in range(400)],
    }
    rows = datasets.Dataset.from_dict(columns)
    rows.save_to_disk("saved")
    rows.to_parquet("a.parquet")
    options = {"max_train_rows": 20, "max_validation_rows": 5, "incomplete_rows": policy}
    subset = read("saved", None, **options)
    assert len(rows_read) == 25
    assert all(
        columns["text"][place - 1] == text
        for place, (text, _) in zip(rows_read, subset[0], strict=False)
        if text
    )
    assert subset == read("a.parquet", None, **options)


def test_a_huge_hub_split_is_streamed_in_part(monkeypatch, rows_read, caplog):
    for shard in range(4):
        rows = [json.dumps({"text": f"{shard} {n}", "label": 1}) + "\n" for n in range(500)]
        write({f"set/train-{shard}.jsonl": "".join(rows)})
    load_dataset, streamed = datasets.load_dataset, []

    def from_the_folder(name, *arguments, streaming, **options):
        streamed.append(streaming)
        return load_dataset("set", *arguments, streaming=streaming, **options)

    monkeypatch.setattr(datasets, "load_dataset", from_the_folder)
    monkeypatch.setattr(hub, "_POOL_ROWS", 100)
    data = DataConfig(name="owner/huge", max_train_rows=10, stream=True)
    first, second = (load_splits(data, COLUMNS, 0).train for _ in range(2))
    assert len(set(first["text"])) == 10
    assert list(first) == list(second)
    assert (streamed, len(rows_read)) == ([True, True], 200)
    assert "may bias" in caplog.text
    unasked = data.model_copy(update={"stream": None})
    with pytest.raises(UserError, match=r"no fair sample\. Set data\.stream=false"):
        load_splits(unasked, COLUMNS, 0)
    monkeypatch.setattr(hub, "_POOL_ROWS", 2000)
    assert len(load_splits(unasked, COLUMNS, 0).train) == 10
    load_splits(data.model_copy(update={"stream": False}), COLUMNS, 0)
    assert streamed[4:] == [False]
