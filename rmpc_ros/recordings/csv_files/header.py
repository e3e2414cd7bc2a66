"""Finds a file's header, and with it the encoding, the delimiter and each signal's column."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from rmpc_ros.recordings.csv_files.options import MOST_COLUMNS, TIME, CsvError, CsvOptions, quoted
from rmpc_ros.recordings.csv_files.text import COMMENT, Text, possible_encodings
from rmpc_ros.recordings.csv_files.times import TIME_UNITS

_DELIMITERS = ",;\t| "
_DECLARED = re.compile(r'"?sep=(.)"?[,;\s]*$', re.IGNORECASE)  # Excel's first line
_UNIT = re.compile(r"(.+?)\s*(?:\[(.*)\]|\((.*)\)|\{(.*)\}|\s(?:in|/)\s+(\S+))$")
_LAST_WORD = re.compile(r"(.+?)(?:[\s_/.-]+|(?<=[a-z])(?=[A-Z]))([^\W_]+)$")
_TIME_NAMES = ("t", "timestamp", "stamp", "datetime", "elapsed", "elapsedtime", "simtime")
_INVISIBLE = re.compile("[\u200b\u2060\ufeff]")
_MOST_TRIED = 30  # lines
_LISTED = 12  # headers in a message


@dataclass(frozen=True)
class Header:
    """`places` has the column of the time, and then that of each state and each input."""

    text: Text
    delimiter: str
    line: int  # on which it ends
    cells: list[str]
    places: list[int]

    @property
    def time_unit(self) -> str:
        """The unit that the header gives for the time, if any."""
        return _time_and_unit(self.cells[self.places[0]])[1]


@dataclass(frozen=True)
class _Wanted:
    name: str
    role: str  # "time", "state" or "input"
    header: str | None  # if the user has named the column

    def distance(self, cell: str) -> int | None:
        """Return how loosely a header matches, from 0 upwards, or None if it does not."""
        if self.header is not None:
            spellings = [self.header]
        elif self.role == TIME:
            name = _folded(_time_and_unit(cell)[0])
            is_unit = (
                name in TIME_UNITS and len(name) > 4
            )  # such as "seconds", but not "h" or "min"
            return 0 if name == TIME else 1 if name in _TIME_NAMES or is_unit else None
        else:
            spellings = [f"{self.role}.{self.name}", self.name]
        if _folded(spellings[-1]) not in _folded(cell):
            return None
        for rank, (have, want) in enumerate(
            (have, change(spelling))
            for change in (str, str.casefold, _folded)
            for spelling in spellings
            for have in (change(cell), change(_without_unit(cell)[0]))
        ):
            if have == want:
                return rank
        return None


def find_header(
    path: str, states: Sequence[str], inputs: Sequence[str], options: CsvOptions
) -> Header:
    """Return the first row that names every signal, or else say what the best row lacks."""
    roles = [(TIME, TIME), *((x, "state") for x in states), *((u, "input") for u in inputs)]
    names = [name for name, _ in roles]
    if unknown := [name for name in options.columns if name not in names]:
        cause = f"--column names {unknown[0]!r}, which is none of {', '.join(names)}"
        raise CsvError(path, None, cause)
    wanted = [_Wanted(name, role, options.columns.get(name)) for name, role in roles]
    if TIME in names[1:]:  # the option then means the column of times, and not that signal
        wanted[names.index(TIME, 1)] = _Wanted(*roles[names.index(TIME, 1)], None)

    encodings = possible_encodings(path, options.encoding)
    sought = "".join([*names, *options.columns.values()])
    best: tuple[Header, list[list[int]]] | None = None
    for encoding in encodings[:1] if sought.isascii() else encodings:
        text = Text(path, encoding)
        for line, delimiter, cells in _possible_headers(text, wanted):
            matches = _matches(wanted, cells)
            header = Header(text, delimiter, line, cells, [each[0] for each in matches if each])
            if all(matches):
                _refuse_doubt(header, wanted, matches)
                return header
            if best is None or _merit(header) > _merit(best[0]):
                best = header, matches
    if best is None or not best[0].places:
        cause = f"found no header; expected a row with the names {', '.join(names)}"
        raise CsvError(path, best and best[0].line, f"{cause}, or --column NAME=HEADER for each")
    header, matches = best
    absent = [each for each, found in zip(wanted, matches) if not found]
    have = ", ".join(map(quoted, header.cells[:_LISTED])) + " …" * (len(header.cells) > _LISTED)
    cause = f"no column for {', '.join(each.header or each.name for each in absent)} among {have}"
    fix = f"rename one, or give --column {absent[0].name}=HEADER"
    if len(encodings) > 1 and not sought.isascii():
        fix += ", or the file's --encoding"
    raise CsvError(path, header.line, f"{cause}; {fix}")


def _merit(header: Header) -> tuple[int, bool]:
    return len(header.places), header.delimiter != " " and len(header.cells) > 1


def _possible_headers(text: Text, wanted: list[_Wanted]) -> Iterator[tuple[int, str, list[str]]]:
    """Split the first lines in each way. Comments come last, since NumPy puts its header in one."""
    lines = text.head()
    if not "".join(lines).strip():
        raise CsvError(text.path, None, "the file is empty")
    declared = _DECLARED.match(lines[0])
    words = [_folded(each.header or each.name) for each in wanted]
    filled = [k for k, line in enumerate(lines) if line.strip() and not (declared and k == 0)]
    filled.sort(key=lambda k: bool(COMMENT.match(lines[k])))
    likely = [k for k in filled if any(map(_folded(lines[k]).__contains__, words))]
    # Text in the rows of data may hold a short name too, so only the likeliest lines are split.
    richness = {k: sum(word in _folded(lines[k]) for word in words[1:]) for k in likely}
    richest = set(sorted(likely, key=lambda k: -richness[k])[:_MOST_TRIED])
    for k in [k for k in likely if k in richest] or filled[:1]:
        for delimiter in declared[1] if declared else _DELIMITERS:
            first = lines[k].lstrip("#%/ ") if delimiter != " " else lines[k].strip("#%/ \t")
            if delimiter == " ":  # a unit stays with its name
                first = re.sub(r" +(?=[\[(])", "", first)
            rest = (f"{line}\n" for line in (first, *lines[k + 1 : k + 5]))  # a cell may be wrapped
            try:
                reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
                cells = next(reader)
            except (csv.Error, ValueError):
                continue
            if len(cells) > MOST_COLUMNS and delimiter != " ":
                raise CsvError(text.path, k + 1, f"it has more than {MOST_COLUMNS:,} columns")
            yield k + reader.line_num, delimiter, [tidy(cell) for cell in cells[:MOST_COLUMNS]]


def _matches(wanted: list[_Wanted], cells: list[str]) -> list[list[int]]:
    """Return the columns that match each name best. One that suits another name better is out."""
    distances = [
        {k: d for k, cell in enumerate(cells) if (d := each.distance(cell)) is not None}
        for each in wanted
    ]
    pairs = sorted(
        (wanted[i].header is None, wanted[i].role == TIME, distance, i, place)
        for i, found in enumerate(distances)
        for place, distance in found.items()
    )
    matches: list[list[int]] = [[] for _ in wanted]
    taken: set[int] = set()
    for *_, distance, i, place in pairs:
        as_good = not matches[i] or distances[i][matches[i][0]] == distance
        if as_good and place not in taken:
            matches[i].append(place)
            taken.add(place)
    return matches


def _refuse_doubt(header: Header, wanted: list[_Wanted], matches: list[list[int]]) -> None:
    for each, places in zip(wanted, matches):
        if len(places) > 1:
            both = " and ".join(f"{k + 1} ({quoted(header.cells[k])})" for k in places[:2])
            differ = header.cells[places[0]] != header.cells[places[1]]
            fix = f"choose one with --column {each.name}=HEADER" if differ else "rename one"
            cause = f"columns {both} could both be {each.name}; {fix}"
            raise CsvError(header.text.path, header.line, cause)


def tidy(cell: str) -> str:
    """Return a header without the differences that nobody can see."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).split()).strip("'")


@lru_cache(MOST_COLUMNS)
def _folded(name: str) -> str:
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(MOST_COLUMNS)
def _without_unit(cell: str) -> tuple[str, str]:
    found = _UNIT.match(cell) if len(cell) <= 200 else None
    return (found[1], found[found.lastindex or 0].strip()) if found else (cell, "")


def _time_and_unit(cell: str) -> tuple[str, str]:
    """Also take a last word for the unit, as in `time_ms`, or the only word, as in `millis`."""
    name, unit = _without_unit(cell)
    if unit or len(cell) > 200:
        return name, unit
    if (found := _LAST_WORD.match(cell)) and found[2].casefold() in TIME_UNITS:
        return found[1], found[2]
    return cell, cell if cell.casefold() in TIME_UNITS else ""
