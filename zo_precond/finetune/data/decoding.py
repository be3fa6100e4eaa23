"""Open a data file as text, whatever it was saved in."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from zo_precond.finetune.data.compression import open_bytes
from zo_precond.finetune.data.request import Request
from zo_precond.settings.encoding import marked_encoding
from zo_precond.settings.errors import shorten

_CHUNK = 1 << 18
_UNDECODED = re.compile("[\udc80-\udcff]")
_DECODED = re.compile("[^\0-\x7f\udc80-\udcff]")
# Western text has accents one or two at a time; other scripts fill whole words with such bytes.
_NOT_WESTERN = re.compile("[\udc80-\udcff]{3,}")
_NOT_IN_CP1252 = re.compile("[\udc81\udc8d\udc8f\udc90\udc9d]")


class TextFile:
    """A file whose encoding has been checked to its end, so that reading it cannot fail midway."""

    def __init__(self, path: Path, request: Request) -> None:
        request.unit = "line"
        self.path, self.request = path, request
        self.encoding = self._detect()

    def open(self) -> IO[str]:
        """The text, with every kind of line end as a newline."""
        return io.TextIOWrapper(open_bytes(self.path), self.encoding)

    def lines(self) -> Iterator[str]:
        """The lines with their ends. One past the limit is refused before it is read whole."""
        limit = self.request.options.max_row_length
        with self.open() as file:
            for number, line in enumerate(iter(lambda: file.readline(limit + 1), ""), 1):
                if len(line) > limit and line[-1] != "\n":
                    raise self.request.too_long(number)
                yield line.lstrip("\ufeff")  # files joined with `cat` keep their marks

    def _detect(self) -> str:
        with open_bytes(self.path) as file:
            head = file.read(4096)
        marked = marked_encoding(head)
        if not (marked or self.request.options.encoding) and head.count(0) > len(head) / 4:
            raise self.request.error(None, "this is not a text file. Save it as CSV in UTF-8.")
        line = self._first_bad_line(marked or "utf-8")
        if line is None:
            return marked or "utf-8"
        encoding = marked or self.request.options.encoding
        if encoding is None:
            return self._guess_code_page(line)
        if (line := self._first_bad_line(encoding)) is not None:
            name = encoding.removesuffix("-sig").upper()
            raise self.request.error(line, f"the text is not valid {name}. Save the file as UTF-8.")
        return encoding

    def _first_bad_line(self, encoding: str) -> int | None:
        line = 1
        try:
            for text in self._chunks(encoding, "strict"):
                line += text.count("\n")
        except UnicodeDecodeError as error:
            return line + error.object[: error.start].decode(encoding, "ignore").count("\n")
        except UnicodeError:
            return line
        return None

    def _guess_code_page(self, line: int) -> str:
        stray = valid = foreign = 0
        impossible, sample = False, ""
        for text in self._chunks("utf-8", "surrogateescape"):
            stray += len(_UNDECODED.findall(text))
            valid += len(_DECODED.findall(text))
            foreign += sum(map(len, _NOT_WESTERN.findall(text)))
            impossible = impossible or bool(_NOT_IN_CP1252.search(text))
            if not sample and (match := _UNDECODED.search(text)):
                sample = text[max(0, match.start() - 12) : match.end() + 12]
        if valid > stray / 2:
            raise self.request.error(
                line, "UTF-8 is mixed with another encoding here. Retype the line's accents."
            )
        if impossible or foreign > stray / 3 or self._first_bad_line("cp1252"):
            raise self.request.error(
                line,
                "the text is neither UTF-8 nor Windows-1252. Save the file as UTF-8, or name its "
                "encoding, as in data.encoding=cp1251 (or shift_jis, gb18030, cp949, …).",
            )
        shown = shorten(sample.encode("utf-8", "surrogateescape").decode("cp1252"))
        self.request.notes.append(
            f'not UTF-8, so read as Windows-1252 (line {line}: "{shown}"); '
            "set data.encoding if that looks wrong"
        )
        return "cp1252"

    def _chunks(self, encoding: str, errors: str) -> Iterator[str]:
        with open_bytes(self.path) as file:
            yield from codecs.iterdecode(iter(lambda: file.read(_CHUNK), b""), encoding, errors)
