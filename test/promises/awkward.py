"""Small plants on which a careless controller goes wrong, and a loop to run them in."""

import numpy as np
import pytest

from rmpc_ros import problem_from_dict

BOTH_FORMS = pytest.mark.parametrize("grouping", ["tube", "adaptive"])
EVERY_GROUPING = pytest.mark.parametrize("grouping", ["tube", "adaptive", "single", "rows"])


def box(half):
    return {"min": -np.array(half, float), "max": np.array(half, float)}


def scalar(model, state=None, input=None, **keys):
    """One state x and one input u, with the limits that are given."""
    limits = {kind: sides for kind, sides in (("state", state), ("input", input)) if sides}
    plain = {"sample_time": 1, "horizon": 5, "states": ["x"], "inputs": ["u"], "model": model}
    plain |= {"constraints": limits, "cost": {"Q": 1, "R": 0.1}, "terminal": "invariant"}
    return problem_from_dict(plain | keys)


def cart(floor=-np.inf, force=3.0, **keys):
    """A double integrator that should go to 0.9, just short of a wall at 1."""
    plain = {
        "sample_time": 0.1,
        "horizon": 8,
        "states": ["position", "speed"],
        "inputs": ["force"],
        "model": {"A": [[1, 0.1], [0, 1]], "B": [0, 0.1]},
        "constraints": {"state": {"min": [floor, -2], "max": [1, 2]}, "input": box(force)},
        "cost": {"Q": [1, 1], "R": 0.1},
        "terminal": "invariant",
        "reference": [0.9, 0],
    }
    return problem_from_dict(plain | keys)


def balancer(**keys):
    """A balancing robot that should roll at 0.3 m/s. Nothing limits or weighs its position."""
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0], [0, 9.81 / 0.58, 0, 0]]
    plain = {
        "sample_time": 0.02,
        "horizon": 15,
        "states": ["position", "pitch", "velocity", "pitch_rate"],
        "inputs": ["accel"],
        "model": {"time": "continuous", "A": A, "B": [0, 0, 1, -1 / 0.58]},
        "constraints": {"input": box(10)},
        "cost": {"Q": [0, 1e-3, 1e-3, 1e-3], "R": 1e-3, "P": [0, 1, 1, 1]},
        "terminal": "invariant",
        "reference": [0, 0, 0.3, 0],
    }
    return problem_from_dict(plain | keys)


def nominal(problem):
    return lambda x, u: problem.model.A @ x + problem.model.B @ u


def drive(controller, move, start, count, solves=np.inf, dtype=float, reference=None):
    """Run x⁺ = move(x, u), with time for the first `solves` only. Return the states and steps."""
    controller.reset()
    states, steps = [np.array(start, float, ndmin=1)], []
    for k in range(count):
        deadline = None if k < solves else 0
        steps.append(controller.step(states[-1].astype(dtype), reference, deadline))
        states.append(move(states[-1], steps[-1].u))
    return np.array(states), steps
