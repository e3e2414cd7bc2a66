"""The `cost` section of a problem file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.definition import Cost, Problem, Signal
from rmpc_ros.problem.model import Model
from rmpc_ros.problem.names import Names, names_of, with_rows
from rmpc_ros.problem.reading.by_name import is_by_name, listed, named_items, refuse_inputs, tabled
from rmpc_ros.problem.reading.entry import Entry, entry_from_python
from rmpc_ros.problem.reading.grid import read_grid
from rmpc_ros.problem.reading.sections.limits import require_channel
from rmpc_ros.problem.reading.values import Reader

_ROUNDING = 1e-9


def read_cost(entry: Entry, reader: Reader, model: Model, names: Names) -> Cost:
    fields = entry.fields(["Q", "R"], ["P", "rate", "signal", "final_signal"])
    n, m = model.B.shape
    unweighted = Cost(
        Q=np.zeros((n, n)),
        R=np.zeros((m, m)),
        P=np.zeros((n, n)),
        signal=_read_signal(fields.get("signal"), reader, model, names, final=False),
        final_signal=_read_signal(fields.get("final_signal"), reader, model, names, final=True),
        P_follows_Q=True,
    )
    return _reweighted(unweighted, fields, reader, names)


def with_weights(problem: Problem, Q: object = None, R: object = None, P: object = None) -> Problem:
    """Return a copy of a problem with other weights, which are checked as those of a file are.

    Args:
        problem: It is left as it is.
        Q, R, P: The weights on the state, the input and the last state (see `Cost`). Each is a
            matrix, its diagonal, one number for all of that, or a mapping by name, in which Q and P
            may name outputs and what is not named has no weight. None keeps the present one. P
            follows Q until one is given.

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
    given = {key: value for key, value in zip("QRP", (Q, R, P)) if value is not None}
    fields = {key: entry_from_python(value, key=f"cost.{key}") for key, value in given.items()}
    cost = _reweighted(problem.cost, fields, Reader(problem.parameters), names_of(problem))
    return replace(problem, cost=cost)


def weights_by_name(problem: Problem, key: str) -> dict[str, float]:
    """Return the weight "Q", "R" or "P" as a mapping. Raises ValueError if it has cross terms."""
    cost = problem.cost
    if key in cost.by_name:
        return dict(cost.by_name[key])
    W = getattr(cost, key)
    if (np.diag(W.diagonal()) != W).any():
        raise ValueError("the weight is not diagonal, so it can only be given as a whole")
    return dict(zip(problem.inputs if key == "R" else problem.states, W.diagonal().tolist()))


def _reweighted(cost: Cost, fields: dict[str, Entry], reader: Reader, names: Names) -> Cost:
    """Return a cost with those of the weights Q, R and P that are among the `fields`."""
    follows = cost.P_follows_Q and "P" not in fields
    entries = {key: fields[key] for key in "QRP" if key in fields}
    if follows and "Q" in entries:
        entries["P"] = entries["Q"]
    matrices = {"Q": cost.Q, "R": cost.R, "P": cost.P}
    by_name = {key: weights for key, weights in cost.by_name.items() if key not in entries}
    for key, entry in entries.items():
        if key == "R":
            matrices[key] = read_weight(entry, reader, names.inputs, "input")
        elif is_by_name(entry, names.measures):
            by_name[key] = _read_named_weights(entry, reader, names)
            matrices[key] = _weight_on_states(by_name[key], names, final=key == "P")
        else:
            matrices[key] = read_weight(entry, reader, names.states, "state")

    # The weight on an output that reads an input is no matrix on the states, but a signal.
    old, new = (_through_inputs(each.get("Q", {}), names) for each in (cost.by_name, by_name))
    signal = with_rows(cost.signal, new, in_place_of=len(old))
    Q, R, P = matrices.values()
    return Cost(Q, R, P, signal, cost.final_signal, follows, by_name)


def _read_named_weights(entry: Entry, reader: Reader, names: Names) -> dict[str, float]:
    refuse_inputs(entry, names)
    weights = {}
    for name, item in named_items(entry, names.measures).items():
        if objection := names.objection(name):
            item.fail(objection)
        weights[name] = reader.number(item)
        if weights[name] < 0:
            item.fail(f"expected a weight of at least 0, found {weights[name]:g}")
        if np.abs(names.rows([name])[0]).max() ** 2 > capacity.MAGNITUDE / (weights[name] or 1):
            item.fail(f"expected a weight on each state below {capacity.MAGNITUDE:g}")
    return {name: weights[name] for name in names.measures if name in weights}


def _weight_on_states(weights: Mapping[str, float], names: Names, final: bool) -> Array:
    """Step N has no input, so there an output counts with its input at the target."""
    C, Du = np.split(names.rows(list(weights))[0], [len(names.states)], axis=1)
    W = (C.T * np.where(final | ~Du.any(axis=1), list(weights.values()), 0.0)) @ C
    return (W + W.T) / 2  # type: ignore[no-any-return]


def _through_inputs(weights: Mapping[str, float], names: Names) -> Array:
    """Return the weighted outputs that read an input, as signals on (x, u)."""
    rows = names.rows(list(weights))[0] * np.sqrt(list(weights.values()))[:, None]
    return rows[rows[:, len(names.states) :].any(axis=1)]  # type: ignore[no-any-return]


def read_weight(entry: Entry, reader: Reader, names: Sequence[str], kind: str) -> Array:
    entry, size = listed(entry, names), len(names)
    if 1 in read_grid(entry).shape:
        W = np.diag(reader.each(entry, size, f"one for each {kind}; or {size} × {size}"))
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


def _read_signal(
    entry: Entry | None, reader: Reader, model: Model, names: Names, final: bool
) -> Signal:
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
        value = tabled(value, columns={"state": names.states, "input": names.inputs}.get(key))
        found[key] = reader.matrix(value, rows, matrix.shape[1], f"signals × {meaning}")
        rows = len(found[key])
        if rows > capacity.DIMENSION:
            value.fail(f"expected at most {capacity.DIMENSION} signals, found {rows}")
    return Signal(
        *(found.get(key, np.zeros((rows or 0, M.shape[1]))) for key, (M, _) in sources.items())
    )
