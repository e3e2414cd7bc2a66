"""Takes the plant from a python-control or SciPy `StateSpace`, without importing either."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from rmpc_ros.problem.errors import ProblemError, quote


def expand_system(mapping: Mapping[str, object]) -> dict[str, object]:
    """Replace `model: system` or `model: {system: system, …}` by the keys that it stands for."""
    given = mapping.get("model")
    if isinstance(given, Mapping) and "system" in given:
        model, key = dict(given), "model.system"
    elif hasattr(given, "dt"):
        model, key = {"system": given}, "model"
    else:
        return dict(mapping)
    system: Any = model.pop("system")
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        cause = f"expected a StateSpace, found {type(system).__name__}; the limits need its states"
        raise ProblemError(cause, key=key)
    for name in model.keys() & {"A", "B"}:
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
    for name, letter, count in (("state", "x", len(system.A)), ("input", "u", system.B.shape[1])):
        numbered = [f"{letter}{i + 1}" for i in range(count)]
        defaults[f"{name}s"] = getattr(system, f"{name}_labels", numbered)
    return {**defaults, **mapping, "model": {**model, "A": system.A, "B": system.B}}
