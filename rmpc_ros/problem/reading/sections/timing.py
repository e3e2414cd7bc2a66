"""The keys `model.latency` and `model.state_age`."""

from __future__ import annotations

from collections.abc import Mapping

from rmpc_ros.problem import capacity
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.values import Reader
from rmpc_ros.problem.timing import Timing

_NO_INSIDE = "a discrete model says nothing of the plant within a sample"


def read_timing(
    found: Mapping[str, Entry],
    reader: Reader,
    sample_time: float,
    horizon: int,
    inputs: int,
    continuous: bool,
) -> Timing | None:
    """Return the timing that the `found` keys state, or None if there is no latency among them."""
    latency, age = found.get("model.latency"), found.get("model.state_age")
    if latency is None:
        if age is not None:
            age.fail("expected model.latency beside it, such as [0, 0.01]")
        return None
    if "model.delay" in found:
        latency.fail("expected either latency, in seconds, or delay, in steps, and not both")

    low, high = _read_range(latency, reader)
    timing = Timing(
        sample_time, low, high, None if age is None else _read_age(age, reader, sample_time)
    )
    if high >= horizon * sample_time or timing.delay >= horizon:
        latency.fail(
            f"expected seconds, and at most {(horizon - 1) * sample_time:g} under a horizon of "
            f"{horizon}, found {high:g}: no planned input would act for a whole step"
        )
    if timing.memory * inputs > capacity.DIMENSION:
        latency.fail(f"expected at most {capacity.DIMENSION} delayed values, over all inputs")
    if not continuous and age is not None and timing.oldest:
        age.fail(f"{_NO_INSIDE}, so it cannot carry a state to a tick; expected time: continuous")
    if not continuous and not timing.is_whole:
        latency.fail(
            f"{_NO_INSIDE}, so its latency must be one whole number of sample times, found "
            f"{low:g} to {high:g} s; expected time: continuous, with A and B of dx/dt"
        )
    return timing


def _read_range(entry: Entry, reader: Reader) -> tuple[float, float]:
    low, high = reader.vector(entry, 2, "[low, high] in seconds")
    if not 0 <= low <= high:
        entry.fail(f"expected [low, high] with 0 <= low <= high, found [{low:g}, {high:g}]")
    return float(low), float(high)


def _read_age(entry: Entry, reader: Reader, sample_time: float) -> float:
    seconds, most = reader.number(entry), capacity.STATE_AGE * sample_time
    if not 0 <= seconds <= most:
        entry.fail(
            f"expected seconds from 0 to {most:g}, which is {capacity.STATE_AGE} sample times, "
            f"found {seconds:g}"
        )
    return seconds
