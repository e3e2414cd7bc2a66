"""From cells to numbers, with a decimal point or a decimal comma."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array

MARKS = {"point": ".", "comma": ","}
LARGEST = 1e100
_MISSING = {"", "nan", "-nan", "na", "n/a", "<na>", "#n/a", "#nv", "nat", "null", "none", "-", "--"}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand times 1.234, or the same
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*(?!\1)([.,]\d*)?")
_SAME_MEANING = str.maketrans("−–\u00a0\u202f\u2009", "--   ", "\u200b\u2060\ufeff")
_SAME_MEANING |= {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # the full-width forms


class CellError(ValueError):
    """The cell at `index` of a column is of no use."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


def bare(cell: str) -> str:
    """Return a cell without its spaces, and without the quotes that keep it text in Excel."""
    return cell.translate(_SAME_MEANING).strip().removeprefix("=").strip("'\" ").lower()


def is_missing(cell: str) -> bool:
    return bare(cell) in _MISSING


def is_number(cell: str) -> bool:
    """Return whether it is one under either decimal mark."""
    text = bare(cell)
    return bool(_PLAIN.fullmatch(text.replace(",", ".")) or _GROUPED.fullmatch(text))


def marks_shown(cell: str) -> str:
    """Return the decimal marks that a cell allows, if it is a number that has a point or comma."""
    text = bare(cell)
    if not (("." in text or "," in text) and is_number(text)):
        return ""
    if _EITHER.fullmatch(text):
        return ".,"
    last = max(".,", key=text.rfind)
    return last if text.count(last) == 1 else ".,".replace(last, "")


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers. `shown_by` is the line that shows the mark, unless it is given."""

    mark: str
    shown_by: int | None = None

    def column(self, cells: Sequence[str], kind: Any = np.float64) -> Array:
        """Return the numbers, with NaN for those that are missing. Raises CellError."""
        joined = "\n".join(cells)
        if "_" not in joined and (self.mark == "." or "." not in joined):
            plain = cells if self.mark == "." else [cell.replace(",", ".") for cell in cells]
            with suppress(ValueError):  # nearly every file takes this way, which is the quick one
                values = np.array([cell or "nan" for cell in plain], dtype=kind)
                if not (np.abs(values) > LARGEST).any():
                    return values
        spelt = []
        for index, cell in enumerate(cells):
            try:
                spelt.append(self._spelt_plainly(cell))
            except ValueError as error:
                raise CellError(index, str(error)) from None
        return np.array(spelt, dtype=kind)

    def _spelt_plainly(self, cell: str) -> str:
        text, other = cell.strip() if cell.isascii() else "?", ".,".replace(self.mark, "")
        if not _PLAIN.fullmatch(text.replace(self.mark, ".")):
            text = bare(cell)
        if text in _MISSING:
            return "nan"
        grouped = _GROUPED.fullmatch(text)
        if grouped and grouped[1] != self.mark:
            if self.shown_by and _EITHER.fullmatch(text):
                raise ValueError(
                    f"may be {text.replace(other, '')} or {text.replace(',', '.')}; for the first, "
                    f"give --decimal {_name(self.mark)}, or else use one decimal mark throughout"
                )
            text = text.replace(grouped[1], "")
        if other in text and is_number(text):
            why = f"line {self.shown_by} has" if self.shown_by else "expected"
            raise ValueError(f"has a decimal {_name(other)}, but {why} a {_name(self.mark)}")
        text = text.replace(self.mark, ".")
        if not _PLAIN.fullmatch(text):
            raise ValueError("is not a number; leave the cell empty if the value is not known")
        value = float(text)
        if math.fabs(value) > LARGEST:
            raise ValueError(f"is beyond ±{LARGEST:g}; leave the cell empty if it is not known")
        return text if text.isascii() else repr(value)


def _name(mark: str) -> str:
    return "point" if mark == "." else "comma"
