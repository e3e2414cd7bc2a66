"""The `model` section of a problem file."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import suggest
from rmpc_ros.problem.model import AffineMatrix, Block, Model
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.values import Reader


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
    optional = ["time", "varying", "uncertainty", "disturbance", "delay", "latency", "state_age"]
    fields = entry.fields(["A", "B"], optional)
    time = fields["time"].choice("discrete", "continuous") if "time" in fields else "discrete"
    if time == "continuous" and "uncertainty" in fields:
        fields["uncertainty"].fail(
            "blocks of Δ act in discrete time; expected a continuous model to state its "
            "uncertainty as parameters with ranges"
        )
    A = reader.affine_matrix(fields["A"], n, n, "states × states")
    B = reader.affine_matrix(fields["B"], n, m, "states × inputs")
    Bw, bound = AffineMatrix(np.zeros((n, 0))), np.zeros((horizon, 0))
    if "disturbance" in fields:
        Bw, bound = _read_disturbance(fields["disturbance"], reader, n, horizon)
    none = np.zeros((0, n))
    model = Model(A.nominal, B.nominal, none.T, none, np.zeros((0, m)), (), Bw.nominal, bound, none)
    if "uncertainty" in fields:
        model = _with_uncertainty(model, fields["uncertainty"], reader)
    if "varying" in fields and time == "discrete":
        fields["varying"].fail("expected time: continuous; a discrete step has no inside")
    varying = _read_varying(fields["varying"], reader) if "varying" in fields else frozenset()
    return StatedPlant(model, A, B, Bw, time == "continuous", varying, entry)


def _read_varying(entry: Entry, reader: Reader) -> frozenset[str]:
    uncertain = [name for name, parameter in reader.parameters.items() if parameter.uncertain]
    items = entry.items(capacity.DIMENSION)
    for item in items:
        if item.text() not in uncertain:
            item.fail(f"expected an uncertain parameter; {suggest(item.text(), uncertain)}")
    return frozenset(item.text() for item in items)


def _read_disturbance(
    entry: Entry, reader: Reader, n: int, horizon: int
) -> tuple[AffineMatrix, Array]:
    fields = entry.fields(["Bw", "bound"])
    Bw = reader.affine_matrix(fields["Bw"], n, None, "states × disturbances")
    count = Bw.nominal.shape[1]
    bound = reader.schedule(fields["bound"], horizon, count, "one for each column of Bw")
    if (bound < 0).any():
        fields["bound"].fail(f"expected bounds on |w| of at least 0, found {bound.min():g}")
    return Bw, np.broadcast_to(bound, (horizon, count))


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
