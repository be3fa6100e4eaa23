"""The user's workbook with more columns.

A library that loads and saves a workbook drops what it does not model, such as pictures and the
values of formulas. So the file's parts are copied, and only those that describe the table change.
"""

import logging
import posixpath
import re
import shutil
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote
from xml.dom.minidom import Document, Element, parseString
from xml.parsers.expat import ExpatError
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

from openpyxl.utils import absolute_coordinate, get_column_letter

from zo_precond.finetune.data.fields.labels import fold
from zo_precond.finetune.data.formats.workbook import Table
from zo_precond.finetune.outputs.tables.sheet_xml import (
    Range,
    edited_blocks,
    filled_columns,
    references,
    with_cells,
)
from zo_precond.finetune.outputs.tables.spreadsheets import SHEET_COLUMNS
from zo_precond.settings.errors import UserError

logger = logging.getLogger(__name__)

_DIMENSION, _MERGED, _FILTER, _SORT = map(
    references, ("dimension", "mergeCell", "autoFilter", "sortState")
)
_TYPES = "[Content_Types].xml"
_WITH_MACROS = "application/vnd.ms-excel.sheet.macroEnabled.main+xml"
_WITHOUT_MACROS = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet.main+xml"


@dataclass(frozen=True)
class NewColumns:
    table: Table
    column: int
    """One that the predictions were made from."""
    names: Sequence[str]
    rows: Sequence[int]
    """The numbers of the rows that get cells, in order."""
    cells: Iterator[Sequence[Any]]


def copy_workbook(source: Path, target: Path, new: NewColumns, *, keeps_macros: bool) -> None:
    try:
        _copy(source, target, new, keeps_macros)
    except (BadZipFile, zlib.error, ExpatError) as error:
        raise UserError(f"{source} is damaged ({error}). Save it again, or write .csv.") from None


def _copy(source: Path, target: Path, new: NewColumns, keeps_macros: bool) -> None:
    with ZipFile(source) as archive, ZipFile(target, "w", ZIP_DEFLATED) as copy:
        package = _Package(archive)
        (book,) = package.linked("", "officeDocument").values()
        extension = _Extension(package, book, new)
        if not keeps_macros and _drop_macros(package, book):
            logger.warning("An .xlsx file holds no macros. To keep them, name the output .xlsm.")
        for name in dict.fromkeys(archive.namelist()):
            if name in package.dropped:
                continue
            with archive.open(name) as old, copy.open(name, "w") as part:
                if name == extension.sheet:
                    extension.write_sheet(old, part)
                elif name in package.edited:
                    part.write(package.edited[name].toxml("UTF-8", standalone=True))
                else:
                    shutil.copyfileobj(old, part)


class _Package:
    """A workbook's parts, and the changes to the small ones."""

    def __init__(self, archive: ZipFile) -> None:
        self.archive = archive
        self.edited: dict[str, Document] = {}
        self.dropped: set[str] = set()
        self._names = {name.lower().replace("\\", "/"): name for name in archive.namelist()}

    def read(self, name: str) -> Document:
        return self.edited.get(name) or parseString(self.archive.read(name))

    def edit(self, name: str) -> Document:
        return self.edited.setdefault(name, self.read(name))

    def links_of(self, name: str) -> str | None:
        folder, base = posixpath.split(name.replace("\\", "/"))
        return self._names.get(posixpath.join(folder, "_rels", f"{base}.rels").lower())

    def linked(self, name: str, kind: str) -> dict[str, str]:
        """The parts of one kind that a part refers to, by their ids."""
        links, parts = self.links_of(name), {}
        folder = posixpath.dirname("/" + name.replace("\\", "/"))
        for link in _all(self.read(links), "Relationship") if links else ():
            path = posixpath.normpath(posixpath.join(folder, unquote(link.getAttribute("Target"))))
            if link.getAttribute("Type").endswith(f"/{kind}") and path[1:].lower() in self._names:
                parts[link.getAttribute("Id")] = self._names[path[1:].lower()]
        return parts


class _Extension:
    """Where the new columns go. Excel sorts only a table's or a filter's range, so those grow."""

    def __init__(self, package: _Package, book: str, new: NewColumns) -> None:
        self.package, self.new, self.top = package, new, new.table.header_row
        sheets = _all(package.read(book), "sheet")
        index = [sheet.getAttribute("name") for sheet in sheets].index(new.table.sheet.name)
        link = next(v for (_, name), v in sheets[index].attributes.itemsNS() if name == "id")
        self.sheet = package.linked(book, "worksheet")[link]
        tables = {
            name: Range.parse(_all(package.read(name), "table")[0].getAttribute("ref"))
            for name in package.linked(self.sheet, "table").values()
        }
        taken, filters = self._survey(list(tables.values()))
        self.growing = [area for area in (*tables.values(), *filters) if self._holds_rows(area)]
        named = max(column for column, name in enumerate(new.table.header, 1) if name.strip())
        self.first = 1 + max((area.right for area in self.growing), default=named)
        while not taken.isdisjoint(range(self.first, self.first + len(new.names))):
            self.first += 1
        self.last = self.first + len(new.names) - 1
        if self.last > SHEET_COLUMNS:
            raise self._no_room(named)
        self.header_rows = {self.top}
        for area in self.growing:
            self._check_between(area, list(tables.values()))
        for name, area in tables.items():
            if area in self.growing:
                self._grow_table(name, area)
        if any(area in self.growing for area in filters):
            self._grow_filter_name(book, index)

    def write_sheet(self, old: IO[bytes], part: IO[bytes]) -> None:
        new, rows = self.new, set(self.new.rows)

        def edit(number: int, row: re.Match[bytes]) -> bytes:
            is_header = number in self.header_rows
            if not is_header and number not in rows:
                return row[0]
            cells = next(new.cells) if number in rows else new.names
            return with_cells(row, number, self.first, cells, is_header=is_header)

        def widened(match: re.Match[bytes]) -> bytes:
            area = Range.parse(match[2].decode())
            return match[1] + str(area._replace(right=max(area.right, self.last))).encode()

        def grown(match: re.Match[bytes]) -> bytes:
            return match[1] + self._grown(match[2].decode()).encode()

        for block in edited_blocks(old, new.rows[-1], edit):
            part.write(_SORT.sub(grown, _FILTER.sub(grown, _DIMENSION.sub(widened, block))))
        if next(new.cells, None) is not None:
            raise UserError("The workbook's rows are out of order. Save it again, or write .csv.")

    def _survey(self, tables: list[Range]) -> tuple[set[int], list[Range]]:
        """The columns that are in use beside the rows, and the ranges of the sheet's filters."""
        taken: set[int] = set()
        areas, filters, bottom = [*tables], [], self.new.rows[-1]

        def note(number: int, row: re.Match[bytes]) -> bytes:
            taken.update(filled_columns(row) if number >= self.top else ())
            return b""

        with self.package.archive.open(self.sheet) as file:
            for block in edited_blocks(file, bottom, note):
                areas += [Range.parse(ref.decode()) for _, ref in _MERGED.findall(block)]
                filters += [Range.parse(ref.decode()) for _, ref in _FILTER.findall(block)]
        for area in areas:
            if area.top <= bottom and area.bottom >= self.top:
                taken.update(range(area.left, area.right + 1))
        # A filter on whole rows holds the new columns already.
        return taken, [area for area in filters if area.right < SHEET_COLUMNS]

    def _holds_rows(self, area: Range) -> bool:
        rows, column = self.new.rows, self.new.column
        return area.left <= column <= area.right and area.top <= rows[-1] and area.bottom >= rows[0]

    def _between(self, area: Range) -> list[str]:
        """The names of the user's columns that lie between `area` and ours."""
        header = self.new.table.header
        return [header[i] if i < len(header) else "" for i in range(area.right, self.first - 1)]

    def _check_between(self, area: Range, tables: list[Range]) -> None:
        """A range may take in columns of the same rows, but not what merely stands beside it."""
        between = self._between(area)
        names = [*self.new.table.header[area.left - 1 : area.right], *between]
        beside = [t for t in tables if area.right < t.left < self.first and t.top <= area.bottom]
        are_names = all(any(map(str.isalpha, name)) for name in between)
        is_distinct = len(set(map(fold, names))) == len(names)
        if between and not (are_names and is_distinct and area.top == self.top and not beside):
            raise self._no_room(area.right)

    def _no_room(self, column: int) -> UserError:
        return UserError(
            f"The sheet {self.new.table.sheet.name!r} has no room for predictions beside its "
            f"table. Insert {len(self.new.names)} empty columns after column "
            f"{get_column_letter(column)}, or write .csv."
        )

    def _grown(self, reference: str) -> str:
        """The range with the new columns, if it ends where a growing one does."""
        area = Range.parse(reference)
        grows = any(area.right == other.right for other in self.growing) and self._holds_rows(area)
        return str(area._replace(right=self.last)) if grows else reference

    def _grow_table(self, name: str, area: Range) -> None:
        table = self.package.edit(name)
        for element in (
            e for tag in ("table", "autoFilter", "sortState") for e in _all(table, tag)
        ):
            element.setAttribute("ref", self._grown(element.getAttribute("ref")))
        if _all(table, "table")[0].getAttribute("headerRowCount") != "0":
            self.header_rows.add(area.top)
        queries = list(map(self.package.edit, self.package.linked(name, "queryTable").values()))
        for title in (*self._between(area), *self.new.names):
            column = _append(table, "tableColumn", name=title.replace("\n", "_x000a_"))
            number = column.getAttribute("id")
            # A table that a query fills must list the columns that a refresh leaves alone.
            for query in queries:
                field = _append(query, "queryTableField", dataBound="0", tableColumnId=number)
                column.setAttribute("uniqueName", number)
                column.setAttribute("queryTableFieldId", field.getAttribute("id"))
                (refresh,) = _all(query, "queryTableRefresh")
                unbound = int(refresh.getAttribute("unboundColumnsRight") or 0)
                refresh.setAttribute("unboundColumnsRight", str(unbound + 1))
                refresh.setAttribute("nextId", str(int(field.getAttribute("id")) + 1))

    def _grow_filter_name(self, book: str, index: int) -> None:
        """The workbook repeats the range of a sheet's filter under a hidden name."""
        for name in _all(self.package.edit(book), "definedName"):
            key = name.getAttribute("name"), name.getAttribute("localSheetId")
            text: Any = name.firstChild
            if key == ("_xlnm._FilterDatabase", str(index)) and text and "#REF!" not in text.data:
                sheet, _, reference = text.data.rpartition("!")
                text.data = f"{sheet}!{absolute_coordinate(self._grown(reference))}"


def _drop_macros(package: _Package, book: str) -> bool:
    """Excel will not open a workbook of macros under the name .xlsx. Says if there were any."""
    macros = package.linked(book, "vbaProject")
    for entry in _all(package.read(_TYPES), "*"):
        if entry.getAttribute("ContentType") == _WITH_MACROS:
            package.edited[_TYPES] = entry.ownerDocument  # type: ignore[assignment]
            entry.setAttribute("ContentType", _WITHOUT_MACROS)
    if macros:
        package.dropped = {name for name in package.archive.namelist() if "/vbaProject" in name}
        for name, key in ((package.links_of(book), "Target"), (_TYPES, "PartName")):
            root: Any = package.edit(str(name)).documentElement
            for entry in _all(root, "*"):
                if "vbaProject" in entry.getAttribute(key):
                    root.removeChild(entry)
    return bool(macros)


def _all(parent: Document | Element, tag: str) -> list[Element]:
    return list(parent.getElementsByTagNameNS("*", tag))


def _append(document: Document, tag: str, **attributes: str) -> Element:
    """One more in a counted list of `tag`, with an id of its own."""
    others = _all(document, tag)
    parent: Any = others[-1].parentNode
    element = document.createElementNS(others[-1].namespaceURI, others[-1].tagName)
    attributes["id"] = str(1 + max(int(other.getAttribute("id")) for other in others))
    for key, value in attributes.items():
        element.setAttribute(key, value)
    parent.setAttribute("count", str(len(others) + 1))
    parent.appendChild(element)
    return element
