"""Plants that the benchmarks scale up."""

from __future__ import annotations

from typing import Any

import numpy as np

from rmpc_ros import Problem, problem_from_dict


def chain(
    masses: int = 6,
    horizon: int = 10,
    uncertain: int | None = None,
    terminal: str = "none",
    stiffness: tuple[float, float] = (0.5, 2.0),
) -> Problem:
    """Return unit masses in a row, with a force on each end, by forward Euler at 0.1 s.

    The first `uncertain` springs (all by default) lie in the range `stiffness`, and the others
    are 1. Limits and weights are the two-mass-spring's, and the reference is a unit move.
    """
    uncertain = masses - 1 if uncertain is None else uncertain
    A: list[list[Any]] = np.eye(2 * masses).tolist()
    for i in range(masses):
        A[i][masses + i] = 0.1
        springs = {j: f"k{min(i, j)}" for j in (i - 1, i + 1) if 0 <= j < masses}
        A[masses + i][i] = f"-0.1*({' + '.join(springs.values())})"
        for j, spring in springs.items():
            A[masses + i][j] = f"0.1*{spring}"
    B = np.zeros((2 * masses, 2))
    B[masses, 0] = B[-1, 1] = 0.1
    top = np.repeat([1.5, 1.0], masses)
    return problem_from_dict(
        {
            "format": 1,
            "name": f"chain of {masses}",
            "sample_time": 0.1,
            "horizon": horizon,
            "states": [f"{kind}_{i}" for kind in ("position", "velocity") for i in range(masses)],
            "inputs": ["first_force", "last_force"],
            "parameters": {
                f"k{i}": list(stiffness) if i < uncertain else 1 for i in range(masses - 1)
            },
            "model": {"A": A, "B": B},
            "constraints": {
                "state": {"min": -top, "max": top},
                "input": {"min": [-1, -1], "max": [1, 1]},
            },
            "cost": {"Q": np.full(2 * masses, 25.0), "R": [1, 1]},
            "terminal": terminal,
            "reference": np.repeat([1.0, 0.0], masses),
            "simulation": {
                "initial_state": np.zeros(2 * masses),
                "parameters": {f"k{i}": 1 for i in range(uncertain)},
            },
        }
    )
