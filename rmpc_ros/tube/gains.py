"""The feedback gains with which the tube form begins."""

from __future__ import annotations

import itertools

import numpy as np

from rmpc_ros.prediction.riccati import sweep
from rmpc_ros.terminal.tail import Tail
from rmpc_ros.tube.signals import Signals
from rmpc_ros.tube.tube import Tube

_TYPICAL_Q = 0.1  # of its largest, when first gains are rated
_SLIGHT = 1e-4  # weight on every state and input, in typical sizes


def first_tube(signals: Signals) -> Tube:
    """Return the tube that `fixed_gain` holds. Like the terminal set, it owes nothing to the cost.

    A tail's own law is best, since the next step's program is then sure to be feasible. Otherwise
    it is the one, among a grid of LQRs, whose tube takes the least of the limits.
    """
    terminal, n, N = signals.terminal, signals.layout.n, signals.layout.horizon
    laws = [] if terminal is None else [np.tile(terminal.K, (N, 1, 1))]
    if isinstance(terminal, Tail):
        return Tube(signals, laws[0])
    on_rows = np.zeros(len(signals.limited))
    np.maximum.at(on_rows, signals.signal, signals.factor**2 * ~signals.distant)
    of_input = signals.by_step[signals.in_limited, signals.layout.n :].any(axis=1)
    reach = signals.reach[~signals.distant[len(signals.sides) :]]
    on_gauges = np.full(len(signals.gauges), reach.max(initial=0) ** 2)
    q_choices = (0.03, 1.0, 30.0) if signals.channels.count else (0.0,)
    for inputs, q, end in itertools.product((1.0, 0.1, 10.0, 100.0), q_choices, (1.0, 10.0)):
        limited = on_rows * np.where(of_input, inputs, 1.0)
        limited[N * len(signals.problem.limits.names) :] *= end
        weights = np.r_[np.full(len(signals.q), q), limited, end * on_gauges]
        steps = signals.step_weights(weights, _SLIGHT)
        laws.append(sweep(signals.stage, steps[:N], steps[N, :n, :n]))
    return min((Tube(signals, K) for K in laws), key=_fullness)


def _fullness(tube: Tube) -> float:
    """Rate a tube by the shares of the limits that it takes, the largest above all."""
    signals = tube.signals
    s = _TYPICAL_Q * tube.amplification.sum(axis=1) + tube.from_disturbance
    spread = tube.gains @ np.r_[s, 1.0, 0.0]
    shares = np.abs(signals.factor) * spread[signals.signal]
    if signals.terminal is not None:
        sizes = signals.terminal.conditions.sizes(spread[len(signals.limited) :])
        shares[len(signals.sides) :] += signals.reach @ sizes
    hard = np.r_[[not side.soft for side in signals.sides], np.ones(len(signals.reach))] > 0
    return float(np.nan_to_num((shares[hard & ~signals.distant] ** 4).sum(), nan=np.inf))
