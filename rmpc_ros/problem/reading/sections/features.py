"""The keys for an operating point, timing, rate, estimation error, soft limits and offset."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.definition import Features, SoftLimit
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.features import no_features
from rmpc_ros.problem.names import Names
from rmpc_ros.problem.reading.by_name import listed
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.sections.cost import read_weight
from rmpc_ros.problem.reading.sections.limits import StatedLimit
from rmpc_ros.problem.reading.sections.timing import read_timing
from rmpc_ros.problem.reading.values import Reader

FEATURE_KEYS = ("operating_point", "estimation_error", "offset_free")
_NESTED = {
    "model": ("delay", "latency", "state_age"),
    "constraints": ("rate", "soft"),
    "cost": ("rate",),
}


def read_operating_point(
    entry: Entry | None, reader: Reader, rows: Sequence[StatedLimit], names: Names
) -> tuple[Array, Array]:
    """(x̄, ū), each zero unless it is stated."""
    fields = entry.fields(optional=["state", "input"]) if entry else {}
    x, u = (
        reader.vector(listed(fields[key], own), len(own), f"one for each {key}")
        if key in fields
        else np.zeros(len(own))
        for key, own in (("state", names.states), ("input", names.inputs))
    )
    if entry:
        require_certain_limits(entry, rows, x, u)
    return x, u


def require_certain_limits(entry: Entry, rows: Sequence[StatedLimit], x: Array, u: Array) -> None:
    """Refuse an operating point at which the value of a limit depends on a parameter."""
    for row in rows:
        for term in (*row.C.slopes, *row.Du.slopes):
            if (row.C.slope(term) @ x + row.Du.slope(term) @ u).any():
                entry.fail(
                    f"the limit {quote(row.name)} has an uncertain value at this point, through "
                    f"{term}; expected uncertain coefficients only where the point is zero"
                )


def read_features(
    fields: dict[str, Entry],
    reader: Reader,
    rows: Sequence[StatedLimit],
    names: Names,
    point: tuple[Array, Array],
    *,
    sample_time: float,
    horizon: int,
    continuous: bool = True,
) -> Features | None:
    """Return the features that the file's top-level `fields` ask for, or None if there are none."""
    found = {key: fields[key] for key in FEATURE_KEYS if key in fields}
    for section, keys in _NESTED.items():
        inside = fields[section].mapping() if section in fields else {}
        for key in keys:
            if key in inside and inside[key].value is not None:
                found[f"{section}.{key}"] = inside[key]
    if not found:
        return None

    inputs, n, m = names.inputs, len(names.states), len(names.inputs)
    features = replace(no_features(n, m), state=point[0], input=point[1])
    if entry := found.get("model.delay"):
        features = replace(features, delay=_read_delay(entry, reader, horizon, m))
    if timing := read_timing(found, reader, sample_time, horizon, m, continuous):
        features = replace(features, timing=timing, delay=timing.delay)
    if entry := found.get("constraints.rate"):
        lower, upper = _read_rate(entry, reader, inputs)
        features = replace(features, rate_min=lower, rate_max=upper)
    if entry := found.get("cost.rate"):
        features = replace(features, rate_weight=read_weight(entry, reader, inputs, "input"))
    if entry := found.get("constraints.soft"):
        features = replace(features, soft=_read_soft(entry, reader, rows, inputs))
    if entry := found.get("estimation_error"):
        features = replace(features, error=_read_error(entry, reader, names.states))
    if entry := found.get("offset_free"):
        features = replace(features, offset_time=_read_offset_time(entry, reader, sample_time))
    return features


def _read_delay(entry: Entry, reader: Reader, horizon: int, inputs: int) -> int:
    steps = reader.number(entry)
    if steps < 0 or not steps.is_integer():
        entry.fail(
            f"expected a whole number of steps from 0, not seconds; found {steps:g}. "
            "For seconds, state model.latency"
        )
    if steps >= horizon:
        entry.fail(
            f"expected fewer steps than the horizon, {horizon}, found {steps:g}: "
            "no planned input would reach the plant"
        )
    if steps * inputs > capacity.DIMENSION:
        entry.fail(f"expected at most {capacity.DIMENSION} delayed values, over all inputs")
    return int(steps)


def _read_rate(entry: Entry, reader: Reader, inputs: tuple[str, ...]) -> tuple[Array, Array]:
    fields, sides = entry.fields(optional=["min", "max"]), []
    for key, blank in entry.mapping().items():
        if blank.value is None:
            blank.fail(f"expected a limit, found nothing; for no limit, leave {key} out")
    if not fields:
        entry.fail("expected min, max or both")
    for key, sign, where in (("min", -1, "below"), ("max", 1, "above")):
        side = np.full(len(inputs), sign * np.inf)
        if key in fields:
            side = reader.each(
                listed(fields[key], inputs, side), len(inputs), "one for each input", infinite=True
            )
        for i in np.flatnonzero(sign * side <= 0):
            fields[key].fail(
                f"expected a change per step {where} 0, so that {quote(inputs[i])} can be held; "
                f"found {side[i]:g}"
            )
        sides.append(side)
    return sides[0], sides[1]


def _read_soft(
    entry: Entry, reader: Reader, rows: Sequence[StatedLimit], inputs: tuple[str, ...]
) -> tuple[SoftLimit, ...]:
    staged = [row for row in rows if row.staged]  # these become the rows of `Problem.limits`
    names = [row.name for row in staged]
    eligible, soft = [name for name in names if name not in inputs], []
    for name, item in entry.mapping().items():
        if name in inputs:
            item.fail(
                "an input's own limits are always hard; expected a state, output or linear limit"
            )
        if name not in eligible:
            item.fail(
                f"expected a limited state or output, or a linear limit; {suggest(name, eligible)}"
            )
        weight, number = reader.number(item), names.index(name)
        if weight <= 0:
            item.fail(f"expected a weight above 0 on the squared excess, found {weight:g}")
        lower, upper = staged[number].lower[:-1], staged[number].upper[:-1]
        if not np.isfinite([lower, upper]).any():
            item.fail("expected a limit with a finite side before the last step")
        soft.append(SoftLimit(number, weight, lower, upper))
    return tuple(soft)


def _read_error(entry: Entry, reader: Reader, states: tuple[str, ...]) -> Array:
    error = reader.each(listed(entry, states), len(states), "one for each state")
    if (error < 0).any():
        entry.fail(f"expected bounds on the error of at least 0, found {error.min():g}")
    return error


def _read_offset_time(entry: Entry, reader: Reader, sample_time: float) -> float:
    if str(entry.value).lower() in ("true", "false", "yes", "no", "on", "off"):
        entry.fail("expected a time constant in seconds; to switch it off, leave the key out")
    seconds = reader.number(entry)
    if seconds < sample_time:
        entry.fail(
            f"expected a time constant of at least the sample time, {sample_time:g} s, "
            f"found {seconds:g}"
        )
    return seconds
