"""Reads the rows below the header into a table of numbers."""

from __future__ import annotations

import warnings
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from rmpc_ros.arrays import Array
from rmpc_ros.recordings.csv_files import numbers, times
from rmpc_ros.recordings.csv_files.header import Header, find_header, tidy
from rmpc_ros.recordings.csv_files.numbers import CellError, Notation
from rmpc_ros.recordings.csv_files.options import CsvError, CsvOptions, quoted
from rmpc_ros.recordings.csv_files.text import Row

_CHUNK = 5_000  # rows that are converted at once
_FIRST_ROWS = 200  # which show what the rows are like
_MOST_LABEL_ROWS = 5  # of units and the like, below the header
_LAST_ROWS, _DIGITS_LOST = 20, 3  # a last number so much shorter than those above it was cut off
_SECOND = 10**9
_SLOWEST = 10  # sample times between rows, beyond which the times can hardly be seconds


@dataclass(frozen=True, eq=False)
class Table:
    """The rows in the file's order. `values` has the states and then the inputs, or NaN."""

    path: str
    headers: list[str]  # of the time and of each signal, as the file has them
    origin: int  # the first row's time, in nanoseconds
    times: Array  # in seconds from there
    values: Array
    lines: NDArray[np.int32]


def read_table(
    path: str, states: Sequence[str], inputs: Sequence[str], sample_time: float, options: CsvOptions
) -> Table:
    """Read the column of the time and of each signal. Raises CsvError."""
    header = find_header(path, states, inputs, options)
    body = _Body(header)
    notation = _notation(body, options.decimal)
    clock = times.Clock() if times.is_clock_time(body.first_time) else None

    counts = np.empty(body.last_line, np.longdouble)  # a stamp in nanoseconds has 19 digits
    values = np.empty((body.last_line, len(header.places) - 1))
    lines, size = np.empty(body.last_line, np.int32), 0
    rows = body.rows()
    while chunk := list(islice(rows, _CHUNK)):
        part = slice(size, size + len(chunk))
        lines[part], size = [line for line, _ in chunk], part.stop
        errors = []
        for k, cells in enumerate(zip(*(cells for _, cells in chunk))):
            try:
                if k:
                    values[part, k - 1] = notation.column(cells)
                else:
                    counts[part] = clock.column(cells) if clock else _counts(notation, cells)
            except CellError as error:
                cause = f"{quoted(cells[error.index])} under {body.title(k)} {error}"
                errors.append((chunk[error.index][0], cause))
        if errors:
            raise CsvError(path, *min(errors))
    if body.cut_off:
        warnings.warn(
            f"{path}:{body.cut_off}: the last row is not whole, and is left out", stacklevel=2
        )

    counts, values, lines = counts[:size], values[:size], lines[:size]
    if (untimed := np.isnan(counts)).any():
        if (stray := untimed & ~np.isnan(values).all(axis=1)).any():
            cause = f"the row has values, but no time under {body.title(0)}"
            raise CsvError(path, int(lines[stray][0]), cause)
        counts, values, lines = counts[~untimed], values[~untimed], lines[~untimed]
    if len(counts) < 2:
        raise CsvError(path, header.line, "expected at least two rows of numbers below this header")
    unit = _SECOND if clock else _time_unit(body, options, counts, int(lines[1]), sample_time)
    origin = int(np.rint(counts[0] * unit)) + ((clock.origin or 0) if clock else 0)
    seconds = (np.rint((counts - counts[0]) * unit) / _SECOND).astype(float)
    return Table(path, [header.cells[k] for k in header.places], origin, seconds, values, lines)


def _counts(notation: Notation, cells: Sequence[str]) -> Array:
    """Read times as numbers, and with more digits than a double has where they need them."""
    counts = notation.column(cells)
    if (np.abs(counts) > 1e6).any():
        return notation.column([cell.strip() for cell in cells], np.longdouble)
    return counts


class _Body:
    """The rows of data, each with the cells of the time and the signals alone."""

    def __init__(self, header: Header) -> None:
        self.header, self.path, self.cut_off = header, header.text.path, 0
        self.last_line, self._ended = header.text.measure(len(header.places))
        self._pick = itemgetter(*header.places)
        self._width = max(k for k, cell in enumerate(header.cells) if cell) + 1

        first = list(islice(self._filled_rows(header.line), _FIRST_ROWS))
        self.time_unit, self._after = header.time_unit, header.line
        for line, cells in first[:_MOST_LABEL_ROWS]:
            labels = self._pick(cells + [""] * self._width)
            if times.is_clock_time(labels[0]) or numbers.is_number(labels[0]):
                break
            if any(numbers.is_number(label) and label.strip() != "1" for label in labels):
                break
            unit = tidy(labels[0]).strip("[]()")
            if not self.time_unit and unit.casefold() in times.TIME_UNITS:
                self.time_unit = unit
            self._after = line + sum(cell.count("\n") for cell in cells)
        first = [(line, cells) for line, cells in first if line > self._after]
        stamps = (self._pick(cells + [""] * self._width)[0] for _, cells in first)
        self.first_time = next((each for each in stamps if not numbers.is_missing(each)), "")

        # A row may leave out the cells at its end only if those are often empty.
        filled = Counter(k for _, cells in first for k, cell in enumerate(cells) if cell.strip())
        often = max(min(0.9 * len(first), len(first) - 1), 1)
        self._least = max((k + 1 for k in range(self._width) if filled[k] >= often), default=1)
        if header.delimiter == " ":  # no cell can be empty
            self._least = self._width

    def title(self, k: int) -> str:
        return quoted(self.header.cells[self.header.places[k]])

    def rows(self) -> Iterator[tuple[int, tuple[str, ...]]]:
        """Yield each row once it is known to be whole. A logger may have stopped in the last."""
        recent: deque[Row] = deque(maxlen=_LAST_ROWS)
        for row in self._filled_rows(self._after):
            if recent:
                yield self._signals(*recent[-1])
            recent.append(row)
        if recent:
            line, cells = recent.pop()
            if len(cells) < self._least or self._ends_within_a_number(line, cells, recent):
                self.cut_off = line
            else:
                yield self._signals(line, cells)

    def _filled_rows(self, after: int) -> Iterator[Row]:
        """Skip the empty rows, and the header where it is repeated."""
        header = self.header
        place, title = header.places[0], header.cells[header.places[0]]
        for row in header.text.rows(header.delimiter, after):
            cells = row[1]
            if place >= len(cells) or not cells[place][:1].isdigit():
                if not "".join(cells).strip():
                    continue
                repeats = place < len(cells) and tidy(cells[place]) == title
                if repeats and list(map(tidy, cells)) == header.cells:
                    continue
            yield row

    def _signals(self, line: int, cells: list[str]) -> tuple[int, tuple[str, ...]]:
        if len(cells) != self._width:
            beyond = "".join(cells[len(self.header.cells) :]).strip()
            if len(cells) < self._least or beyond:
                cause = f"expected {self._width} cells as in the header, found {len(cells)}"
                if beyond and self.header.delimiter == ",":
                    cause += "; a cell that holds a comma needs quotation marks"
                elif len(cells) == 1:
                    cause += f": {quoted(cells[0])}; begin a comment with #"
                raise CsvError(self.path, line, cause)
            cells = cells + [""] * (self._width - len(cells))
        return line, self._pick(cells)

    def _ends_within_a_number(self, line: int, cells: list[str], above: Sequence[Row]) -> bool:
        place, last = len(cells) - 1, cells[-1].strip()
        if self._ended or line < self.last_line or place not in self.header.places:
            return False
        if last.lower().endswith(("e", "e-", "e+")) and numbers.is_number(last + "0"):
            return True
        lengths = [len(row[place].strip()) for _, row in above if place < len(row)]
        return len(last) <= min(filter(None, lengths), default=0) - _DIGITS_LOST and bool(last)


def _notation(body: _Body, given: str | None) -> Notation:
    """Take the decimal mark from the first number that leaves no doubt about it."""
    if given:
        if given not in numbers.MARKS:
            raise CsvError(body.path, None, f"--decimal must be point or comma, not {given!r}")
        return Notation(numbers.MARKS[given])
    doubt: tuple[int, str] | None = None
    for line, cells in body.rows():
        if "." not in (joined := "".join(cells)) and "," not in joined:
            continue
        for cell in cells:
            marks = numbers.marks_shown(cell)
            if marks == ".," and body.header.delimiter == "," and "." in cell:
                marks = "."  # where commas part the cells, points do not group digits
            if len(marks) == 1:
                return Notation(marks, line)
            if marks and not doubt:
                doubt = line, cell
    if doubt:
        line, cell = doubt
        whole, fraction = cell.replace(",", "").replace(".", ""), cell.replace(",", ".")
        cause = f"{quoted(cell)} may be {whole.strip()} or {fraction.strip()}, and no other number"
        raise CsvError(body.path, line, f"{cause} tells; give --decimal point or --decimal comma")
    return Notation(".")


def _time_unit(
    body: _Body, options: CsvOptions, counts: NDArray[np.longdouble], line: int, sample_time: float
) -> int:
    """Return the nanoseconds in one count of the time."""
    fix = "give --time-unit s, ms, us or ns"
    if stated := options.time_unit or body.time_unit:
        if size := times.TIME_UNITS.get(stated.casefold()):
            return size
        if options.time_unit or not times.epoch_unit(float(counts[0])):
            cause = f"{quoted(stated)} is no known unit of time; {fix}"
            raise CsvError(body.path, body.header.line, cause)
    steps = np.abs(np.diff(counts)).astype(float)
    usual = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    size = times.epoch_unit(float(counts[0])) or _SECOND
    seconds = usual * size / _SECOND
    if seconds > _SLOWEST * sample_time or 0 < steps.sum() * size / _SECOND < sample_time / 2:
        raise CsvError(
            body.path,
            line,
            f"the times under {body.title(0)} have no unit and are {usual:g} apart, while the "
            f"sample time is {sample_time:g} s; {fix}",
        )
    return size
