"""From cells to times: counts of some unit, times of day, or dates with a time."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.recordings.csv_files.numbers import CellError, bare, is_missing

_SPELLINGS = {
    1: "ns nsec nanos nanosec nanosecond nanoseconds",
    10**3: "us μs usec μsec micros microsecond microseconds",
    10**6: "ms msec millis millisecond milliseconds",
    10**9: "s sec secs second seconds",
    60 * 10**9: "min minute minutes",
    3600 * 10**9: "h hr hour hours",
}
TIME_UNITS = {word: size for size, words in _SPELLINGS.items() for word in words.split()}  # in ns

_CLOCK = re.compile(
    r"(?:(?P<date>.+?)(?:t|,?\s+|_))??(?:(?P<hour>\d\d?):)?(?P<minute>[0-5]?\d):(?P<second>[0-5]\d)"
    r"(?:[.,](?P<fraction>\d+))?\s*(?P<half>[ap]m)?\s*(?:z|utc|gmt)?"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_EPOCH, _DAY = datetime.date(1970, 1, 1), 86_400
_LONGEST = 60  # characters
_YEARS_2001_TO_2100 = (1e18, 4.1e18)  # in nanoseconds since 1970


def is_clock_time(cell: str) -> bool:
    return len(cell) <= _LONGEST and bool(_CLOCK.fullmatch(bare(cell)))


def epoch_unit(stamp: float) -> int | None:
    """Return the nanoseconds in a unit, if only one makes this stamp a date of our century."""
    low, high = _YEARS_2001_TO_2100
    return next((size for size in (1, 10**3, 10**6, 10**9) if low <= stamp * size <= high), None)


class Clock:
    """Reads times such as 14:03:07.25, with or without a date, as seconds since the first."""

    def __init__(self) -> None:
        self.origin: int | None = None  # the first, in nanoseconds
        self._days: dict[str | None, int] = {}

    def column(self, cells: Sequence[str]) -> Array:
        """Return the seconds, with NaN for an empty cell. Raises CellError."""
        seconds = np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            found = len(cell) <= _LONGEST and (
                _CLOCK.fullmatch(cell.lower()) or _CLOCK.fullmatch(bare(cell))
            )
            try:
                if found:
                    stamp = self._nanoseconds(found)
                    self.origin = stamp if self.origin is None else self.origin
                    seconds[index] = (stamp - self.origin) / 1e9
                elif not is_missing(cell):
                    raise ValueError("is not a time like those above it")
            except ValueError as error:
                raise CellError(index, str(error)) from None
        return seconds

    def _nanoseconds(self, found: re.Match[str]) -> int:
        date, hour, minute, second, fraction, half, sign, hours, minutes = found.groups()
        if hour is None and (fraction is None or date):
            raise ValueError("may be hours and minutes, or minutes and seconds; write hh:mm:ss")
        hour = int(hour or 0)
        if half:
            hour = hour % 12 + 12 * (half == "pm")
        if date not in self._days:
            self._days[date] = self._day(date)
        whole = _DAY * self._days[date] + 3600 * hour + 60 * int(minute) + int(second)
        if sign:
            whole -= int(sign + "1") * (3600 * int(hours) + 60 * int(minutes or 0))
        return whole * 10**9 + int((fraction or "")[:9].ljust(9, "0"))

    def _day(self, date: str | None) -> int:
        """Count the days since 1970. A date in any other order is only of use while it lasts."""
        found = _YEAR_FIRST.fullmatch(date or "")
        if self._days and not (found and all(self._days.values())):
            raise ValueError(
                "is on another date, and day and month could be either way round; "
                "write dates as 2024-01-31"
            )
        try:
            return (datetime.date(*map(int, found.groups())) - _EPOCH).days if found else 0
        except ValueError:
            raise ValueError("is on a date that does not exist") from None
