"""Takes the plant from a python-control or SciPy system, without importing either."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from rmpc_ros.problem.errors import ProblemError, quote
from rmpc_ros.problem.reading.parser import NAME


def expand_system(mapping: Mapping[str, object]) -> dict[str, object]:
    """Replace `model: system` or `model: {system: system, …}` by the keys that it stands for."""
    given = mapping.get("model")
    if isinstance(given, Mapping) and "system" in given:
        model, key = dict(given), "model.system"
    elif isinstance(given, Mapping) and hasattr(given.get("transfer"), "dt"):
        model, key = dict(given), "model.transfer"
        model["system"] = model.pop("transfer")
    elif hasattr(given, "dt"):
        model, key = {"system": given}, "model"
    else:
        return dict(mapping)
    system: Any = model.pop("system")
    has_states = all(hasattr(system, name) for name in ("A", "B", "dt"))
    if not has_states and hasattr(system, "to_tf"):  # SciPy's zeros, poles and gain
        system = system.to_tf()
    if not has_states and not all(hasattr(system, name) for name in ("num", "den", "dt")):
        cause = f"expected a StateSpace or a TransferFunction, found {type(system).__name__}"
        raise ProblemError(cause, key=key)
    for name in model.keys() & {"A", "B", "transfer", "vertices"}:
        raise ProblemError("expected either this key or a system, not both", key=f"model.{name}")

    # No sample time means continuous to SciPy, and "either" to python-control.
    if system.dt is None and hasattr(system, "isctime"):
        if "time" not in model:
            raise ProblemError("the system has dt=None; expected model.time to decide", key=key)
    else:
        time = "discrete" if system.dt else "continuous"
        if str(model.setdefault("time", time)).lower() != time:
            cause = f"expected {time}, as the system is, found {quote(model['time'])}"
            raise ProblemError(cause, key="model.time")

    defaults: dict[str, object] = {}
    if system.dt and system.dt is not True:
        stated = mapping.get("sample_time", system.dt)
        if not (isinstance(stated, Real) and math.isclose(stated, system.dt, rel_tol=1e-9)):
            cause = f"expected {system.dt:g}, the system's own, found {quote(stated)}"
            raise ProblemError(cause, key="sample_time")
        defaults["sample_time"] = system.dt
    if not has_states:
        inputs, paths = _paths(system, mapping.get("inputs"))
        return {**defaults, "inputs": inputs, **mapping, "model": {**model, "transfer": paths}}
    for name, letter, count in (("state", "x", len(system.A)), ("input", "u", system.B.shape[1])):
        numbered = [f"{letter}{i + 1}" for i in range(count)]
        defaults[f"{name}s"] = getattr(system, f"{name}_labels", numbered)
    return {**defaults, **mapping, "model": {**model, "A": system.A, "B": system.B}}


def _paths(system: Any, stated_inputs: Any) -> tuple[list[str], list[dict[str, object]]]:
    """Return the inputs' names, and a transfer function as `model.transfer` lists it."""
    if hasattr(system, "input_labels"):  # python-control
        above, below = system.num, system.den
    else:  # SciPy's has one input and one denominator
        above = [[row] for row in np.atleast_2d(system.num)]
        below = [[system.den]] * len(above)
    inputs = _labels(getattr(system, "input_labels", ()), "u", len(above[0]))
    outputs = _labels(getattr(system, "output_labels", ()), "y", len(above))
    if isinstance(stated_inputs, Sequence | np.ndarray) and not isinstance(stated_inputs, str):
        if len(stated_inputs) != len(inputs):
            cause = f"expected {len(inputs)} names, as the system has, found {len(stated_inputs)}"
            raise ProblemError(cause, key="inputs")
        inputs = list(stated_inputs)
    return inputs, [
        {"output": output, "input": name, "numerator": above[i][j], "denominator": below[i][j]}
        for i, output in enumerate(outputs)
        for j, name in enumerate(inputs)
    ]


def _labels(labels: Sequence[str], letter: str, count: int) -> list[str]:
    """Return the system's own labels, unless a formula could not hold them, as with y[0]."""
    if labels and all(re.fullmatch(NAME, label) for label in labels):
        return list(labels)
    return [f"{letter}{i + 1}" for i in range(count)] if count > 1 else [letter]
