"""The `model` section of a problem file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import suggest
from rmpc_ros.problem.model import VERTEX, AffineMatrix, Block, Model
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.forms.disturbance import (
    disturbance_fields,
    held_equivalent,
    is_on_the_samples,
    read_bound,
)
from rmpc_ros.problem.reading.forms.mass import MassMatrix, Trees, matrix_trees
from rmpc_ros.problem.reading.forms.transfer import read_transfer
from rmpc_ros.problem.reading.forms.vertices import read_vertices
from rmpc_ros.problem.reading.values import Reader

_KEYS = (
    *("A", "B", "M", "vertices", "transfer", "dynamics", "where"),
    *("time", "varying", "uncertainty", "disturbance", "delay", "latency", "state_age"),
    *("constant", "measured"),
)


@dataclass(frozen=True, eq=False)
class StatedPlant:
    """The plant before its uncertain parameters become blocks of Δ."""

    model: Model  # nominal A and B, and only the blocks of `model.uncertainty`
    A: AffineMatrix
    B: AffineMatrix
    Bw: AffineMatrix
    continuous: bool
    varying: frozenset[str]  # the parameters that may change within a sample
    entry: Entry

    def stacked(self) -> AffineMatrix:
        """[A B Bw]."""
        return AffineMatrix.block([[self.A, self.B, self.Bw]])


def read_plant(entry: Entry, reader: Reader, n: int, m: int, horizon: int) -> StatedPlant:
    fields = entry.fields(optional=_KEYS)
    time = fields["time"].choice("discrete", "continuous") if "time" in fields else "discrete"
    if time == "continuous" and "uncertainty" in fields:
        fields["uncertainty"].fail(
            "blocks of Δ act in discrete time; expected a continuous model to state its "
            "uncertainty as parameters with ranges"
        )

    # A and B are stated, or worked out from another form.
    stated: dict[str, Entry | Trees] = {key: fields[key] for key in "AB" if key in fields}
    hull = None
    if "transfer" in fields:
        for key in fields.keys() & {"A", "B", "M", "vertices"}:
            fields[key].fail("expected either this key or model.transfer, and not both")
        realisation = read_transfer(fields["transfer"], reader, m, time == "continuous")
        stated = {"A": realisation.A, "B": realisation.B}
    elif "vertices" in fields:
        from_vertices, hull = read_vertices(fields, reader, n, m)
        stated |= from_vertices
    for key in (key for key in "AB" if key not in stated):
        entry.fail(f"the key {key!r} is missing")

    pushes = disturbance_fields(fields)
    on_the_samples = is_on_the_samples(pushes, time == "continuous")
    if pushes and not on_the_samples:
        stated["Bw"] = pushes.get("Bw") or [[float(i == j) for j in range(n)] for i in range(n)]
    mass = MassMatrix(fields["M"], reader, n) if "M" in fields else None
    A, B, Bw = _read_matrices(stated, mass, reader, (n, m), fields.get("transfer", entry))
    if on_the_samples:
        Bw = held_equivalent(pushes, reader, A)

    bound, ball = read_bound(pushes, reader, horizon, Bw.nominal.shape[1])
    none = np.zeros((0, n))
    model = Model(
        A.nominal,
        B.nominal,
        none.T,
        none,
        np.zeros((0, m)),
        (),
        Bw.nominal,
        bound,
        none,
        ball,
        hull,
    )
    if "uncertainty" in fields:
        model = _with_uncertainty(model, fields["uncertainty"], reader)
        if mass is not None and mass.uncertain:
            fields["M"].fail("expected a constant matrix, since model.uncertainty acts through it")
        if mass is not None:
            model = replace(model, Bp=mass.solved_numbers(model.Bp))
    if "varying" in fields and time == "discrete":
        fields["varying"].fail("expected time: continuous; a discrete step has no inside")
    varying = _read_varying(fields["varying"], reader) if "varying" in fields else frozenset()
    if hull is not None and VERTEX in varying:
        varying |= set(hull.names)
    return StatedPlant(model, A, B, Bw, time == "continuous", varying, entry)


def _read_matrices(
    stated: Mapping[str, Entry | Trees],
    mass: MassMatrix | None,
    reader: Reader,
    size: tuple[int, int],
    origin: Entry,
) -> list[AffineMatrix]:
    """Return A, B and Bw, solved for ẋ or x⁺. An error in a worked-out one names `origin`."""
    n, m = size
    columns = {"A": (n, "states"), "B": (m, "inputs"), "Bw": (None, "disturbances")}
    matrices = {"Bw": AffineMatrix(np.zeros((n, 0)))}
    trees: dict[str, Trees] = {}
    for key in (key for key in columns if key in stated):
        given, shape = stated[key], (n, columns[key][0], f"states × {columns[key][1]}")
        if mass is not None and mass.uncertain:
            trees[key] = matrix_trees(given, reader, *shape) if isinstance(given, Entry) else given
            continue
        if isinstance(given, Entry):
            matrix = reader.affine_matrix(given, *shape)
        else:
            matrix = reader.affine_trees(given, origin)
        matrices[key] = matrix if mass is None else mass.solved_affine(matrix)
    if mass is not None and trees:
        matrices |= zip(trees, mass.solved_trees(list(trees.values())))
    return [matrices[key] for key in columns]


def _read_varying(entry: Entry, reader: Reader) -> frozenset[str]:
    uncertain = [name for name, parameter in reader.parameters.items() if parameter.uncertain]
    items = entry.items(capacity.DIMENSION)
    for item in items:
        if item.text() not in uncertain:
            item.fail(f"expected an uncertain parameter; {suggest(item.text(), uncertain)}")
    return frozenset(item.text() for item in items)


def _with_uncertainty(model: Model, entry: Entry, reader: Reader) -> Model:
    fields = entry.fields(["Bp", "blocks"], ["Cq", "Dqu", "Cq_final"])
    if not fields.keys() & {"Cq", "Dqu", "Cq_final"}:
        entry.fail("expected Cq, Dqu or Cq_final; without them Δ acts on nothing")
    blocks = _read_blocks(fields["blocks"], reader)
    n, m = model.B.shape
    n_p, n_q = sum(b.rows for b in blocks), sum(b.columns for b in blocks)
    if max(n_p, n_q) > capacity.DIMENSION:
        fields["blocks"].fail(
            f"expected at most {capacity.DIMENSION} rows and columns in all, found {n_p} × {n_q}"
        )

    def into_q(key: str, columns: str, default: Array) -> Array:
        if key not in fields:
            return default
        return reader.matrix(fields[key], n_q, default.shape[1], f"columns of Δ × {columns}")

    Cq = into_q("Cq", "states", np.zeros((n_q, n)))
    return replace(
        model,
        Bp=reader.matrix(fields["Bp"], n, n_p, "states × rows of Δ"),
        Cq=Cq,
        Dqu=into_q("Dqu", "inputs", np.zeros((n_q, m))),
        Cq_final=into_q("Cq_final", "states", Cq),
        blocks=blocks,
    )


def _read_blocks(entry: Entry, reader: Reader) -> tuple[Block, ...]:
    blocks = []
    taken = set(reader.parameters)
    for number, item in enumerate(entry.items(capacity.DIMENSION), 1):
        fields = item.fields(optional=["scalar", "full", "name"])
        name = fields.get("name", replace(item, value=f"delta_{number}")).new_name(taken)
        if ("scalar" in fields) == ("full" in fields):
            item.fail("expected either {scalar: size} or {full: [rows, columns]}")
        if "scalar" in fields:
            size = reader.integer(fields["scalar"], capacity.DIMENSION)
            blocks.append(Block("scalar", size, size, name))
        else:
            rows, columns = (
                reader.integer(replace(fields["full"], value=float(value)), capacity.DIMENSION)
                for value in reader.vector(fields["full"], 2, "[rows, columns]")
            )
            blocks.append(Block("full", rows, columns, name))
    if not blocks:
        entry.fail("expected at least one block")
    return tuple(blocks)
