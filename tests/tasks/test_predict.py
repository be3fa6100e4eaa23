import csv
import datetime
import json

import openpyxl
import pytest
from openpyxl.utils.escape import unescape
from plain_scoring import SENTIMENT, Plain

from zo_precond.finetune.commands import predict as module
from zo_precond.finetune.commands.predict import predict, predict_one
from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.data.new_rows import load_input
from zo_precond.finetune.outputs.tables.predictions import Predictions
from zo_precond.finetune.outputs.tables.spreadsheets import csv_cell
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


def test_a_number_in_any_spelling_is_no_formula():
    numbers = ["-1,5", "-1,234.50", "-1.234,5", "-1e5", "-1.5E+03", "-.5", "-1\xa0234", "-1'234.5"]
    numbers += ["-12,34,567", "-5%", "-$5.00", "-5,00 €", " -3", "+2", "-"]
    assert list(map(csv_cell, numbers)) == numbers
    texts = ["-1+2", "-1-2", "-E5", "-$A$1", "-1,5+A1", "-1\n=2", "+49 170 5550100", "=1", "\t-1"]
    assert list(map(csv_cell, texts)) == [f"'{text}" for text in texts]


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
    given = {"n": "1.10", "Text": "  e\u0301 ", "n_2": "", "prediction": "old"}
    predict(config, tmp_path / "b.csv", tmp_path / "b.jsonl")
    row = json.loads((tmp_path / "b.jsonl").read_text())
    assert list(row.items())[:-2] == list(given.items())
    assert list(row)[-2:] == ["prediction_2", "probability_2"]


def test_the_user_s_columns_stay_as_they_are(folder_of, tmp_path):
    (tmp_path / "a.csv").write_text(",,Text,Prediction\n,b,dull,old\na,,,\nc,,fun,\n")
    config = config_for(folder_of("gpt2"))
    config.data.incomplete_rows = "skip"
    assert predict(config, tmp_path / "a.csv", tmp_path / "out.jsonl") == 2
    rows = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert [row.pop("prediction_2") in ("0", "1") for row in rows] == [True, False, True]
    assert [row.pop("probability_2") is None for row in rows] == [False, True, False]
    assert rows == [
        {"_2": "b", "Text": "dull", "Prediction": "old"},
        {"": "a", "Text": "", "Prediction": ""},
        {"": "c", "Text": "fun", "Prediction": ""},
    ]


def test_a_column_named_like_a_tag_s_probability_stays(tmp_path):
    (source := tmp_path / "in.csv").write_text("text,probability_Late\nslow,mine\n")
    records = load_input(config_for("m"), source, [])[2]
    (row,) = Predictions(records, iter([{"probability_Late": 0.5}])).rows(as_table=True)
    assert row == {"text": "slow", "probability_Late": "mine", "probability_Late_2": 0.5}


def test_a_row_too_wide_for_a_workbook_is_refused(folder_of, tmp_path):
    row = {"text": "a"} | dict.fromkeys(map(str, range(16_382)), 1)
    (source := tmp_path / "in.jsonl").write_text(json.dumps(row))
    with pytest.raises(UserError, match="16,385 columns"):
        predict(config_for(folder_of("gpt2")), source, tmp_path / "out.xlsx")
    assert list(tmp_path.iterdir()) == [source]


def test_text_stays_text_in_a_new_workbook(folder_of, tmp_path):
    cells = ["=1+1", "007", "#N/A", "a\x0bb", "_x0041_", 2.5, True]
    rows = [{"text": "fun", "=x": cell} for cell in [*cells, 10**17 + 1]]
    (tmp_path / "a.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    predict(config_for(folder_of("gpt2")), tmp_path / "a.jsonl", tmp_path / "out.xlsx")
    column = openpyxl.load_workbook(tmp_path / "out.xlsx").active["B"]
    assert "".join(cell.data_type for cell in column) == "ssssssnbs"
    values = [unescape(c.value) if c.data_type == "s" else c.value for c in column]
    assert values == ["=x", *cells, str(10**17 + 1)]


def test_a_cell_too_long_for_a_workbook_is_refused(tmp_path):
    (tmp_path / "a.jsonl").write_text(json.dumps({"text": "fun", "log": "a" * 40_000}))
    with pytest.raises(UserError, match="'log' has more than"):
        predict(config_for("/no/model"), tmp_path / "a.jsonl", tmp_path / "out.xlsx")


def test_a_workbook_comes_back_with_its_types_titles_and_sheets(folder_of, tmp_path):
    day = datetime.datetime(2024, 5, 1)
    table = [["Reviews"], ["text", "day", "n"], ["dull", day, 7], [], ["fun", None, "007"]]
    workbook = openpyxl.Workbook()
    workbook.active.append(["A note"])
    sheet = workbook.create_sheet("Rows")
    for row in table:
        sheet.append(row)
    workbook.save(tmp_path / "a.xlsx")
    config = config_for(folder_of("gpt2"))
    predict(config, tmp_path / "a.xlsx", tmp_path / "out.xlsx")

    note, result = (list(s.values) for s in openpyxl.load_workbook(tmp_path / "out.xlsx"))
    assert note == [("A note",)]
    assert [row[:3] for row in result] == list(sheet.values)
    assert result[1][3:] == ("prediction", "probability")
    assert result[3][3:] == (None, None)
    for text, *_, label, probability in (result[2], result[4]):
        alone = predict_one(config, [text])
        assert (label, probability) == (alone["prediction"], pytest.approx(alone["probability"]))


def test_a_text_cut_at_its_limit_is_marked(folder_of, source, tmp_path, caplog):
    task = {"kind": "language_modeling", "max_new_tokens": 2}
    predict(config_for(folder_of("gpt2"), task), source, tmp_path / "2.jsonl")
    assert json.loads((tmp_path / "2.jsonl").read_text().split("\n")[0])["cut_at_limit"] is True
    assert "task.max_new_tokens" in caplog.text


def test_one_text_is_a_user_s_message_to_a_chat_model(folder_of, tmp_path):
    task = {"kind": "completion", "messages_column": "log", "max_new_tokens": 4}
    config = config_for(folder_of("gpt2"), task)
    (tmp_path / "a.jsonl").write_text(json.dumps({"log": [{"role": "user", "content": "fun"}]}))
    predict(config, tmp_path / "a.jsonl", tmp_path / "out.jsonl")
    from_file = json.loads((tmp_path / "out.jsonl").read_text())["prediction"]
    assert predict_one(config, ["fun"])["prediction"] == from_file != ""
    with pytest.raises(UserError, match="once for each"):
        predict_one(config, ["fun", "dull"])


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
