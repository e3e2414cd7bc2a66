"""What the tube form aims at under a measured disturbance. It has no part in the guarantee."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.cost import StageSignal
from rmpc_ros.tube.signals import Signals

_TIE_BREAK = 1e-4  # the weight of every state and input, beside the largest of the cost's


def steady_motion(signals: Signals, running: StageSignal) -> Array:
    """Return how the target moves with the disturbances that are expected at each step.

    At each step it is the rest at which a held disturbance leaves the least tracking error, such as
    the steering that follows a curve. A delayed command aims at the step in which it acts.
    """
    problem, layout = signals.problem, signals.layout
    N, n, own = layout.horizon, layout.n, layout.m - problem.virtual_inputs
    shown, rest, lead = n - problem.hidden_states, _rest(signals, running), _lead(signals)
    # How many steps on from its own each entry of (x, u) looks. Past inputs follow the states.
    ahead = np.r_[[0] * shown, lead - 1 - np.arange(n - shown) // own, [lead] * layout.m]
    motion = np.zeros((layout.length, N, layout.feeds.count))
    for k, step in enumerate(layout.steps(motion)):
        step[np.arange(len(ahead)), np.clip(k + ahead, 0, N - 1).astype(int)] = rest
    return motion.reshape(layout.length, -1)


def _rest(signals: Signals, running: StageSignal) -> Array:
    """Return the (x, u) that balances a unit of each disturbance, at the states' least cost."""
    stage, n = signals.stage, signals.layout.n
    sizes, resting = np.r_[stage.scales.x, stage.scales.u], ~stage.scales.drifting
    balance = (np.hstack((stage.A - np.eye(n), stage.B)) * sizes / sizes[:n, None])[resting]
    pushes = (stage.Bp[:, signals.layout.feeds.columns] / sizes[:n, None])[resting]
    some, free = -np.linalg.pinv(balance, 1e-10) @ pushes, null_space(balance, rcond=1e-10)
    tracked = running.nominal[~running.Du.any(axis=1)] * sizes
    slight = _TIE_BREAK * (np.abs(tracked).max(initial=0) or 1.0)
    weights = np.vstack((tracked, slight * np.eye(len(sizes))))
    best = some - free @ np.linalg.pinv(weights @ free) @ weights @ some
    return best * sizes[:, None]  # type: ignore[no-any-return]


def _lead(signals: Signals) -> int:
    """Return for how many steps a command waits before it moves the plant."""
    stage, hidden = signals.stage, signals.problem.hidden_states
    response, lead = stage.B, 0
    while lead < hidden and not response[: len(response) - hidden].any():
        response, lead = stage.A @ response, lead + 1
    return lead
