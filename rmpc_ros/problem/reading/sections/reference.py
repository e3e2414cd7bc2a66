"""The `reference` of a problem file, as it is stated. Reading it needs no model."""

from __future__ import annotations

from rmpc_ros.arrays import Array
from rmpc_ros.problem.names import NamedReference, Names
from rmpc_ros.problem.reading.by_name import by_step, refuse_inputs
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.values import Reader


def read_reference(entry: Entry, reader: Reader, names: Names, horizon: int) -> NamedReference:
    """Return the rows on the absolute (x, u), and their levels. A list names every state."""
    named = read_named_reference(entry, reader, names, horizon)
    if named is None:
        states = reader.schedule(
            entry, horizon + 1, len(names.states), "one for each state", one_for_all=False
        )
        named = dict(zip(names.states, states.T))
    return names.reference(named)


def read_named_reference(
    entry: Entry, reader: Reader, names: Names, horizon: int
) -> dict[str, float | Array] | None:
    """Return each name's value, or its values along the horizon. For a list, return None."""
    refuse_inputs(entry, names)
    items = by_step(entry, names.measures, horizon + 1)
    if items is None:
        return None
    for name, item in items.items():
        if objection := names.objection(name):
            item.fail(objection)
    values = {
        name: reader.schedule(item, horizon + 1, 1, "the reference")[:, 0]
        for name, item in items.items()
    }
    return {name: float(each[0]) if len(each) == 1 else each for name, each in values.items()}
