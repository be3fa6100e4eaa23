"""Every way of saving the same rows gives the same rows, or a message that names the cause."""

import csv
import gzip
import io
import json
import tracemalloc

import openpyxl
import pandas as pd
import pytest

from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.data import canonical_label, load_rows, store
from zo_precond.finetune.data.formats import json_stream, workbook
from zo_precond.settings.errors import UserError

COLUMNS = ["sentence", "label"]
ROWS = [
    ["A café, with “flair”.", "1"],
    ['He said "no"; twice', "0"],
    ["None", "1"],
    ["NA", "0"],
    ["null", "1"],
    ["two\nlines {label} {0}", "0"],
]
RECORDS = [{"id": i, "sentence": text, "label": int(label)} for i, (text, label) in enumerate(ROWS)]


def table(rows=ROWS, header=COLUMNS, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows([header, *rows])
    return text.getvalue()


def lines(records=RECORDS):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def sheets(**rows_by_title):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in rows_by_title.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(name, content, columns=COLUMNS, optional=(), **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        rows = load_rows(path, columns, DataConfig(**options), optional)
        return [list(row.values()) for row in rows]

    return read


SAME = {
    "plain.csv": table(),
    "capitals.CSV": table(),
    "mark.csv": table().encode("utf-8-sig"),
    "utf16.csv": table().encode("utf-16"),
    "unmarked-utf16.csv": table().encode("utf-16-le"),
    "windows.csv": table().replace("\n", "\r\n").encode("cp1252"),
    "old-mac.csv": table().replace("\n", "\r"),
    "decomposed.csv": table().replace("é", "e\u0301"),
    "semicolons.csv": table(delimiter=";"),
    "sep-line.csv": "sep=;\n" + table(delimiter=";"),
    "all-quoted.csv": table(quoting=csv.QUOTE_ALL),
    "title.csv": 'Reviews, 5" screens\nlabel\n,\n' + table(),
    "header.csv": table(header=[" Sentence ", "LABEL\xa0"]),
    "blanks.csv": table() + "\n,\n ,, \n",
    "padded.csv": table([[f" {text} ", f" {label} "] for text, label in ROWS]),
    "fenced.csv": f"So, a:\n```csv\n{table(ROWS[:2])}```\nOr, b:\n```\n{table(ROWS[2:])}```",
    "index.csv": pd.DataFrame(RECORDS).to_csv(),
    "joined.csv": table(ROWS[:2]) + "\ufeff" + table(ROWS[2:]),
    "packed.csv.gz": gzip.compress(table().encode()),
    "plain.tsv": table(delimiter="\t"),
    "excel-unicode.txt": table(delimiter="\t").encode("utf-16"),
    "plain.jsonl": lines(),
    "powershell.jsonl": lines().replace("\n", "\r\n\r\n").encode("utf-16"),
    "lines.json": lines(),
    "array.json": json.dumps(RECORDS, indent=2),
    "array.jsonl": json.dumps(RECORDS),
    "wrapped.json": json.dumps({"version": "1", "data": RECORDS, "count": 6}, indent=1),
    "columns.json": pd.DataFrame(RECORDS).to_json(),
    "keys.jsonl": lines(RECORDS[:1]) + lines({"Label ": b, "SENTENCE": a} for a, b in ROWS[1:]),
    "floats.parquet": pd.DataFrame(RECORDS).astype({"label": float}).to_parquet(),
    "categories.parquet": pd.DataFrame(RECORDS).astype({"sentence": "category"}).to_parquet(),
    "plain.xlsx": sheets(a=[COLUMNS, *([text, float(label)] for text, label in ROWS)]),
    "untidy.xlsx": sheets(
        notes=[["Read me"]],
        rows=[["Title"], [], [None, "Sentence", "Label "], [], *([None, *row] for row in ROWS)],
    ),
    "workbook.csv": sheets(a=[COLUMNS, *ROWS]),
}


@pytest.mark.parametrize("name", SAME)
def test_same_rows(read, name):
    assert read(name, SAME[name]) == ROWS


@pytest.mark.parametrize("name", ["plain.jsonl", "array.json", "wrapped.json"])
@pytest.mark.parametrize("chunk", [61, 64, 97])
def test_json_values_may_straddle_chunks(read, monkeypatch, name, chunk):
    monkeypatch.setattr(json_stream, "_CHUNK", chunk)
    assert read(name, SAME[name]) == ROWS


GOOD = '{"sentence": "a", "label": 1}\n'
REFUSED = {
    "column.csv": (
        "sentense,label\na,1",
        "line 1: there is no column 'sentence'.*Did you mean 'sentense'",
    ),
    "headless.csv": ("good,1\nbad,0", "line 1: .*only 'good', '1'"),
    "twice.csv": ("Label,sentence,LABEL\n1,a,0", "columns 1 and 3 are both 'label'"),
    "comma.csv": ('sentence,label\n"a\nb",1\nc, d,0', "line 4: the row has 3 cells"),
    "shifted.csv": ("sentence,label,\nc, d,0,", "line 2: the row has 4 cells"),
    "quote.csv": ('sentence,label\na,1\n"b,0\nc,1\n', "line 3: a cell opens with a double quote"),
    "total.csv": ("sentence,label\na,1\nTotal\n", "line 3: .*'label' has no value in \"Total\""),
    "header-only.csv": ("sentence,label\n", "no rows"),
    "zeros.csv": (bytes(5000), "not a text file"),
    "empty.csv": ("", "empty"),
    "cyrillic.csv": ("sentence,label\nДа,1".encode("cp1251"), "line 2: .*data.encoding"),
    "mixed.csv": ("sentence,label\né,1\n".encode() + b"\xe9,0", "line 3: UTF-8 is mixed"),
    "cut.csv": (table().encode("utf-16")[:-1], "not valid UTF-16"),
    "cut.csv.gz": (gzip.compress(table().encode())[:-9], "cannot be read"),
    "cut.jsonl": (GOOD + '{"sentence": "b", \n' + GOOD, "line 2: this is not valid JSON"),
    "cut.json": ("[" + GOOD, "never closed"),
    "python.jsonl": (GOOD + "{'sentence': 'b'}", "line 2: .*double quotes"),
    "null.jsonl": (GOOD + '{"sentence": "b", "label": NaN}', "line 2: .*'label' has no value"),
    "key.jsonl": (GOOD + '\n{"sentence": "b"}', "line 3: there is no column 'label'"),
    "twice.jsonl": ('{"sentence": "a", "label": 1, "label": 0}', "'label' appears twice"),
    "surrogate.jsonl": ('{"sentence": "\\ud83d", "label": 1}', "line 1: .*half of an emoji"),
    "deep.jsonl": ('{"sentence": ' + "[" * 100_000, "nested too deeply"),
    "number.jsonl": ("3\n", "must be a JSON object"),
    "splits.json": (json.dumps({"train": RECORDS, "test": RECORDS}), "unclear which rows"),
    "cut.parquet": (SAME["floats.parquet"][:-20], "not a whole Parquet"),
    "cut.xlsx": (SAME["plain.xlsx"][:-200], "not a whole xlsx"),
    "error.xlsx": (sheets(a=[COLUMNS, ["a", "#N/A"]]), "row 2: .*'label' has no value"),
    "sheets.xlsx": (sheets(a=[COLUMNS, *ROWS], b=[COLUMNS]), "'a', 'b'.*data.sheet"),
    "old.xls": (b"\xd0\xcf\x11\xe0\xa1", "Save it as plain xlsx"),
    "rows.dat": (table(), "data.format"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_file_the_row_and_the_cause(read, name):
    content, message = REFUSED[name]
    with pytest.raises(UserError, match=f"{name}.*{message}"):
        read(name, content)


def test_options_settle_what_is_ambiguous(read):
    russian = REFUSED["cyrillic.csv"][0]
    assert read("a.csv", russian, encoding="cp1251") == [["Да", "1"]]
    assert read("a.csv", table(), encoding="cp1251") == ROWS
    assert read("a.dat", table(delimiter=":"), format="csv", delimiter=":") == ROWS
    assert read("a.csv", 'sentence,label\n"b,0', quoting=False) == [['"b', "0"]]
    assert read("a.xlsx", REFUSED["sheets.xlsx"][0], sheet="A") == ROWS


def test_a_tsv_may_use_quotes_as_text(read):
    rows = [['"Stop, he said', "1"], ["plain", "0"], ['and left"', "1"]]
    assert read("a.tsv", "".join("\t".join(row) + "\n" for row in [COLUMNS, *rows])) == rows


def test_one_column_keeps_its_commas(read):
    rows = read("a.csv", 'text\na, b; c\n"d, e"\ntext\ntext, too\n', ["text"])
    assert rows == [["a, b; c"], ["d, e"], ["text"], ["text, too"]]


def test_a_title_may_be_the_name_of_the_only_column_wanted(read):
    assert read("a.csv", "Reviews\n\nid;reviews\n1;good\n", ["reviews"]) == [["good"]]
    book = sheets(a=[["Reviews"], ["id", "reviews"], [1, "good"]])
    assert read("a.xlsx", book, ["reviews"]) == [["good"]]


def test_plain_text_by_line_and_by_paragraph(read):
    text = "One, two\r\n  three \r\n\r\n\r\nNone"
    assert read("a.txt", text, ["text"]) == [["One, two"], ["  three"], ["None"]]
    assert read("a.txt", text, ["x"], text_rows="paragraph") == [["One, two\n  three"], ["None"]]


def test_what_is_left_out_is_counted(read, caplog):
    content = "Title\nsentence,label\ncafé,1\n\n,\nb,\nc,0\nsentence,label\n".encode("cp1252")
    assert read("a.csv", content, incomplete_rows="skip") == [["café", "1"], ["c", "0"]]
    for remark in (
        "read 2 rows",
        "read as cp1252",
        "1 line above the header (line 1)",
        "2 blank rows (first at line 4)",
        "1 row with no 'label' (line 6)",
        "1 repeated header (line 8)",
    ):
        assert remark in caplog.text


def test_empty_cells_can_be_kept_but_not_a_whole_missing_column(read, caplog):
    assert read("a.jsonl", GOOD + '{"label": 0}', incomplete_rows="keep") == [["a", "1"], ["", "0"]]
    assert "'sentence' is empty in 1 of 2 rows" in caplog.text
    with pytest.raises(UserError, match="no row has a value for 'text'"):
        read("a.jsonl", GOOD, ["text", "label"], incomplete_rows="keep")


def test_optional_columns_come_only_if_present(read):
    assert read("a.csv", table(), ["sentence"], ["other", "label"]) == ROWS


def test_nested_cells_keep_their_shape_even_if_they_start_late(read, monkeypatch):
    monkeypatch.setattr(store, "_BATCH_ROWS", 2)
    cells = [
        "1",
        "[2]",
        ["a", "b"],
        {"text": ["é/"]},
        [{"role": "user", "content": None}],
        "x",
        "y",
    ]
    assert read("a.jsonl", lines({"a": cell} for cell in cells), ["a"]) == [[c] for c in cells]


LONG = [["a", "1"], ["b\n" * 300, "0"]]


@pytest.mark.parametrize(
    ("name", "content", "place"),
    [
        ("a.csv", table(LONG), "line 3"),
        ("a.tsv", table([["b" * 600, "0"]], delimiter="\t"), "line 2"),
        ("a.jsonl", lines(dict(zip(COLUMNS, row, strict=True)) for row in LONG), "line 2"),
        ("a.parquet", pd.DataFrame(LONG, columns=COLUMNS).to_parquet(), "row 2"),
        ("a.xlsx", sheets(a=[COLUMNS, *LONG]), "row 3"),
    ],
    ids=["csv", "tsv", "jsonl", "parquet", "xlsx"],
)
def test_row_length_limit(read, name, content, place):
    with pytest.raises(UserError, match=f"{place}: .*limit of 500 .*data.max_row_length"):
        read(name, content, max_row_length=500)
    assert read(name, content, max_row_length=1000)[-1][1] == "0"


def test_a_cell_may_exceed_the_csv_modules_own_limit(read):
    assert len(read("a.csv", table([["x" * 200_000, "1"]]))[0][0]) == 200_000


def test_a_workbook_is_refused_by_its_unpacked_size(read, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(UserError, match="unpacks"):
        read("a.xlsx", SAME["plain.xlsx"])


@pytest.mark.parametrize("name", ["a.csv", "a.json"])
def test_rows_are_not_held_in_memory(tmp_path, read, monkeypatch, name):
    read("warm-up.csv", table())
    monkeypatch.setattr(store, "_BATCH_ROWS", 100)
    path, rows = tmp_path / name, [["word " * 400, "1"]] * 4000
    records = [dict(zip(COLUMNS, row, strict=True)) for row in rows]
    path.write_text(table(rows) if name == "a.csv" else json.dumps(records))
    tracemalloc.start()
    try:
        loaded = load_rows(path, COLUMNS, DataConfig())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(loaded) == 4000
    assert loaded.cache_files
    assert peak < path.stat().st_size / 4


def test_canonical_label():
    assert {canonical_label(x) for x in (1, 1.0, "1", " 1 ", "1.0", "+1", "1E+00", "１")} == {"1"}
    assert canonical_label(" Very\xa0 GOOD ") == canonical_label("very good")
    assert canonical_label(True) == canonical_label("TRUE")
    distinct = ["1", "10", "100", "1.5", "-1", "0", "nan", "1e999999", "9" * 40, "9" * 39 + "8"]
    distinct += ["01", "001", "01.0", "1.1", "1.10", "1e1", "1000", "1E3"]
    assert len(set(map(canonical_label, distinct))) == len(distinct)
