"""Workbooks for tests, and changes to their XML that openpyxl would not write."""

import zipfile

import openpyxl

SHEET = "xl/worksheets/sheet1.xml"


def book_of(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def parts_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, name, change):
    """Replace the text of a part, which need not exist, by `change` of it."""
    parts = parts_of(path)
    before = parts.get(name, b"")
    parts[name] = change(before.decode()).encode()
    assert parts[name] != before
    with zipfile.ZipFile(path, "w") as archive:
        for part, content in parts.items():
            archive.writestr(part, content)
