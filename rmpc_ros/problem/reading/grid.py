"""The rows and columns of a matrix, however it was typed: nested lists, a flat list or MATLAB."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from rmpc_ros.problem import capacity
from rmpc_ros.problem.reading.entry import DECIMAL_COMMA, Entry
from rmpc_ros.problem.reading.parser import plain_signs

_QUOTES = "\u2018\u2019\u201c\u201d"
# MATLAB's rule: a space separates two operands, and `1 -2` is two entries where `1 - 2` is one.
_GAP = re.compile(r"(?<=[\w.)]) (?=[\w.(]|[-+][^ ])")


@dataclass(frozen=True)
class Grid:
    rows: list[list[Entry]]
    flat: bool  # typed as one list, which may stand for a row or a column
    tight_commas: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.rows[0])

    def describe(self) -> str:
        """The size found, for a message about the size expected."""
        rows, columns = self.shape
        size = f"{rows} × {columns}"
        if self.flat:
            size = "one value" if columns == 1 else f"a list of {columns}"
        return f"{size}; {DECIMAL_COMMA}" if self.tight_commas else size


def read_grid(entry: Entry) -> Grid:
    """A rectangle of scalar entries, with at least one in it."""
    if isinstance(entry.value, dict) and "file" in entry.value:
        entry.fail(f"expected a .mat or .npz file, found {entry.value['file'].describe()}")
    if entry.value is None or isinstance(entry.value, dict):
        entry.fail(f"expected a number, a list or a matrix, found {entry.describe()}")
    items = entry.items() if isinstance(entry.value, list) else []
    if any(isinstance(item.value, list) or _bracketed(item) for item in items):
        parts = [_read_flat(item) for item in items]
        for item, part in zip(items, parts, strict=True):
            if len(part.rows) != 1:
                item.fail(f"expected one row, found {len(part.rows)}")
        grid = Grid([p.rows[0] for p in parts], False, sum(p.tight_commas for p in parts))
    else:
        grid = _read_flat(entry)
    if not grid.rows or not any(grid.rows):
        entry.fail("expected at least one number, found an empty list")
    for number, row in enumerate(grid.rows, 1):
        if len(row) != len(grid.rows[0]):
            replace(entry, line=row[0].line if row else entry.line).fail(
                f"expected rows of one length, found {len(grid.rows[0])} entries in row 1 and "
                f"{len(row)} in row {number}" + (f"; {DECIMAL_COMMA}" if grid.tight_commas else "")
            )
    return grid


def is_one_number(entry: Entry) -> bool:
    """Return whether an entry is a bare number or formula. A list of one is not."""
    return isinstance(entry.value, float | str) and not _bracketed(entry)


def _bracketed(entry: Entry) -> str:
    text = entry.value.strip().strip(_QUOTES).rstrip(";") if isinstance(entry.value, str) else ""
    return text if text.startswith("[") and text.endswith("]") else ""


def _read_flat(entry: Entry) -> Grid:
    if text := _bracketed(entry):
        return _read_matlab(entry, text[1:-1])
    if not isinstance(entry.value, list):
        return Grid([[entry]], True, 0)
    items = entry.items()
    words = [item.value for item in items if isinstance(item.value, str)]
    if entry.by_name:
        return Grid([items], True, 0)
    # Without quotes, YAML takes [1 2; 3 4] for a list of one string.
    if len(words) == len(items) and (len(words) == 1 or any(";" in word for word in words)):
        grid = _read_matlab(entry, ", ".join(words))
        return replace(grid, tight_commas=grid.tight_commas + entry.tight_commas)
    return Grid([items], True, entry.tight_commas)


def _read_matlab(entry: Entry, text: str) -> Grid:
    if len(text) > capacity.CHARACTERS:
        entry.fail(f"expected at most {capacity.CHARACTERS:,} characters")
    lines = re.split(r"[;\n]", re.sub(r"\.\.\.\s?", " ", plain_signs(text)))
    words = [_split_row(" ".join(line.split())) for line in lines if line.strip()]
    if sum(map(len, words)) > capacity.VALUES:
        entry.fail(f"expected at most {capacity.VALUES:,} values")
    flat = len(words) == 1
    rows = [
        [
            Entry(word, entry.source, entry.line, entry.key + (f"[{j}]" if flat else f"[{i}][{j}]"))
            for j, word in enumerate(row, 1)
        ]
        for i, row in enumerate(words, 1)
    ]
    return Grid(rows, flat, len(re.findall(r"\d,\d", text)))


def _split_row(line: str) -> list[str]:
    words, start, depth = [], 0, 0
    for index, character in enumerate(line):
        depth += (character == "(") - (character == ")")
        if depth == 0 and (character == "," or (character == " " and _GAP.match(line, index))):
            words.append(line[start:index])
            start = index + 1
    return [*words, line[start:]] if line[start:] else words
