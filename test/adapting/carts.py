"""A cart whose gain is learnt or measured, and its true motion."""

import numpy as np

from rmpc_ros import problem_from_dict

LIMITS = np.array([1.0, 1.0])
PUSH = 0.2


def cart(model, gain=(0.6, 2.0), **keys):
    """position⁺ = position + 0.1 speed, and speed⁺ = speed + 0.1 (gain · force + push)."""
    push = {"names": ["push"], "Bw": [0, 0.1], "bound": PUSH}
    plain = {
        "sample_time": 0.1,
        "horizon": 5,
        "states": ["position", "speed"],
        "inputs": ["force"],
        "parameters": {"gain": gain},
        "model": {"A": [[1, 0.1], [0, 1]], "B": [0, "0.1*gain"], "disturbance": push} | model,
        "constraints": {"state": {"min": -LIMITS, "max": LIMITS}, "input": {"min": -3, "max": 3}},
        "cost": {"Q": [10, 1], "R": 0.1},
        "terminal": "invariant",
        "reference": [0.8, 0],
    }
    return problem_from_dict(plain | keys)


def moved(x, u, gain, push=0.0):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (gain * u[0] + push)])


def far_side(k):
    """Return a reference beyond one wall or the other, which changes every 25 steps."""
    return [2.0 * (-1) ** (k // 25), 0.0]


def assert_covers(step, x, gain):
    low, high = step.ranges["gain"]
    assert step.certified and not step.model_violation, step.detail
    assert low <= gain <= high
    assert (np.abs(x) <= LIMITS).all()
