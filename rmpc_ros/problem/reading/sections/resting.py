"""Which equilibria of `model.dynamics` a file means: its operating point, and where it starts."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.names import Names
from rmpc_ros.problem.nonlinear.rest import NEAR, RestFinder, Wish
from rmpc_ros.problem.reading.by_name import is_by_name, listed
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.sections.reference import read_reference
from rmpc_ros.problem.reading.values import Reader


def read_rest(
    fields: Mapping[str, Entry], reader: Reader, names: Names, finder: RestFinder, horizon: int
) -> tuple[list[Array], Array]:
    """Return the candidates for the operating point, and the equilibrium nearest to the start.

    Each is a point (x, u). The file's reference comes first, if it may be one.
    """
    n, m = len(names.states), len(names.inputs)
    on_states, on_inputs = np.split(np.eye(n + m), [n])
    nothing = Wish(np.zeros((0, n + m)), np.zeros(0))

    def found(wish: Wish) -> Array:
        point = finder.nearest(wish)
        if point is None:
            fields["model"].mapping()["dynamics"].fail(
                "no equilibrium was found within the limits, with each parameter in the middle of "
                "its range; check the formulas, model.time and the limits of the inputs, or give "
                "an operating_point near one"
            )
        return point

    if entry := fields.get("operating_point"):
        stated = entry.fields(optional=["state", "input"])
        parts = [
            _stated(stated[key], reader, own, rows, key)
            for key, own, rows in (
                ("state", names.states, on_states),
                ("input", names.inputs, on_inputs),
            )
            if key in stated
        ]
        rows, values = zip(*((part.rows, part.values) for part in (nothing, *parts)))
        wish = Wish(np.vstack(rows), np.concatenate(values))
        point = start = found(wish)
        candidates = [point]
        if finder.miss(point, wish) > 10 * NEAR:
            nearest = ", ".join(
                f"{k} = {v:.6g}" for k, v in zip(names.states + names.inputs, point)
            )
            entry.fail(f"it is no equilibrium within the limits; the nearest one has {nearest}")
    else:
        candidates = [start := found(nothing)]
        if entry := fields.get("reference"):
            reference = read_reference(entry, reader, names, horizon)
            candidates.insert(0, found(Wish(reference.rows, reference.levels[-1])))

    entry = fields["simulation"].mapping().get("initial_state") if "simulation" in fields else None
    if entry and entry.value is not None:
        start = found(_stated(entry, reader, names.states, on_states, "state"))
    return candidates, start


def _stated(entry: Entry, reader: Reader, names: tuple[str, ...], rows: Array, kind: str) -> Wish:
    """Return the wish for a list of values, or for those that a mapping names."""
    values = reader.vector(listed(entry, names), len(names), f"one for each {kind}")
    given = [name in entry.mapping() if is_by_name(entry, names) else True for name in names]
    return Wish(rows[given], values[given])
