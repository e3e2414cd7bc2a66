"""The `table` section of a problem file."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.definition import TableSpec
from rmpc_ros.problem.errors import quote
from rmpc_ros.problem.reading.by_name import listed
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.sections.limits import StatedLimit
from rmpc_ros.problem.reading.values import Reader


def read_table(
    entry: Entry, reader: Reader, states: tuple[str, ...], limits: Sequence[StatedLimit]
) -> TableSpec:
    fields = entry.fields(optional=["region", "edges", "axes"])
    if ("region" in fields) == ("edges" in fields):
        entry.fail("expected either region or edges")
    axes, names = np.eye(len(states)), states
    if "axes" in fields:
        axes, names = _read_axes(fields["axes"], reader, states)
    if "region" in fields:
        region = _read_region(fields["region"], reader, names, () if "axes" in fields else limits)
        return TableSpec(axes, names, region, True)
    return TableSpec(axes, names, _read_edges(fields["edges"], reader, names), False)


def _read_axes(
    entry: Entry, reader: Reader, states: tuple[str, ...]
) -> tuple[Array, tuple[str, ...]]:
    rows, n = entry.mapping(), len(states)
    if len(rows) != n:
        entry.fail(f"expected {n} axes (as many as states), found {len(rows)}")
    axes = np.array(
        [reader.vector(listed(row, states), n, "one for each state") for row in rows.values()]
    )
    # Independence does not depend on the units of the states or of the axes.
    scaled = axes
    for direction in (0, 1):
        size = np.abs(scaled).max(axis=direction, keepdims=True)
        scaled = scaled / np.where(size > 0, size, 1.0)
    rank = np.linalg.matrix_rank(scaled, tol=1e-9)
    if rank < n:
        entry.fail(f"expected independent axes, found that they span only {rank} of {n} directions")
    return axes, tuple(replace(row, value=name).text() for name, row in rows.items())


def _read_region(
    entry: Entry, reader: Reader, names: tuple[str, ...], limits: Sequence[StatedLimit]
) -> tuple[Array, ...]:
    """An axis that is not named runs to its limit, and must be named if it has none."""
    fields = entry.fields(["min", "max"])
    sides = {limit.name: (limit.lower[0], limit.upper[0]) for limit in limits}
    ends = np.array([sides.get(name, (np.nan, np.nan)) for name in names]).T
    lower, upper = (
        reader.each(listed(fields[key], names, end), len(names), "one for each axis")
        for key, end in zip(("min", "max"), np.where(np.isfinite(ends), ends, np.nan))
    )
    for name, low, high in zip(names, lower, upper, strict=True):
        if low >= high:
            entry.fail(
                f"crossed limits for {quote(name)}: expected min below max, "
                f"found min {low:g} and max {high:g}"
            )
    return tuple(np.column_stack([lower, upper]))


def _read_edges(entry: Entry, reader: Reader, names: tuple[str, ...]) -> tuple[Array, ...]:
    fields = entry.fields(names)
    edges = tuple(reader.sequence(fields[name]) for name in names)
    for name, values in zip(names, edges, strict=True):
        if len(values) < 2 or (np.diff(values) <= 0).any():
            fields[name].fail("expected two or more edges, each above the one before")
    if math.prod(len(values) - 1 for values in edges) > capacity.CELLS:
        entry.fail(f"expected edges that make at most {capacity.CELLS:,} cells")
    return edges
