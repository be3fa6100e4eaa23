"""Read a Matrix Market file with SciPy."""

import bz2
import gzip
import io
import os
import re
import zlib
from typing import Any

from zo_precond.estimation.matrices import as_matrix

MAX_DIM = 10_000_000
MAX_ENTRIES = 50_000_000
_PLUS = re.compile(r"(?<![^ e])\+")
_NUMBER = r"-?(?:\d+(?:\.\d*)?|\.\d+)(?:e-?\d+)?"


def read_matrix_market(path: str | os.PathLike[str]) -> Any:
    """The real, square matrix in a .mtx file, which may be compressed with gzip or bzip2.

    Returns a SciPy CSR array, or a Tensor for the dense format. A file that declares more than
    `MAX_DIM` rows or `MAX_ENTRIES` entries is refused before its entries are read.
    """
    from scipy.io import mmread

    with open(path, "rb") as file:
        start = file.read(2)
    opener: Any = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}.get(start, open)
    encoding = "utf-16" if start in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        with opener(path, "rt", encoding=encoding, errors="replace") as text:
            return as_matrix(mmread(_checked(text), spmatrix=False))
    except (ValueError, OverflowError, OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _checked(text: Any) -> io.BytesIO:
    """SciPy reads "1,5" and "1.5D+03" as 1 and 1.5, and crashes on some malformed lines."""
    from scipy.io import mminfo

    lines = (" ".join(line.lower().split()) for line in iter(lambda: text.readline(100_000), ""))
    banner = next(filter(None, lines), "").replace("matrixmarket", "MatrixMarket")
    content = (line for line in lines if line and not line.startswith("%"))
    # Integers are read as reals, which cannot overflow and are what the oracle needs.
    head = f"{re.sub('(unsigned-)?integer', 'real', banner)}\n{next(content, '')}\n".encode()
    rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(head))
    if field == "complex" or rows != columns or not 0 < rows <= MAX_DIM or entries > MAX_ENTRIES:
        raise ValueError(
            f"it declares a {field} matrix of {rows:,} × {columns:,} with {entries:,} entries. It "
            f"must be real and square, with 1 to {MAX_DIM:,} rows and at most {MAX_ENTRIES:,} "
            "entries"
        )
    if layout == "array" and symmetry != "general":
        entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    parts = [r"(\d+) (\d+)"] * (layout == "coordinate") + [_NUMBER] * (field != "pattern")
    entry, clean, count, sides = re.compile(" ".join(parts), re.ASCII), io.BytesIO(), 0, set()
    clean.write(head)
    for count, line in enumerate(content, start=1):
        if not (found := entry.fullmatch(_PLUS.sub("", line.replace("d", "e")))):
            raise ValueError(f"entry {count} is {line[:60]!r}. Write numbers such as -1.5e3")
        if count > entries:
            break
        if found.groups() and found[1] != found[2]:
            sides.add(int(found[1]) > int(found[2]))
        clean.write(f"{found[0]}\n".encode())
    if count != entries:
        raise ValueError(f"it has {'fewer' if count < entries else 'more'} than {entries} entries")
    if symmetry != "general" and len(sides) > 1:
        raise ValueError(
            f"a {symmetry} file holds one triangle, but this one has entries on both sides of the "
            "diagonal. If it lists the whole matrix, write 'general' in its first line."
        )
    clean.seek(0)
    return clean
