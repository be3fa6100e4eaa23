import csv
import json

import pytest
from plain_scoring import SENTIMENT, Plain

from zo_precond.finetune.commands import predict as module
from zo_precond.finetune.commands.predict import predict
from zo_precond.finetune.config import RunConfig
from zo_precond.settings.errors import UserError

TEXTS = ["the film was very very good", "=1+1", 'a;b, 好\n"c"', "@cat", "-1.5", "- dull", "None"]


@pytest.fixture
def source(tmp_path):
    path = tmp_path / "rows.jsonl"
    path.write_text("".join(json.dumps({"id": n, "text": t}) + "\n" for n, t in enumerate(TEXTS)))
    return path


def config_for(folder, task=SENTIMENT):
    sections = {"model": {"name": folder}, "data": {"train": "unused.csv"}, "task": task}
    return RunConfig.model_validate(sections | {"train": {"batch_size": 2}})


def test_each_row_gets_its_own_prediction_in_order(folder_of, source, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_WINDOW_BATCHES", 2)
    output = tmp_path / "new" / "out.jsonl"
    assert predict(config_for(folder_of("gpt2")), source, output) == len(TEXTS)
    plain = Plain(folder_of("gpt2"))
    for number, (text, line) in enumerate(zip(TEXTS, output.read_text().splitlines(), strict=True)):
        share, best = plain.scores(f"{text} It was", [" terrible", " great"]).softmax(0).max(0)
        assert json.loads(line) == {
            "id": number,
            "text": text,
            "prediction": str(best.item()),
            "probability": pytest.approx(share.item(), abs=1e-5),
        }


def test_a_csv_holds_no_formula(folder_of, source, tmp_path):
    task = SENTIMENT | {"label_words": {"=no": " terrible", "+yes": " great"}}
    predict(config_for(folder_of("gpt2"), task), source, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    expected = [TEXTS[0], "'=1+1", TEXTS[2], "'@cat", "-1.5", "'- dull", "None"]
    assert [row["text"] for row in rows] == expected
    assert {row["prediction"] for row in rows} <= {"'=no", "'+yes"}


def test_a_language_model_continues_the_text(folder_of, source, tmp_path):
    task = {"kind": "language_modeling", "max_new_tokens": 3}
    predict(config_for(folder_of("gpt2"), task), source, tmp_path / "out.jsonl")
    first = json.loads((tmp_path / "out.jsonl").read_text().split("\n")[0])
    assert first["prediction"] == Plain(folder_of("gpt2")).greedy(TEXTS[0], 3).strip()


@pytest.mark.parametrize(
    ("output", "message"),
    [("rows.jsonl", "exists"), ("out.txt", "must end in"), ("out.csv", "model folder")],
)
def test_a_failure_leaves_the_files_as_they_were(source, tmp_path, output, message):
    before = source.read_bytes()
    with pytest.raises(UserError, match=message):
        predict(config_for("/no/such/folder"), source, tmp_path / output)
    assert list(tmp_path.iterdir()) == [source]
    assert source.read_bytes() == before


def predicted(config, source, *overrides):
    output = source.with_name(f"out-{len(list(source.parent.iterdir()))}.jsonl")
    predict(config, source, output, overrides)
    rows = [json.loads(line) for line in output.read_text().splitlines()]
    return [
        {k: v for k, v in row.items() if k not in ("prediction", "probability")} for row in rows
    ]


def test_every_cell_is_passed_through_unchanged(folder_of, tmp_path):
    config = config_for(folder_of("gpt2"))
    rows = [
        {"Ticket": "007", "text": " cafe\u0301 ", "more": {"n": [1, 2.5, True, None]}},
        {"text": "dull", "late": 12345678901234567890},
    ]
    (tmp_path / "a.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    assert predicted(config, tmp_path / "a.jsonl") == rows
    predict(config, tmp_path / "a.jsonl", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *table = (row[:-2] for row in csv.reader(file))
    assert header == ["Ticket", "text", "more", "late"]
    assert table[1] == ["", "dull", "", "12345678901234567890"]

    (tmp_path / "b.csv").write_text("n,Text,n,prediction\n1.10,  e\u0301 ,,old\n")
    given = {"n": "1.10", "Text": "  e\u0301 ", "n_2": "", "input_prediction": "old"}
    assert predicted(config, tmp_path / "b.csv") == [given | {"text": "é"}]
    assert predicted(config.model_copy(update={"version": 2}), tmp_path / "b.csv") == [given]


def test_a_new_file_is_read_in_its_own_dialect(folder_of, tmp_path):
    config = config_for(folder_of("gpt2"))
    config.data.quoting, config.data.delimiter, config.data.format = False, ";", "csv"
    (tmp_path / "a.csv").write_text('n,text\n1,"say ""hi"""\n')
    assert predicted(config, tmp_path / "a.csv") == [{"n": "1", "text": 'say "hi"'}]
    assert predicted(config, tmp_path / "a.csv", "data.quoting=false")[0]["text"] == '"say ""hi"""'
    (tmp_path / "b.jsonl").write_text('{"text": "a;b"}')
    assert predicted(config, tmp_path / "b.jsonl") == [{"text": "a;b"}]
    (tmp_path / "c.csv").write_text('n;text\n1;"open\n')
    assert predicted(config, tmp_path / "c.csv") == [{"n": "1", "text": '"open'}]
