"""From a file's bytes to its rows of cells, each with the number of its line."""

from __future__ import annotations

import codecs
import csv
import os
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TextIO

from rmpc_ros.recordings.csv_files import options
from rmpc_ros.recordings.csv_files.options import CsvError

Row = tuple[int, list[str]]  # the line on which it begins, and its cells
COMMENT = re.compile(r'\s*"?(#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//)')  # #N/A is a spreadsheet's cell

_HEAD_BYTES = _BLOCK = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # begins like the mark of UTF-16, so it goes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950, 850)),
    "mac_roman",
]
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"MATLAB 5.0 MAT": "a MATLAB file; save the signals with writetable",
}
_PADDING = "\x00\x1a\ufeff"  # left by a power cut, by DOS, and by joining two files


def possible_encodings(path: str, given: str | None) -> list[str]:
    """Return the encodings that the file may have. Only the names in its header can tell more."""
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise CsvError(path, None, "expected a CSV file, found a folder, a pipe or a device")
    if status.st_size > options.MOST_BYTES:
        raise CsvError(path, None, f"it is larger than {options.MOST_BYTES:,} bytes; split it")
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    for start, kind in _NOT_TEXT.items():
        if head.startswith(start):
            raise CsvError(path, None, f"this is no CSV file, it is {kind}")
    if marked := [encoding for mark, encoding in _MARKS.items() if head.startswith(mark)]:
        return marked[:1]
    if given:
        try:
            b"a".decode(given, "replace")
        except (LookupError, UnicodeError):
            raise CsvError(path, None, f"--encoding {given!r} is no known text encoding") from None
        return [given]
    if wide := _wide_encoding(head[:4096].rstrip(b"\0")):
        return [wide]
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return [*_CODE_PAGES, "utf-8"]
    return ["utf-8"]


def _wide_encoding(head: bytes) -> str | None:
    """Tell UTF-16 and UTF-32 without a mark by the zero bytes of digits and delimiters."""
    zeros = "".join("0" if head[k::4].count(0) > len(head) / 8 else "x" for k in range(4))
    patterns = {"000x": "utf-32-be", "x000": "utf-32-le", "0x0x": "utf-16-be", "x0x0": "utf-16-le"}
    return patterns.get(zeros)


@dataclass(frozen=True)
class Text:
    """A file in one encoding. A byte that does not belong there matters only within a number."""

    path: str
    encoding: str

    def head(self) -> list[str]:
        """Return the lines among which the header must be."""
        with self._open() as file:
            lines = file.read(_HEAD_BYTES).split("\n")[: options.HEADER_LINES]
        self._refuse_long(lines, 1)
        return [line.strip(_PADDING) for line in lines]

    def measure(self, columns: int) -> tuple[int, bool]:
        """Refuse a file that is too large. Returns its lines, and whether the last is ended."""
        most = min(options.MOST_LINES, options.MOST_VALUES // columns)
        count, rest = 0, ""
        with self._open() as file:
            while block := file.read(_BLOCK):
                lines = (rest + block).split("\n")
                self._refuse_long(lines, count + 1)
                count, rest = count + len(lines) - 1, lines[-1]
                if count + bool(rest) > most:
                    cause = f"it has more than {most:,} lines, the most for {columns} columns"
                    raise CsvError(self.path, None, f"{cause}; split it")
        return count + bool(rest), not rest.strip(_PADDING)

    def rows(self, delimiter: str, after: int) -> Iterator[Row]:
        """Yield the rows below line `after`, except for comments and empty lines."""
        ended, begun = False, after + 1

        def lines(file: TextIO) -> Iterator[str]:
            nonlocal ended
            for number, line in enumerate(islice(file, after, None), after + 1):
                if number == begun and not line[0].isdigit():  # and not within a quoted cell
                    line = line.lstrip(_PADDING)
                    line = "" if COMMENT.match(line) else line
                yield line.strip() if delimiter == " " else line.rstrip(_PADDING)
            ended = True

        with self._open() as file:
            reader = csv.reader(lines(file), delimiter=delimiter, skipinitialspace=True)
            unclosed = "a quotation mark in this row is never closed"
            try:
                for cells in reader:
                    last = after + reader.line_num
                    if ended and last > begun:
                        raise CsvError(self.path, begun, unclosed)
                    if cells:
                        yield begun, cells[:-1] if ended and len(cells) > 1 else cells
                    begun = last + 1
            except csv.Error as error:
                cause = unclosed if "field limit" in str(error) else str(error)
                raise CsvError(self.path, begun, cause) from None

    def _open(self) -> TextIO:
        return open(self.path, encoding=self.encoding, errors="replace")

    def _refuse_long(self, lines: list[str], first: int) -> None:
        if max(map(len, lines)) > options.LONGEST_LINE:
            place = next(k for k, line in enumerate(lines) if len(line) > options.LONGEST_LINE)
            cause = f"the line is longer than {options.LONGEST_LINE:,} characters"
            raise CsvError(self.path, first + place, cause)
