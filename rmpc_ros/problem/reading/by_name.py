"""Turns values that are given by name into the lists that they stand for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.names import Names
from rmpc_ros.problem.reading.entry import DECIMAL_COMMA, Entry
from rmpc_ros.problem.reading.grid import read_grid


def is_by_name(entry: Entry, names: Sequence[str]) -> bool:
    """Return whether an entry is a mapping, other than a link to a file that was not understood."""
    return isinstance(entry.value, dict) and ("file" not in entry.value or "file" in names)


def named_items(entry: Entry, names: Sequence[str]) -> dict[str, Entry]:
    """Return the items of a mapping whose keys must be among `names`."""
    items = entry.mapping()
    for name, item in items.items():
        if ":" in name and name not in names:
            item.fail("unknown name; put a space after the colon")
        if name.isdecimal() and name not in names:  # as in {a: 0,5}
            item.fail(f"unknown name; {DECIMAL_COMMA}")
        if name not in names:
            item.fail(f"unknown name; {suggest(name, names)}")
        if item.value is None:
            item.fail("expected a value, found nothing; for none, leave the name out")
    return items


def refuse_inputs(entry: Entry, names: Names) -> None:
    """Say so if a mapping over the states and outputs names an input."""
    for name, item in entry.mapping().items() if isinstance(entry.value, dict) else ():
        if name in names.inputs:
            item.fail(names.objection(name))


def by_step(entry: Entry, names: Sequence[str], steps: int) -> dict[str, Entry] | None:
    """Return each name's value or list of values, or None if the entry is not by name.

    It may be one mapping, or a list with a mapping of the same names for each of the `steps`.
    """
    if is_by_name(entry, names):
        return named_items(entry, names)
    rows = entry.items() if isinstance(entry.value, list) else []
    if not any(is_by_name(row, names) for row in rows):
        return None
    if len(rows) != steps:
        entry.fail(
            f"expected one mapping, or {steps} for steps 0 to {steps - 1}, found {entry.describe()}"
        )
    first, *_ = found = [named_items(row, names) for row in rows]
    for row, items in zip(rows, found):
        if items.keys() != first.keys():
            row.fail(f"expected the names of the first step: {', '.join(first) or 'none'}")
    return {
        name: replace(item, value=[items[name] for items in found], by_name=True)
        for name, item in first.items()
    }


def listed(entry: Entry, names: Sequence[str], default: float | Array = 0.0) -> Entry:
    """Return a mapping as a list in the order of `names`, and anything else as it is.

    What is not named gets the `default`. Where that is NaN, it must be named.
    """
    if not is_by_name(entry, names):
        return entry
    items = named_items(entry, names)
    for name, value in zip(names, np.broadcast_to(default, len(names))):
        if name not in items:
            if np.isnan(value):
                entry.fail(f"expected a value for {quote(name)} too")
            items[name] = replace(entry, value=float(value))
    return replace(entry, value=[items[name] for name in names], by_name=True)


def tabled(
    entry: Entry, rows: Sequence[str] | None = None, columns: Sequence[str] | None = None
) -> Entry:
    """Return a matrix as lists, if its `rows` or `columns` are by name. The rest are zeros."""
    if rows is not None and is_by_name(entry, rows):
        given = {name: _row(item, columns) for name, item in named_items(entry, rows).items()}
        widths = [read_grid(row).shape[1] for row in given.values()]
        zero = replace(entry, value=0.0)
        zeros = replace(entry, value=[zero] * max(widths, default=len(columns or "1")))
        return replace(entry, value=[given.get(name, zeros) for name in rows], by_name=True)
    if columns is None:
        return entry
    if isinstance(entry.value, list):
        items = [listed(item, columns) for item in entry.items()]
        return replace(entry, value=items) if any(item.by_name for item in items) else entry
    return entry if rows is not None else listed(entry, columns)


def _row(entry: Entry, columns: Sequence[str] | None) -> Entry:
    entry = entry if columns is None else listed(entry, columns)
    is_matlab = isinstance(entry.value, str) and entry.value.lstrip().startswith("[")
    if isinstance(entry.value, list) or is_matlab:
        return entry
    return replace(entry, value=[entry], by_name=True)


def model_as_lists(entry: Entry, states: Sequence[str], inputs: Sequence[str]) -> Entry:
    """Return a `model` section with each of its matrices as lists."""
    axes = {
        **dict.fromkeys(("A", "M"), (states, states)),
        "B": (states, inputs),
        **dict.fromkeys(("Bw", "Bp"), (states, None)),
        **dict.fromkeys(("Cq", "Cq_final"), (None, states)),
        "Dqu": (None, inputs),
    }

    def converted(key: str, item: Entry) -> Entry:
        if key in axes:
            return tabled(item, *axes[key])
        if key == "vertices" and isinstance(item.value, list):
            return replace(item, value=[model_as_lists(v, states, inputs) for v in item.items()])
        return (
            model_as_lists(item, states, inputs) if key in ("disturbance", "uncertainty") else item
        )

    if not isinstance(entry.value, dict):
        return entry
    return replace(entry, value={key: converted(key, v) for key, v in entry.mapping().items()})
