"""The key `model.vertices`: any plant in the convex hull of some plants."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import quote
from rmpc_ros.problem.formulas import Expression, Operation
from rmpc_ros.problem.model import VERTEX, Hull, Parameter
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.forms.boxes import Box, box_about
from rmpc_ros.problem.reading.forms.mass import Trees, scratch_reader
from rmpc_ros.problem.reading.values import Reader

MOST_VERTICES = 1_024
MOST_ENTRIES = 200_000  # in all vertices together
MEANINGS = {"A": "states × states", "B": "states × inputs"}


def read_vertices(
    model: Mapping[str, Entry], reader: Reader, n: int, m: int
) -> tuple[dict[str, Trees], Hull | None]:
    """Return those of A and B that the vertices state, as formulas in the hull's coordinates.

    The reader gains a parameter for each coordinate, and one that numbers the vertices.
    """
    entry, widths = model["vertices"], {"A": n, "B": m}
    keys = [key for key in widths if key not in model]
    if not keys:
        entry.fail("expected either vertices, or A and B beside them, and not both")
    if VERTEX in {*reader.parameters, *reader.derived}:
        entry.fail(f"a simulation chooses among these by {VERTEX!r}; rename that parameter")

    def matrix(key: str, item: Entry) -> Array:
        found = scratch_reader(reader).affine_matrix(item, n, widths[key], MEANINGS[key])
        for name in found.slopes:
            item.fail(f"expected a vertex to be constant, found the uncertain {quote(name)}")
        return found.nominal

    columns = {"A": slice(n), "B": slice(n, None)}
    stated = _stated(entry, keys, model)
    counts = [len(each) for each in stated]
    if np.prod(counts) * n * sum(widths[key] for key in keys) > MOST_ENTRIES:
        entry.fail(f"expected at most {MOST_ENTRIES:,} entries in all vertices together")
    plants = np.zeros((*counts, n, n + m))
    for axis, items in enumerate(stated):  # with two lists, each A meets each B
        for number, item in enumerate(items):
            for key, cell in item.items():
                np.moveaxis(plants, axis, 0)[number, ..., columns[key]] = matrix(key, cell)
    plants = plants.reshape(-1, n, n + m)

    box = box_about(plants, capacity.DIMENSION)
    if box is None:
        entry.fail(f"their hull needs more than {capacity.DIMENSION} rows of Δ; expected fewer")
    names = tuple(f"hull[{j + 1}]" for j in range(len(box.slopes)))
    reader.parameters[VERTEX] = Parameter(VERTEX, 1.0, float(len(plants)))
    reader.parameters |= {name: Parameter(name, -1.0, 1.0) for name in names}
    trees = _formulas(box, names)
    matrices = {key: [row[columns[key]] for row in trees] for key in keys}
    return matrices, Hull(names, box.points) if names else None


def require_listed_vertex(document: Entry, hull: Hull | None, values: Mapping[str, float]) -> None:
    """Refuse `simulation.parameters` that are no plant of the hull."""
    if hull is None or not values:
        return
    for name, item in document.mapping()["simulation"].mapping()["parameters"].mapping().items():
        if name in hull.names:
            item.fail(f"this belongs to the box about model.vertices; expected {VERTEX!r}")
        if name == VERTEX and not 1 <= values[name] <= len(hull.vertices):
            item.fail(f"expected 1 to {len(hull.vertices)}, found {values[name]:g}")


def _stated(
    entry: Entry, keys: list[str], model: Mapping[str, Entry]
) -> list[list[dict[str, Entry]]]:
    """Return one list of vertices, or else one list for each matrix."""

    def fields(item: Entry) -> dict[str, Entry]:
        for key in MEANINGS.keys() & item.mapping().keys() & model.keys():
            item.mapping()[key].fail(f"model.{key} already states this for every vertex")
        return item.fields(keys)

    if isinstance(entry.value, dict):
        lists = [[{key: each} for each in item.items()] for key, item in fields(entry).items()]
    else:
        lists = [[fields(item) for item in entry.items(MOST_VERTICES)]]
    if not 1 <= (count := np.prod([len(each) for each in lists])) <= MOST_VERTICES:
        entry.fail(f"expected 1 to {MOST_VERTICES:,} vertices, found {count:,}")
    return lists


def _formulas(box: Box, names: tuple[str, ...]) -> Trees:
    def formula(i: int, j: int) -> Expression:
        tree: Expression = float(box.centre[i, j])
        for k in np.flatnonzero(box.slopes[:, i, j]):
            tree = Operation("+", (tree, Operation("*", (float(box.slopes[k, i, j]), names[k]))))
        return tree

    rows, columns = box.centre.shape
    return [[formula(i, j) for j in range(columns)] for i in range(rows)]
