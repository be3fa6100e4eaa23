"""Tables as people keep them give the rows of a clean one, also before the columns are known."""

import csv
import datetime

import pytest
from openpyxl.styles import PatternFill
from workbooks import book_of, rewrite

from zo_precond.finetune.config.data import DataConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.data import load_rows
from zo_precond.finetune.data.fields.rows import Labels, check_rows
from zo_precond.finetune.data.survey import survey
from zo_precond.settings.errors import UserError

ROWS = [[str(n), f"the soup at table {n} was cold", "ab"[n % 2], str(7 * n)] for n in range(12)]
WORDS = [["cat", "chat"], ["dog", "chien"], ["cow", "vache"], ["hen", "poule"]]


def save(path, rows, encoding="utf-8"):
    if path.suffix == ".xlsx":
        book_of([cell or None for cell in row] for row in rows).save(path)
    else:
        with path.open("w", newline="", encoding=encoding) as file:
            csv.writer(file).writerows(rows)
    return path


def read(path, columns):
    return [list(row.values()) for row in load_rows(path, columns, DataConfig())]


def surveyed(path):
    return survey(DataConfig(train=str(path))).sample


NAMES = ["id", "text", "label", "sum"]
HEADERS = {
    "sign": ([], ["#", "text", "label", "%"], ROWS),
    "sign over codes": ([], ["#", "a", "b"], [[f"W{n}", *row] for n, row in enumerate(WORDS)]),
    "year": ([], ["text", "label", "2024"], [row[1:] for row in ROWS]),
    "numbers": ([], ["0", "1", "2"], [[row[1], "1", "0"] for row in ROWS]),
    "numbers over words": ([], ["0", "1"], WORDS),
    "index": ([], ["", "text", "label", "sum"], [["0", "Thanks", "rare", "1"], *ROWS]),
    "unnamed": ([], ["text", "", "label"], [[row[1], "seen", row[2]] for row in ROWS]),
    "groups": ([["Visit", "", "", "Bill"]], NAMES, ROWS),
    "groups from the second": ([["", "Input", "Output", "Bill"]], NAMES, ROWS),
    "repeated groups": ([["Visit", "Visit", "Bill", "Bill"]], NAMES, ROWS),
    "groups over years": ([["Visit", "", "", "Bill"]], [*NAMES[:3], "2024"], ROWS),
    "title and groups": ([["Visits"], ["A", "", "B", "B"]], NAMES, ROWS),
    "date": ([["Exported", "2024-05-01"]], ["english", "french"], WORDS),
    "count": ([["Rows", "12"]], ["text", "label"], [row[1:3] for row in ROWS]),
}


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("name", HEADERS)
def test_the_header_is_found(tmp_path, name, suffix):
    above, header, rows = HEADERS[name]
    path = save(tmp_path / f"a{suffix}", [*above, header, *rows])
    assert surveyed(path) == [dict(zip(header, row, strict=True)) for row in rows]
    wanted = [name for name in header if name][:2]
    assert read(path, wanted) == [[row[header.index(name)] for name in wanted] for row in rows]


def test_fences_and_spaces_after_commas_are_no_part_of_a_cell(tmp_path):
    (path := tmp_path / "a.csv").write_text('```csv\nn, code\n1, x\n2, "a\n```\nb"\n```\n')
    assert surveyed(path) == [{"n": "1", "code": "x"}, {"n": "2", "code": "a\n```\nb"}]


def test_a_merged_cell_belongs_to_each_of_its_rows(tmp_path):
    rows = [["text", "About", None], [None, "label", "day"], ["a", "x", 1], ["b", None, 2]]
    rows += [["c", None, 3], ["tall", "y", 4], [], ["d", None, 5]]
    book = book_of(rows)
    for area in ("A1:A2", "B1:C1", "B3:B5", "A6:A7", "B6:B40", "C6:C7"):
        book.active.merge_cells(area)
    book.save(path := tmp_path / "a.xlsx")
    expected = [["a", "x"], ["b", "x"], ["c", "x"], ["tall", "y"], ["d", "y"]]
    assert read(path, ["text", "label"]) == expected
    assert read(path, ["text"]) == [row[:1] for row in expected]
    assert [[row["text"], row["label"]] for row in surveyed(path)] == expected


def test_a_workbook_s_cells_read_as_they_were_typed(tmp_path):
    day = datetime.datetime(2024, 5, 1)
    cells = [day, day.replace(hour=9), datetime.time(9, 30), True, 7, 2.5, 10**15 - 1, "007"]
    book = book_of([["cell"], *([cell] for cell in cells), ["a_x000D_\nb _x005F_x0041_"]])
    book.create_sheet("Empty")
    book.active["XFD1048576"].fill = PatternFill("solid", fgColor="FFFF00")
    book.save(path := tmp_path / "a.xlsx")
    # Styles that other programs write, and that Excel accepts.
    rewrite(
        path, "xl/styles.xml", lambda xml: xml.replace("</fills>", '<fill/><fill x="1"/></fills>')
    )
    typed = ["2024-05-01", "2024-05-01 09:00:00", "09:30:00", "true", "7", "2.5", "9" * 15, "007"]
    assert read(path, ["cell"]) == [[text] for text in [*typed, "a\nb _x0041_"]]


def test_a_value_in_the_far_corner_is_named_as_the_cause(tmp_path):
    book = book_of([["text"], ["a"]])
    book.active["XFD1048576"] = "stray"
    book.save(path := tmp_path / "a.xlsx")
    with pytest.raises(UserError, match="far outside its table"):
        read(path, ["text"])


def test_exported_formats_add_no_cells_and_keep_the_lines_numbers(tmp_path):
    blank = [""] * 16_384
    rows = [["text", "label"], ["a\n,,\n\n\nb", "1"], *[blank[:2]] * 3, ["c", "0"]]
    path = save(tmp_path / "a.csv", [row + blank[2:] for row in rows])
    assert surveyed(path) == [{"text": "a\n,,\n\n\nb", "label": "1"}, {"text": "c", "label": "0"}]
    assert load_rows(path, ["text"], DataConfig()).origins.places.tolist() == [2, 10]


SENTENCES = {
    "cp1252": "Le café était froid, et la crème brûlée n’est jamais arrivée.|Très déçu du dîner.",
    "cp1250": "Przesyłka dotarła późno, a pudełko było uszkodzone.|Proszę o zwrot pieniędzy, dziś.",
    "cp1251": "Посылка пришла поздно, и коробка была сломана.|Верните мне деньги.",
    "cp1253": "Το δέμα έφτασε αργά και το κουτί ήταν σπασμένο.|Θέλω τα χρήματά μου πίσω.",
    "cp1254": "Kargo çok geç geldi ve kutu kırılmıştı.|Paramı geri istiyorum, lütfen yardım edin.",
    "cp1257": "Siuntinys atėjo vėlai, o dėžė buvo sulūžusi.|Prašau grąžinti pinigus už šią prekę.",
    "cp932": "荷物が遅れて届き、箱が壊れていました。|返金をお願いします。",
    "gb18030": "包裹到得很晚，而且盒子已经坏了。|请把钱退给我，我不想要这个东西。",
    "mac-roman": "Die Lieferung kam zu spät, und die Tür war beschädigt.|Schöne Grüße für später.",
    "cp850": "Die Lieferung kam zu spät, und die Tür war beschädigt.|Schöne Grüße für später.",
}


@pytest.mark.parametrize("encoding", SENTENCES)
def test_a_code_page_is_told_from_a_few_rows_among_many(tmp_path, encoding):
    texts = [row[1] for row in ROWS] * 20 + SENTENCES[encoding].split("|")
    path = save(tmp_path / "a.csv", [["text", "n"], *([text, "1"] for text in texts)], encoding)
    assert read(path, ["text"]) == [[text] for text in texts]


def test_one_row_of_utf_8_among_windows_1252_is_refused(tmp_path):
    rows = "text\n" + "The café was closed, and it’s late\n" * 50
    (path := tmp_path / "a.csv").write_bytes(rows.encode("cp1252") + "José left\n".encode())
    with pytest.raises(UserError, match="UTF-8 is mixed"):
        read(path, ["text"])


def test_codes_are_classes_of_their_own():
    labels = Labels(["1.1", "1.10", "01", "001", "2", "0.50", "07"], "task.labels")
    found = [labels.index(cell) for cell in ("1.1", "1.10", "01", "001", "2.0", "0.5", "7")]
    assert found == list(range(7))


@pytest.mark.parametrize(
    ("labels", "cells", "message"),
    [
        (["1.1", "1.2"], ["1.1", "1.10"], "line 3: the labels '1.1' and '1.10' both occur"),
        (["01", "001"], ["01", "1"], "line 3: the label '1' is not among"),
    ],
)
def test_a_code_never_joins_another_unasked(tmp_path, labels, cells, message):
    path = save(tmp_path / "a.csv", [["text", "label"], *(["a", cell] for cell in cells)])
    rows = load_rows(path, ["text", "label"], DataConfig())
    task = TaskConfig(kind="classification_head", template="{text}", labels=labels)
    with pytest.raises(UserError, match=message):
        check_rows(task, rows)
    check_rows(task.model_copy(update={"label_aliases": {cells[1]: labels[0]}}), rows)
