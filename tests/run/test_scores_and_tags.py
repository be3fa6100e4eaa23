"""Regression and several labels in a row, from `init` to plain transformers."""

import csv
import json
import logging
import shutil

import numpy as np
import pytest
import tiny_models
import transformers
import yaml
from scipy import stats
from tiny_runs import same_bits, summary_of

from zo_precond.cli import main
from zo_precond.finetune.commands.init import init
from zo_precond.finetune.commands.init.options import Options
from zo_precond.finetune.config import load_config
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data.fields.scores import parse_score
from zo_precond.finetune.data.fields.targets import read_tags
from zo_precond.finetune.models.score_units import ScoreUnits
from zo_precond.finetune.training.job import load_data
from zo_precond.settings.errors import UserError

MOODS = ["awful", "bad", "dull", "fine", "good", "great"]
TAGS = ["cat", "dog", "red"]
ROWS = [
    {
        "text": f"the {thing} is {mood} {' '.join(tags)}".strip(),
        "price": 5000 + 300.5 * level + len(tags),
        "tags": tags,
    }
    for thing in ("film", "plot", "food")
    for level, mood in enumerate(MOODS)
    for tags in ([], ["cat"], ["dog", "red"], ["cat", "red"], ["dog"])
]
CHECKED = ROWS[::7]
TASKS = {
    "regression": {"kind": "regression", "label_column": "price"},
    "multi_label": {"kind": "multi_label", "label_column": "tags"},
}


def write(path, rows):
    if path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    else:
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return str(path)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    tiny_models.masked(folder / "bert", num_hidden_layers=1)
    tiny_models.causal(folder / "llama", "llama", num_hidden_layers=1)
    return folder


@pytest.fixture
def config(models, tmp_path):
    def make(kind, model="bert", train=None, validation=CHECKED, **task):
        train = train or [row for row in ROWS if row not in CHECKED]
        document = {
            "model": {"name": str(models / model)},
            "data": {
                "train": write(tmp_path / "train.jsonl", train),
                "validation": write(tmp_path / "validation.jsonl", validation),
            },
            "task": TASKS[kind] | task,
            "train": {"steps": 40, "batch_size": 16},
            "output_dir": str(tmp_path / "run"),
        }
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(document))
        return str(tmp_path / "config.yaml")

    return make


def predictions(folder):
    files = ["--input", str(folder / "validation.jsonl"), "--output", str(folder / "out.jsonl")]
    assert main(["predict", str(folder / "run"), *files]) == 0
    return [json.loads(line) for line in (folder / "out.jsonl").read_text().splitlines()]


def piped(folder, adapter):
    """Each row's score for each label. An adapter is merged first, away from its run."""
    model = folder / "run/model"
    if adapter != "none":
        shutil.copytree(model, folder / "adapter")
        assert main(["merge", str(folder / "adapter"), "--output", str(folder / "merged")]) == 0
        model = folder / "merged"
    found = transformers.pipeline("text-classification", str(model), top_k=None, device="cpu")
    return [{one["label"]: one["score"] for one in found([row["text"]])[0]} for row in CHECKED]


VARIANTS = pytest.mark.parametrize(
    ("model", "adapter"), [("bert", "none"), ("bert", "lora"), ("llama", "none")]
)


@VARIANTS
def test_scores_are_learned_and_saved_in_their_own_units(config, tmp_path, model, adapter):
    assert main(["train", config("regression", model), f"model.adapter={adapter}"]) == 0
    summary, right = summary_of(tmp_path / "run"), np.array([row["price"] for row in CHECKED])
    assert summary["final"]["loss"] < summary["initial"]["loss"]
    found = np.array([row["prediction"] for row in predictions(tmp_path)])
    assert [row["score"] for row in piped(tmp_path, adapter)] == pytest.approx(found, rel=1e-5)
    expected = {
        "rmse": np.sqrt(np.mean((found - right) ** 2)),
        "mae": np.abs(found - right).mean(),
        "pearson": stats.pearsonr(found, right)[0],
    }
    assert {name: summary["final"][name] for name in expected} == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("dtype", "offset", "adapter", "saved_in"),
    [
        ("float16", 300_000, "none", "float32"),
        ("bfloat16", 300_000, "lora", "float32"),
        ("bfloat16", -5500, "none", "bfloat16"),
    ],
)
def test_a_half_precision_checkpoint_saves_what_it_reports(
    config, models, tmp_path, dtype, offset, adapter, saved_in
):
    base = shutil.copytree(models / "bert", tmp_path / "half")
    transformers.AutoModelForMaskedLM.from_pretrained(base, dtype=dtype).save_pretrained(base)
    rows = [row | {"price": row["price"] + offset} for row in ROWS]
    path = config("regression", base, train=rows[1::7], validation=rows[::7])
    assert main(["train", path, f"model.adapter={adapter}", "train.steps=3"]) == 0
    errors = np.array([row["score"] for row in piped(tmp_path, adapter)])
    errors -= [row["price"] for row in rows[::7]]
    reported = summary_of(tmp_path / "run")["final"]["rmse"]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(reported, rel=0.01)
    saved = tmp_path / ("run/model" if adapter == "none" else "merged")
    assert json.loads((saved / "config.json").read_text())["dtype"] == saved_in


def test_a_stated_precision_that_would_lose_the_scores_is_refused(config, capsys):
    assert main(["train", config("regression"), "model.dtype=bfloat16"]) == 2
    assert "bfloat16 is too coarse" in capsys.readouterr().err


def test_a_head_with_no_bias_is_refused_a_distant_mean(config, capsys):
    rows = [row | {"price": row["price"] + 20_000} for row in ROWS]
    assert main(["train", config("regression", "llama", train=rows, validation=rows)]) == 2
    assert "no bias to hold their mean" in capsys.readouterr().err


def test_a_head_that_is_saved_in_other_units_stops_the_run(config, monkeypatch, capsys):
    monkeypatch.setattr(ScoreUnits, "folded", lambda _, weights: weights)
    assert main(["train", config("regression"), "train.steps=0"]) == 2
    assert "not the one that was trained" in capsys.readouterr().err


@VARIANTS
def test_tags_are_learned_and_saved_for_a_sigmoid(config, tmp_path, model, adapter):
    assert main(["train", config("multi_label", model), f"model.adapter={adapter}"]) == 0
    summary, rows = summary_of(tmp_path / "run"), predictions(tmp_path)
    assert summary["final"]["loss"] < summary["initial"]["loss"]
    for row, shares in zip(rows, piped(tmp_path, adapter), strict=True):
        assert {tag: row[f"probability_{tag}"] for tag in TAGS} == pytest.approx(shares, abs=1e-5)
        assert row["prediction"] == ", ".join(tag for tag in TAGS if shares[tag] > 0.5)
    given, right = (
        np.array([[t in r[key] for t in TAGS] for r in rows]) for key in ("prediction", "tags")
    )
    hits, mentions = (given & right).sum(0), given.sum(0) + right.sum(0)
    assert summary["final"]["micro_f1"] == pytest.approx(2 * hits.sum() / mentions.sum())
    assert summary["final"]["macro_f1"] == pytest.approx(np.mean(2 * hits / mentions))
    report = (tmp_path / "run/report.html").read_text()
    assert f"<td>cat</td><td>{right[:, 0].sum()}</td>" in report


@pytest.mark.parametrize("probing", ["rows", "weights"])
@pytest.mark.parametrize("kind", TASKS)
def test_a_run_goes_on_and_replays(config, tmp_path, kind, probing):
    command = ["train", config(kind), f"optimizer.probing={probing}", "train.keep_best=false"]
    assert main([*command, "train.steps=4", f"output_dir={tmp_path / 'whole'}"]) == 0
    for steps in (2, 4):
        assert main([*command, f"train.steps={steps}"]) == 0
    assert main(["replay", str(tmp_path / "run"), "--output", str(tmp_path / "again")]) == 0
    assert same_bits(tmp_path / "run/model", tmp_path / "whole/model")
    assert same_bits(tmp_path / "run/model", tmp_path / "again")


def test_a_trained_head_keeps_its_predictions_under_new_units(config, tmp_path):
    assert main(["train", config("regression"), "train.steps=5"]) == 0
    more = [f"model.name={tmp_path / 'run/model'}", f"output_dir={tmp_path / 'more'}"]
    assert (
        main(["train", config("regression", score_scale=3, score_center=1), *more, "train.steps=1"])
        == 0
    )
    before, after = summary_of(tmp_path / "run")["final"], summary_of(tmp_path / "more")["initial"]
    assert after["rmse"] == pytest.approx(before["rmse"], rel=1e-4)


def scores_read(config, cells, **task):
    rows = [{"text": f"row {at}", "price": cell} for at, cell in enumerate(cells)]
    loaded, splits = load_data(
        load_config(config("regression", train=rows, validation=rows, **task))
    )
    return [parse_score(cell, loaded.task.decimal_mark) for cell in splits.train["price"]]


@pytest.mark.parametrize(
    "column",
    [
        {"-2.5": -2.5, "3,5": 3.5, "1e3": 1000, "−.5": -0.5},
        {"850": 850, "1,124": 1124},
        {"250,000": 250_000, "310,500": 310_500},
        {"1,250": 1250, "12,34,567": 1_234_567, "9.5": 9.5},
        {"1.223": 1223, "1.450,50": 1450.5, "2,125": 2.125},
        {"1\xa0250": 1250, "2'500.25": 2500.25},
        {"$1,200.00": 1200, "-$35": -35},
        {"1.223": 1.223, "4.500": 4.5},
        {"3": 3, "3.333": 3.333},
        {"850": 850, "1.223": 1.223, "0.125": 0.125},
    ],
    ids=str,
)
def test_a_column_shows_how_its_scores_are_spelt(config, column):
    assert scores_read(config, column) == list(column.values())


@pytest.mark.parametrize(
    ("cells", "problem"),
    [
        (["850", "1.223"], "line 2: the score '1.223' may have decimals or thousands"),
        (["3", "3,333"], "line 2: the score '3,333' may"),
        (["1.5", "2,5", "1,250"], "line 3: the score '1,250' may"),
        (["$5", "6 €"], r"mixes \$ and €"),
        (["1", "2", "inf", "4/5", "1,2,3"], r"3 of the 5 .*'inf' \(1\), '4/5'"),
        ([*[2, 3, 4] * 9, 35], "line 28: the score 35 is far .* between 2 and 4"),
        ([*[2, 3, 4] * 20, -999, -999], r"the score -999 .*\(4 in all\)"),
        ([1e200, 3e200], "float32"),
        ([1e-200, 3e-200], "float32"),
        ([1_700_000_000, 1_700_000_050], "subtract what they have in common"),
    ],
)
def test_a_score_that_is_unclear_or_wild_is_named(config, cells, problem):
    with pytest.raises(UserError, match=problem):
        scores_read(config, cells)


def test_the_config_settles_what_the_scores_leave_open(config):
    assert scores_read(config, ["850", "1.223"], decimal_mark=",") == [850, 1223]
    assert scores_read(config, [*[2, 3, 4] * 9, 35], score_scale=2)[-1] == 35
    assert scores_read(config, [*[0] * 40, 1])[-1] == 1


@pytest.mark.parametrize(
    ("row", "settings"),
    [
        ({"label": ["cat", "red"]}, {}),
        ({"label": '["cat", "red"]'}, {}),
        ({"label": "['cat', 'red']"}, {}),
        *(({"label": str(kind(["cat", "red"]))}, {}) for kind in (tuple, np.array)),
        ({"label": str(list(np.array(["cat", "red"])))}, {}),
        *(({"label": text}, {}) for text in ("{'cat', 'red'}", "{cat,red}", "['cat'\n 'red']")),
        *(({"label": str(np.array([1, 0, 1], t))}, {"labels": TAGS}) for t in (int, float, bool)),
        ({"label": [True, True]}, {"labels": ["cat", "red"]}),
        ({"label": "cat; red;"}, {}),
        ({"label": "cat red"}, {"label_separator": " "}),
        ({"label": [1.0, 0.0, 1.0]}, {"labels": TAGS}),
        ({"cat": "1.0", "dog": None, "red": "Yes"}, {"label_columns": TAGS}),
    ],
)
def test_each_way_to_write_tags(row, settings):
    assert read_tags(TaskConfig(kind="multi_label", **settings), row) == ["cat", "red"]


@pytest.mark.parametrize("tags", [[], ["a"], ["it's", 'a "b"', "c, d (e)", "[é]\\"]])
def test_any_name_survives_being_printed(tags):
    for printed in (tags, tuple(tags), np.array(tags), json.dumps(tags), set(tags[:1])):
        found = read_tags(TaskConfig(kind="multi_label"), {"label": str(printed)})
        assert found == (tags[:1] if isinstance(printed, set) else tags)


def test_two_flags_are_told_from_the_tags_0_and_1(config):
    def tags_of(*cells):
        rows = [{"text": f"row {at}", "tags": cell} for at, cell in enumerate(cells)]
        task = load_data(load_config(config("multi_label", train=rows, validation=rows)))[0].task
        return [read_tags(task, row) for row in rows]

    assert tags_of([1, 0], [0, 1], [0, 0]) == [["tag_0"], ["tag_1"], []]
    assert tags_of([1], [0, 1]) == [["1"], ["0", "1"]]


def test_a_file_that_lacks_the_tags_is_named(config, tmp_path):
    other = write(tmp_path / "other.csv", [{"text": "a cat", "Topics": "cat"}])
    files = f"data.train=[{tmp_path / 'train.jsonl'}, {other}]"
    with pytest.raises(UserError, match=r"other\.csv has no tags in a column 'tags'"):
        load_data(load_config(config("multi_label"), [files]))


def test_scores_that_are_no_numbers_are_counted_and_named(config, caplog):
    path = config("regression", train=ROWS[1:6] + [ROWS[8] | {"price": "n/a"}] * 2)
    with pytest.raises(UserError, match=r"2 of the 7 training rows.*'n/a' \(2\).*line 6"):
        load_data(load_config(path))
    with caplog.at_level(logging.WARNING):
        assert len(load_data(load_config(path, ["data.incomplete_rows=skip"]))[1].train) == 5
    assert "'n/a' (2)" in caplog.text


@pytest.mark.parametrize("fraction", [0.02, 0.95])
def test_each_file_s_row_of_totals_is_left_out(config, tmp_path, caplog, fraction):
    files = [
        write(tmp_path / name, [*rows, {"text": name, "price": sum(r["price"] for r in rows)}])
        for name, rows in (("a.jsonl", ROWS[:30]), ("b.jsonl", ROWS[30:]))
    ]
    data = f"data={{train: {files}, validation: null, validation_fraction: {fraction}}}"
    splits = load_data(load_config(config("regression"), [data]))[1]
    assert {text for rows in splits for text in rows["text"]} == {row["text"] for row in ROWS}
    assert "a.jsonl, line 31 is left out" in caplog.text


def test_a_tag_that_only_validation_has_is_counted_and_named(config, caplog):
    path = config("multi_label", validation=[row | {"tags": ["blue", "cat"]} for row in CHECKED])
    with caplog.at_level(logging.WARNING):
        assert load_data(load_config(path))[0].task.labels == TAGS
    assert f"'blue' ({len(CHECKED)})" in caplog.text


@pytest.mark.parametrize(
    ("kind", "settings", "problem"),
    [
        ("regression", {"train": [row | {"price": 1} for row in ROWS]}, "nothing to learn"),
        ("multi_label", {"label_column": "tag"}, "has no tags in a column 'tag'"),
        ("multi_label", {"train": [*ROWS, ROWS[0] | {"tags": "N/A"}]}, "line 91: the tag 'N/A'"),
        ("multi_label", {"train": [ROWS[0] | {"tags": "['a' ... 'z']"}]}, "cut short"),
        ("multi_label", {"labels": ["cat", "dog"]}, "lacks these training tags: 'red'"),
        ("multi_label", {"label_columns": ["price", "tags"]}, "'price' holds '5001.0'"),
        ("multi_label", {"template": "{text} {tags}"}, "shows the model its answer"),
    ],
)
def test_bad_input_is_explained(config, kind, settings, problem):
    with pytest.raises(UserError, match=problem):
        load_data(load_config(config(kind, **settings)))


def guessed(tmp_path, name, cells, **options):
    data = write(tmp_path / name, [{"text": row["text"]} | cells(row) for row in ROWS])
    init(data, tmp_path / "guess.yaml", Options(**options))
    config, splits = load_data(load_config(tmp_path / "guess.yaml"))
    assert len(splits.train) + len(splits.validation) == len(ROWS)
    return config.task


@pytest.mark.parametrize("name", ["label", "score", "how much"])
def test_init_recognises_scores(tmp_path, name):
    task = guessed(tmp_path, "rows.csv", lambda row: {name: row["price"]})
    assert (task.kind, task.label_column, task.template) == ("regression", name, "{text}")


@pytest.mark.parametrize("spell", ["{:,.0f}".format, lambda x: f"{x / 1000:.2f}".replace(".", ",")])
def test_init_takes_no_comma_in_a_score_for_a_list(tmp_path, spell):
    task = guessed(
        tmp_path, "rows.csv", lambda row: {"label": spell(row["price"] * len(row["text"]) + 0.5)}
    )
    assert task.kind == "regression"


def test_init_names_a_stray_cell_among_flags(tmp_path):
    def flags(row):
        stray = {"cat": "n/a"} if row is ROWS[7] else {}
        return {tag: int(tag in row["tags"]) for tag in TAGS} | stray

    with pytest.raises(UserError, match="line 9: the tag's column 'cat' holds 'n/a'"):
        guessed(tmp_path, "rows.csv", flags)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("rows.jsonl", lambda row: {"tags": row["tags"]}),
        ("rows.csv", lambda row: {"tags": str(np.array(row["tags"]))}),
        ("rows.csv", lambda row: {"label": ", ".join(row["tags"])}),
        ("rows.csv", lambda row: {tag: int(tag in row["tags"]) for tag in TAGS}),
        ("rows.csv", lambda row: {tag: "x" * (tag in row["tags"]) for tag in TAGS}),
    ],
)
def test_init_recognises_tags(tmp_path, name, cells):
    task = guessed(tmp_path, name, cells)
    assert (task.kind, task.labels, task.template) == ("multi_label", TAGS, "{text}")


@pytest.mark.parametrize("classes", [["Food, drink", "Home, garden", "Toys"], [0.0, 1.0, 2.0]])
def test_init_leaves_classes_as_classes(tmp_path, classes):
    task = guessed(tmp_path, "rows.csv", lambda row: {"label": classes[len(row["tags"])]})
    assert task.kind == "classification"


@pytest.mark.parametrize(
    "tag", [lambda word: "B-PET" if word in TAGS else "O", lambda word: int(word in TAGS)]
)
def test_init_refuses_a_tag_for_each_token(tmp_path, tag):
    words = [row["text"].split() for row in ROWS]
    rows = [{"tokens": row, "ner_tags": list(map(tag, row))} for row in words]
    with pytest.raises(UserError, match=r"'ner_tags' has a tag for each token.*row_losses"):
        init(write(tmp_path / "rows.jsonl", rows), tmp_path / "guess.yaml")
