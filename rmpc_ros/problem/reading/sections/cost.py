"""The `cost` section of a problem file."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.definition import Cost, Problem, Signal
from rmpc_ros.problem.model import Model
from rmpc_ros.problem.reading.entry import Entry, entry_from_python
from rmpc_ros.problem.reading.grid import read_grid
from rmpc_ros.problem.reading.sections.limits import require_channel
from rmpc_ros.problem.reading.values import Reader

_ROUNDING = 1e-9


def read_cost(entry: Entry, reader: Reader, model: Model) -> Cost:
    fields = entry.fields(["Q", "R"], ["P", "rate", "signal", "final_signal"])
    n, m = model.B.shape
    Q = read_weight(fields["Q"], reader, n, "state")
    return Cost(
        Q=Q,
        R=read_weight(fields["R"], reader, m, "input"),
        P=read_weight(fields["P"], reader, n, "state") if "P" in fields else Q,
        signal=_read_signal(fields.get("signal"), reader, model, final=False),
        final_signal=_read_signal(fields.get("final_signal"), reader, model, final=True),
        P_follows_Q="P" not in fields,
    )


def with_weights(problem: Problem, Q: object = None, R: object = None, P: object = None) -> Problem:
    """Return a copy of a problem with other weights, which are checked as those of a file are.

    Args:
        problem: It is left as it is.
        Q, R, P: The weights on the state, the input and the last state (see `Cost`). Each is a
            matrix or its diagonal, and None keeps the present one. P follows Q until one is given.

    Returns:
        The new problem. A table that was built for the old one still matches it.

    Raises:
        ProblemError: A weight has the wrong size, or is not symmetric and positive semidefinite.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> from rmpc_ros.problem import with_weights
        >>> gentle = with_weights(load_problem(example_path("mass_spring")), R=100)
        >>> gentle.cost.R.tolist()
        [[100.0]]
    """
    reader, cost = Reader(problem.parameters), problem.cost

    def weight(key: str, value: object, current: Array, kind: str) -> Array:
        if value is None:
            return current
        return read_weight(entry_from_python(value, key=f"cost.{key}"), reader, len(current), kind)

    new_Q = weight("Q", Q, cost.Q, "state")
    cost = replace(
        cost,
        Q=new_Q,
        R=weight("R", R, cost.R, "input"),
        P=weight("P", P, new_Q if cost.P_follows_Q else cost.P, "state"),
        P_follows_Q=cost.P_follows_Q and P is None,
    )
    return replace(problem, cost=cost)


def read_weight(entry: Entry, reader: Reader, size: int, kind: str) -> Array:
    if 1 in read_grid(entry).shape:
        W = np.diag(reader.vector(entry, size, f"one for each {kind}; or {size} × {size}"))
    else:
        W = reader.matrix(entry, size, size, f"{kind}s × {kind}s; or the diagonal")
    # Judge it with a unit diagonal, so that a large weight cannot hide a fault in a small one.
    scale = np.sqrt(np.abs(np.diag(W)))
    scale[scale == 0] = scale.max() or 1.0
    with np.errstate(over="ignore"):
        unit = np.clip(W / scale / scale[:, None], -capacity.MAGNITUDE, capacity.MAGNITUDE)
    for i, j in np.argwhere(np.abs(unit - unit.T) > 1e-6)[:1]:
        entry.fail(
            f"expected a symmetric weight, found {W[i, j]:.10g} in row {i + 1}, column {j + 1} "
            f"and {W[j, i]:.10g} opposite"
        )
    W = (W + W.T) / 2
    if np.linalg.eigvalsh((unit + unit.T) / 2)[0] < -_ROUNDING:
        entry.fail(
            "the weight is indefinite or negative: expected positive semidefinite, found the "
            f"eigenvalue {np.linalg.eigvalsh(W)[0]:.3g}"
        )
    return W


def _read_signal(entry: Entry | None, reader: Reader, model: Model, final: bool) -> Signal:
    sources = {
        "state": (model.A, "states"),
        "input": (model.B, "inputs"),
        "uncertainty": (model.Bp, "columns of Bp"),
        "disturbance": (model.Bw, "columns of Bw"),
    }
    keys = ["state", "uncertainty"] if final else list(sources)
    fields = entry.fields(optional=keys) if entry else {}
    found: dict[str, Array] = {}
    rows = None
    for key, value in fields.items():
        if key in ("uncertainty", "disturbance"):
            require_channel(fields, key, model)
        matrix, meaning = sources[key]
        found[key] = reader.matrix(value, rows, matrix.shape[1], f"signals × {meaning}")
        rows = len(found[key])
        if rows > capacity.DIMENSION:
            value.fail(f"expected at most {capacity.DIMENSION} signals, found {rows}")
    return Signal(
        *(found.get(key, np.zeros((rows or 0, M.shape[1]))) for key, (M, _) in sources.items())
    )
