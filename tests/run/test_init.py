import csv
import json
import re
import shutil

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tiny_models

from zo_precond.cli import main
from zo_precond.finetune.commands.init import Options, init
from zo_precond.finetune.commands.preview import preview
from zo_precond.finetune.config import load_config
from zo_precond.settings.errors import UserError

TOPICS = ["Account access", "Billing", "Shipping"]
USER, REPLY = {"role": "user", "content": "Is it good?"}, {"role": "assistant", "content": "Yes."}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sentence(n):
    return f"the film number {n} was very good, and fun"


def ticket(n):
    return {"Ticket ID": f"T-{n}", "Who": f"Ann B{n}", "Note": sentence(n), "Queue": TOPICS[n % 3]}


def write(row, name="rows.jsonl", count=12):
    with open(name, "w") as file:
        file.writelines(json.dumps(row(n)) + "\n" for n in range(count))
    return name


def write_table(name, above=(), **dialect):
    rows = [*above, list(ticket(0)), *(list(ticket(n).values()) for n in range(12))]
    if name.endswith(".xlsx"):
        workbook = openpyxl.Workbook()
        workbook.active.append(["Notes", "on the export"])
        sheet = workbook.create_sheet("Tickets")
        for row in rows:
            sheet.append(row)
        workbook.save(name)
    else:
        with open(name, "w", newline="") as file:
            csv.writer(file, **dialect).writerows(rows)
    return name


def configured(data, *overrides, **options):
    account = init(data, "job.yaml", Options(**options), overrides, overwrite=True)
    return load_config("job.yaml"), " ".join(account.split())


@pytest.mark.parametrize(
    ("name", "above", "dialect"),
    [
        ("a.csv", [], {}),
        ("a.csv", [["Tickets, by queue"], ["Exported", "2024-05-01"], []], {"delimiter": ";"}),
        ("a.txt", [], {"delimiter": "\t"}),
        ("a.xlsx", [["Tickets"], []], {}),
    ],
)
def test_a_sheet_s_columns_are_found_by_what_they_hold(name, above, dialect):
    config, account = configured(write_table(name, above, **dialect))
    assert config.version == 2
    assert config.task.columns() == ["Note", "Queue"]
    assert config.task.label_words == dict(zip(TOPICS, TOPICS, strict=True))
    assert "Billing (4)" in account


@pytest.mark.parametrize(
    ("row", "kind", "columns", "more"),
    [
        (lambda n: {"messages": [USER, REPLY]}, "completion", ["messages"], {"is_chat": True}),
        (lambda n: {"id": n, "log": [USER, REPLY]}, "completion", ["log"], {"is_chat": True}),
        (
            lambda n: {"prompt": [USER], "completion": [REPLY]},
            "completion",
            ["prompt", "completion"],
            {"is_chat": True},
        ),
        (
            lambda n: {"instruction": sentence(n), "input": "", "output": "Yes" if n % 2 else "No"},
            "completion",
            ["instruction", "output"],
            {"chat_format": "alpaca"},
        ),
        (
            lambda n: {"prompt": sentence(n), "completion": f" and {n}"},
            "completion",
            ["prompt", "completion"],
            {"is_chat": False, "template": "{prompt}"},
        ),
        (
            lambda n: {"Question": sentence(n), "Answer": sentence(-n)},
            "completion",
            ["prompt", "completion"],
            {"is_chat": True},
        ),
        (
            lambda n: {"question": sentence(n), "context": sentence(n), "answers": {"text": ["a"]}},
            "question_answering",
            ["context", "question", "answers"],
            {},
        ),
        (
            lambda n: {"question": sentence(n), "passage": sentence(n), "answer": n % 2 == 0},
            "classification",
            ["question", "passage", "answer"],
            {"label_words": {"false": "false", "true": "true"}},
        ),
        (
            lambda n: {"q": sentence(n), "option_a": "x", "option_b": "y", "answer": "AB"[n % 2]},
            "multiple_choice",
            ["q", "option_a", "option_b", "answer"],
            {"labels": ["A", "B"]},
        ),
        (
            lambda n: {"question": sentence(n), "choices": [*"xyz"], "label": n % 3 + 1},
            "multiple_choice",
            ["question", "choices", "label"],
            {"labels": ["1", "2", "3"]},
        ),
        (
            lambda n: {"text": sentence(n), "label": n % 2, "label_text": ["bad", "good"][n % 2]},
            "classification",
            ["text", "label"],
            {"label_words": {"0": "0", "1": "1"}},
        ),
        (
            lambda n: {"text": sentence(n), "label": [-1, 1, "1.0"][n % 3]},
            "classification",
            ["text", "label"],
            {"label_words": {"-1": "0", "1": "1"}},
        ),
        (lambda n: {"id": n, "text": sentence(n)}, "language_modeling", ["text"], {}),
    ],
)
def test_each_task_is_recognised(row, kind, columns, more):
    task = configured(write(row))[0].task
    assert (task.kind, task.columns()) == (kind, columns)
    assert {name: getattr(task, name) for name in more} == more


@pytest.mark.parametrize(
    ("row", "columns", "is_chat"),
    [
        (lambda n: {"prompt": sentence(n)}, ["prompt"], False),
        (lambda n: {"Question": f"What is {n} + 1?", "sum": n + 1}, ["prompt", "sum"], True),
        (lambda n: {"log": [USER]}, ["log"], True),
    ],
)
def test_prompts_and_a_reward_make_a_reward_task(tmp_path, row, columns, is_chat):
    (tmp_path / "score.py").write_text("def length(prediction, row): return len(prediction)")
    task = configured(write(row), reward="score.py:length")[0].task
    assert (task.kind, task.columns(), task.is_chat) == ("reward", columns, is_chat)
    assert task.reward == f"{tmp_path / 'score.py'}:length"


def test_a_reward_s_config_trains_and_answers(tmp_path, capsys):
    tiny_models.causal(tmp_path / "base", num_hidden_layers=1)
    (tmp_path / "score.py").write_text(
        "def f(prediction, row): return len(prediction) - int(row['n'])"
    )
    data = write(lambda n: {"Question": "very " * n + "good?", "n": n})
    short = ["train.steps=1", "train.batch_size=2", "task.max_new_tokens=2", "optimizer.N=2"]
    configured(data, *short, model="base", reward="score.py:f")
    assert main(["train", "job.yaml"]) == 0
    assert "reward" in capsys.readouterr().out
    assert main(["predict", "runs/job", "--text", "good?"]) == 0


def test_plain_text_is_modelled_though_it_has_commas_and_tabs(tmp_path):
    (tmp_path / "book.txt").write_text("".join(f"\t{sentence(n)}\n" for n in range(9)))
    assert configured("book.txt")[0].task.kind == "language_modeling"


def test_class_names_are_used_where_the_file_has_them():
    features = {"label": {"names": ["bad", "good"], "_type": "ClassLabel"}}
    table = pa.table({"text": list(map(sentence, range(8))), "label": [0, 1] * 4})
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    pq.write_table(table.replace_schema_metadata(metadata), "a.parquet")
    assert configured("a.parquet")[0].task.label_words == {"bad": "bad", "good": "good"}


def test_every_label_is_found_in_a_long_sorted_file():
    def row(n):
        return {
            "text": sentence(n),
            "kind": "first" if n < 3000 else "rare" if n > 5998 else "last",
        }

    config, account = configured(write(row, count=6000))
    assert set(config.task.label_words) == {"first", "last", "rare"}
    assert "one row each: 'rare'" in account


def test_an_unsafe_guess_names_its_flag_and_the_flag_corrects_it():
    data = write(lambda n: ticket(n) | {"Stars": n % 2, "Fix": sentence(-n)})
    account = configured(data)[1]
    assert "'Queue': see --label-column" in account
    assert "--text-column" in account
    words = ["0=bad", "1=very good"]
    task = configured(data, text_columns=["note"], label_column="Stars", label_words=words)[0].task
    assert task.columns() == ["Note", "Stars"]
    assert task.label_words == {"0": "bad", "1": "very good"}


def sums(n, **more):
    return {"question": sentence(n), "options": [*"wxyz"], "answer": "ABCD"[n % 4], **more}


def aspect(n):
    return {"text": sentence(n // 2), "about": ["food", "staff"][n % 2], "label": n % 4 in (1, 2)}


def pair(n):
    claim = ["they liked the film", "they left the cinema early"][n % 2]
    return {"premise": sentence(n), "hypothesis": claim, "label": n % 4 < 2}


@pytest.mark.parametrize(
    ("row", "reads", "left_out"),
    [
        (lambda n: sums(n, rationale=sentence(-n)), "question", "rationale"),
        (lambda n: sums(n, why=f"A sum of {n} gives {'ABCD'[n % 4]}."), "question", "why"),
        (lambda n: sums(n, scene=f"A shop with {n} lamps"), "question, scene", None),
        (lambda n: ticket(n) | {"Log": f"sent on to {TOPICS[n % 3]} at {n}"}, "Note", "Log"),
        (lambda n: ticket(n) | {"Team": f"the {'xyz'[n % 3]} team here"}, "Note", "Team"),
        (
            lambda n: {"text": f"it is about {TOPICS[n % 3]} {n}", "label": TOPICS[n % 3]},
            "text",
            None,
        ),
        (
            lambda n: {
                "query": sentence(n),
                "reply": sentence(-n),
                "text": sentence(n) + sentence(-n),
            },
            "query",
            "text",
        ),
        (pair, "premise, hypothesis", None),
        (aspect, "text, about", None),
        (lambda n: {"0": sentence(n), "1": n % 2}, "0", None),
    ],
)
def test_the_model_reads_what_it_needs_and_never_the_answer(row, reads, left_out):
    config, account = configured(write(row, count=24), label_column="Queue" * ("Queue" in row(0)))
    names = [config.data.columns.get(name, name) for name in config.task.input_columns()]
    assert [name for name in names if name != "options"] == reads.split(", ")
    assert re.search(f"Reads: {reads} (Choices|Learns):", account)
    assert re.findall("'(.*)' would give the answer away", account) == [left_out] * bool(left_out)


def test_the_account_names_what_the_prompt_holds(tmp_path):
    tiny_models.causal(tmp_path / "base", num_hidden_layers=1)
    data = write(
        lambda n: {"system": "very dull food", "query": sentence(n) + "?", "reply": f"no {n}"}
    )
    config, account = configured(data, model="base")
    assert "very dull food" in preview(config, 1)
    assert "Reads: query, system Learns: reply" in account
    assert "will not read" not in account
    config, account = configured(write(pair), "task.template='{mask} {hypothesis}'")
    assert "Reads: hypothesis Learns: label" in account


def test_a_label_that_cannot_be_learned_is_named():
    other = write(lambda n: ticket(n + 20) | {"Queue": "Returns"}, "other.jsonl")
    account = configured(write(ticket), validation=other)[1]
    assert "Check: Only validation rows have the label 'Returns'" in account


def test_names_and_labels_stay_text():
    labels = ["null", "a: b # c", "007", "line\nbreak", "{x}"]
    data = write(lambda n: {"{mask}\n#": sentence(n), "label": labels[n % 5]}, "it's: #1.jsonl", 20)
    config, _ = configured(data)
    assert set(config.task.label_words) == set(labels)
    assert [config.data.columns[name] for name in config.task.input_columns()] == ["{mask}\n#"]


def test_rows_with_no_label_are_skipped_only_when_asked():
    data = write(lambda n: ticket(n) | ({"Queue": ""} if n == 5 else {}))
    with pytest.raises(UserError, match=r"line 6.*data\.incomplete_rows to skip"):
        configured(data)
    assert configured(data, "data.incomplete_rows=skip")[0].data.incomplete_rows == "skip"


def test_a_config_moves_with_its_data_and_keeps_its_overrides(tmp_path):
    (tmp_path / "a").mkdir()
    init(write(ticket, "a/rows.jsonl"), "a/job.yaml", overrides=["train.steps=7"])
    config = load_config(shutil.move("a", "b") + "/job.yaml")
    assert config.data.train == str(tmp_path / "b/rows.jsonl")
    assert (config.train.steps, config.train.max_forward_passes) == (7, None)


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        (lambda n: {"prompt": sentence(n)}, {}, "--reward"),
        (lambda n: {"messages": [USER]}, {}, "--reward"),
        (lambda n: {"text": sentence(n), "label": "same"}, {}, "Every row has the label"),
        (
            lambda n: {"text": sentence(n), "label": n / 7},
            {"task": "classification"},
            "does not hold classes",
        ),
        (lambda n: {sentence(0): sentence(n), "Billing": TOPICS[n % 3]}, {}, "no header"),
        (lambda n: {"a": n, "b": n % 2}, {}, "--text-column"),
        (ticket, {"label_column": "Que"}, "Did you mean 'Queue'"),
        (ticket, {"label_words": ["Billing=shipping"]}, "Two labels"),
        (ticket, {"text_columns": ["Queue"], "label_column": "Queue"}, "read its answer"),
    ],
)
def test_what_cannot_be_guessed_is_named_and_nothing_is_written(tmp_path, row, options, message):
    with pytest.raises(UserError, match=message):
        configured(write(row, count=210), **options)
    assert not (tmp_path / "job.yaml").exists()


def test_nothing_is_overwritten_unasked(tmp_path):
    (tmp_path / "job.yaml").write_text("mine")
    for output, message in (("job.yaml", "--overwrite"), (write(ticket), "end in .yaml")):
        with pytest.raises(UserError, match=message):
            init("rows.jsonl", output)
    assert (tmp_path / "job.yaml").read_text() == "mine"


@pytest.mark.parametrize("model", [tiny_models.causal, tiny_models.masked])
def test_three_commands_go_from_a_sheet_to_predictions(tmp_path, model):
    model(tmp_path / "base", num_hidden_layers=1)
    data = write(lambda n: ticket(n) | {"Queue": ["very bad", "good"][n % 2]})
    assert main(["init", data, "--output", "job.yaml", "--model", "base", "train.steps=1"]) == 0
    assert main(["train", "job.yaml"]) == 0
    assert main(["predict", "runs/job", "--input", data, "--output", "out.jsonl"]) == 0
    rows = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert len(rows) == 12
    assert {row["prediction"] for row in rows} <= {"very bad", "good"}


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.jsonl", "."])
def test_train_says_that_data_is_no_config(name, capsys):
    write(ticket, "a.jsonl", count=1), write_table("a.csv"), write_table("a.xlsx")
    assert main(["train", name]) == 2
    assert f"is data, not a config. Write a config for it with: zo-precond init {name}" in (
        capsys.readouterr().err
    )


def test_a_config_in_json_keeps_its_own_error(tmp_path, capsys):
    (tmp_path / "job.json").write_text('{"train": {"stepz": 1}}')
    assert main(["train", "job.json"]) == 2
    assert "stepz" in capsys.readouterr().err
