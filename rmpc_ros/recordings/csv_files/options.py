"""What the user may say about a CSV file, the limits on its size, and its errors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

TIME = "time"  # the name by which the options know the column of times

MOST_BYTES = 1_000_000_000
MOST_LINES = 5_000_000
MOST_VALUES = 50_000_000  # lines, times the columns that are read
MOST_COLUMNS = 5_000
LONGEST_LINE = 100_000  # characters
HEADER_LINES = 1_000  # among which the header must be


@dataclass(frozen=True)
class CsvOptions:
    """What a CSV file may leave open. None means that the file itself must show it."""

    columns: Mapping[str, str] = field(default_factory=dict)  # a signal's or the time's header
    time_unit: str | None = None  # such as "ms"
    decimal: str | None = None  # "point" or "comma"
    encoding: str | None = None


class CsvError(ValueError):
    """What is wrong with a file, and in which of its lines, counted from 1."""

    def __init__(self, path: str, line: int | None, cause: str) -> None:
        super().__init__(path, line, cause)
        self.path, self.line, self.cause = path, line, cause

    def __str__(self) -> str:
        return f"{self.path}{f':{self.line}' if self.line else ''}: {self.cause}"


def quoted(cell: str) -> str:
    """Show a cell in a message, shortened and with its control characters escaped."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")
