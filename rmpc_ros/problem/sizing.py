"""How a typical size is found for each state and input, whatever the units and the spelling.

A limit gives the size if it is near. Otherwise the size is how far the plant moves the signal. Only
ratios decide, so a change of units changes each size by its own factor and does nothing else.

The plant alone cannot tell 1e9 for "no limit" beside a real limit of 1 from a real limit of 1e9
beside 1 for "positive". The *marks* can: these are the file's start and reference, and the span
between them is its *move*. A side's *room* is its distance from the farthest mark.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress, islice

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.problem.analysis import UNSTABLE, spectral_radius
from rmpc_ros.problem.definition import Limits, Problem, Sizes
from rmpc_ros.problem.drift import drifting_states

# No threshold is a round number, since the numbers in a file are, and rounding must not decide.
DISTANT = 10.3  # typical sizes
_SLOW = 103.0  # times what a signal does before the first limit is met or the move is made
_USELESS = 31.0  # times an input that takes some state from its centre to its limit at once
_LOPSIDED = 310.0  # times a size that rests on one side of a limit, or on the move
_REACHED = 0.987

_WINDOW = 20  # steps. Over more, a plant moves so far that this says little about one step.
_LONGEST_WINDOW = 1000


@dataclass(frozen=True, eq=False)
class _Signals:
    """Each state, each input, and then each limit on several of them, as rows on (x, u)."""

    rows: Array
    half: Array  # of the width between the sides
    rooms: Array  # (2, rows), of the lower and the upper side
    move: Array

    @property
    def nearer(self) -> Array:
        """The lesser room, leaving out a side that the marks lie on."""
        return np.where(self.rooms > 0, self.rooms, np.inf).min(axis=0)  # type: ignore[no-any-return]


def sizes_of(problem: Problem, region: Array | None = None) -> Sizes:
    """Return the sizes for a core problem. The states in `region` count as further marks."""
    n, m = problem.model.B.shape
    states = np.vstack((problem.simulation.initial_state, problem.reference))
    states = states if region is None else np.vstack((states, region))
    signals, marks = _signals_of(problem, np.pad(states, ((0, 0), (0, m))))
    horizon = max(n, min(problem.horizon, _WINDOW))
    responses = list(islice(_responses(problem, signals), max(n, _WINDOW)))

    u = _input_sizes(problem, signals, responses[n - 1][:, :m], responses[horizon - 1][:, :m])
    x = np.zeros(n)
    for _ in range(m + 1):  # each round gives a size to one more input that has none
        pushes = np.r_[u, 1.0]
        reach = responses[horizon - 1] @ pushes
        x = _state_sizes(signals, reach, _natural_reach(problem, signals, responses, pushes))[:n]
        if not _size_one_more(problem, u, x, responses[horizon - 1][:n, :m]):
            break
    x = _with_undriven_states(problem, signals, x, reach[:n])
    sizes = Sizes(x, _with_virtual_inputs(problem, x, u), reach[:n], marks, np.zeros(n, bool))
    return replace(sizes, drifting=drifting_states(problem, _wholly_distant(problem, sizes)))


def signal_sizes(sizes: Sizes, limits: Limits) -> Array:
    """Return how much each row of `limits` typically moves."""
    size = np.abs(limits.C) @ sizes.x + np.abs(limits.Du) @ sizes.u
    # A row may read nothing but the uncertainty. Its bounds are then all there is to go by.
    sides = np.abs(np.vstack((limits.lower, limits.upper)))
    nearest = np.where(sides > 0, sides, np.inf).min(axis=0, initial=np.inf)
    stated = np.isfinite(nearest) & (not sizes.first_format)
    return np.where(size > 0, size, np.where(stated, nearest, 1.0))


def distant_sides(sizes: Sizes, limits: Limits) -> tuple[Mask, Mask]:
    """Mark, for (steps, rows), the lower and the upper sides that are far out of the way.

    Such a side, like 1e9 written for "none", is checked like any other. But it shapes no program
    until a plan runs into it, so the closed loop is that of a file without it.
    """
    values = sizes.marks @ np.hstack((limits.C, limits.Du)).T
    far = np.inf if sizes.first_format else DISTANT * signal_sizes(sizes, limits)
    return limits.lower < values.min(axis=0) - far, limits.upper > values.max(axis=0) + far


def _wholly_distant(problem: Problem, sizes: Sizes) -> set[str]:
    """Name the limits that have no near side at any step."""
    near: set[str] = set()
    for limits in (problem.limits, problem.final_limits):
        far = np.all(distant_sides(sizes, limits), axis=(0, 1))
        near.update(compress(limits.names, np.atleast_1d(~far)))
    return {*problem.limits.names, *problem.final_limits.names} - near


def _signals_of(problem: Problem, marks: Array) -> tuple[_Signals, Array]:
    """Gather the limits at their tightest, soft ones too, and draw the marks within them."""
    limits, width = problem.limits, marks.shape[1]
    stated = np.hstack((limits.C, limits.Du))
    stated[:, width - problem.virtual_inputs :] = 0
    rows, sides = list(np.eye(width)), [(-np.inf, np.inf)] * width
    for row, lower, upper in zip(stated, limits.lower.T, limits.upper.T, strict=True):
        low, high = (
            (lower.max(), upper.min()) if lower.max() < upper.min() else (lower[0], upper[0])
        )
        if np.count_nonzero(row) == 1:
            (i,) = np.flatnonzero(row)
            low, high = sorted((low / row[i], high / row[i]))
            both = max(low, sides[i][0]), min(high, sides[i][1])
            sides[i] = both if both[0] < both[1] else sides[i]
        elif row.any() and low < high:
            rows.append(row)
            sides.append((low, high))
    lower, upper = np.array(sides).T
    marks = np.clip(marks, lower[:width], upper[:width])
    values = np.clip(marks @ np.array(rows).T, lower, upper)
    rooms = np.array([values.max(axis=0) - lower, upper - values.min(axis=0)])
    return _Signals(np.array(rows), (upper - lower) / 2, rooms, np.ptp(values, axis=0)), marks


def _responses(problem: Problem, signals: _Signals) -> Iterator[Array]:
    """Yield how far each unit input, and then the disturbance, moves each signal in 1, 2, … steps.

    The growth of an unstable plant is left out, since feedback takes it away.
    """
    model, (n, m) = problem.model, problem.model.B.shape
    growth = spectral_radius(model.A)
    A = model.A / growth if growth > UNSTABLE else model.A
    effect = np.hstack((model.B, model.Bw * model.bound.max(axis=0, initial=0)))
    total = np.pad(np.abs(signals.rows[:, n:]), ((0, 0), (0, 1)))
    while True:
        moved = np.abs(signals.rows[:, :n] @ effect)
        total = total + np.column_stack((moved[:, :m], moved[:, m:].sum(axis=1)))
        yield total
        effect = A @ effect


def _needed(distances: Array, response: Array) -> Array:
    """Return the input (column) that moves each signal (row) by its distance, or infinity."""
    unreached = np.full(response.shape, np.inf)
    return np.divide(distances[:, None], response, out=unreached, where=response > 0)


def _limited_sizes(signals: _Signals, farthest: Array) -> tuple[Array, Mask]:
    """Return the size that each signal's near sides give, and whether it has two of them."""
    near = (signals.rooms <= farthest) & np.isfinite(signals.rooms)
    both = near[0] & near[1]
    return np.where(both, signals.half, np.where(near, signals.rooms, 0.0).max(axis=0)), both


def _input_sizes(problem: Problem, signals: _Signals, at_once: Array, in_horizon: Array) -> Array:
    """Size each input by its own limits, or else by those on what it moves. Zero if neither."""
    n, m = problem.model.B.shape
    own, shown = slice(n, n + m), n - problem.hidden_states
    # A limit on the rate says little about the input's size.
    of_past, of_states = signals.rows[:, shown:n].any(axis=1), signals.rows[:, :shown].any(axis=1)
    others = np.asarray(of_states | ~of_past)
    others[own] = False

    for_move = _needed(signals.move[:shown], at_once[:shown])
    for_move = np.where(np.isfinite(for_move), for_move, 0.0).max(axis=0)
    by_move = np.where(for_move > 0, for_move, np.inf)
    too_far = np.minimum(_USELESS * signals.half, _LOPSIDED * signals.nearer)
    farthest = np.minimum.reduce(
        [
            _needed(too_far[others], at_once[others]).min(axis=0),
            _LOPSIDED * by_move,
            _LOPSIDED * np.maximum(signals.nearer[own], for_move),
        ]
    )
    sizes, both = _limited_sizes(signals, np.pad(farthest, (n, len(signals.rows) - n - m)))

    spans = np.minimum(signals.half, 2 * signals.nearer)
    usable = np.minimum(_needed(spans[others], in_horizon[others]).min(axis=0), 3 * by_move)
    one_sided = np.maximum(sizes[own], np.minimum(usable, for_move) / _SLOW)
    u = np.where(both[own], sizes[own], np.where(sizes[own] > 0, one_sided, usable))
    return np.where(np.isfinite(u), u, 0.0)


def _natural_reach(
    problem: Problem, signals: _Signals, responses: list[Array], pushes: Array
) -> Array:
    """Return how far each signal moves until a limit on the states is met or the move is made."""
    n = len(problem.states)
    in_window = responses[-1] @ pushes
    of_states = signals.rows[:, : n - problem.hidden_states].any(axis=1)
    limits = np.where(signals.nearer <= _SLOW * in_window, signals.nearer, np.inf)
    goals = np.minimum(limits, np.where(signals.move > 0, signals.move, np.inf))
    goals = np.where(of_states & (in_window > 0), goals, np.inf)
    if np.isfinite(goals).any():
        for response in islice(_responses(problem, signals), n - 1, _LONGEST_WINDOW):
            if ((reach := response @ pushes) >= _REACHED * goals).any():
                return reach  # type: ignore[no-any-return]
    return in_window


def _state_sizes(signals: _Signals, in_horizon: Array, natural: Array) -> Array:
    """Size each signal by its near limits, or else by how far it moves. Zero if it never does."""
    reach = np.maximum(in_horizon, natural)
    farthest = np.maximum(DISTANT * reach, _SLOW * np.maximum(natural, signals.move))
    sizes, both = _limited_sizes(signals, farthest)
    has_one = (signals.rooms <= farthest).any(axis=0)
    sizes = np.where(both, sizes, np.where(has_one, np.maximum(sizes, reach / DISTANT), reach))
    return np.where(reach > 0, sizes, 0.0)


def _size_one_more(problem: Problem, u: Array, x: Array, response: Array) -> bool:
    """Size one more input in place, by a state that it moves or else by its weight."""
    unsized = np.flatnonzero(u[: len(u) - problem.virtual_inputs] == 0)
    if not len(unsized):
        return False
    usable = _needed(np.where(x > 0, x, np.inf), response).min(axis=0)
    j = unsized[np.isfinite(usable[unsized]).argmax()]
    weight = problem.cost.R[j, j] or problem.cost.Q.diagonal() @ response[:, j] ** 2 or 1.0
    u[j] = usable[j] if np.isfinite(usable[j]) else weight**-0.5
    return True


def _with_undriven_states(problem: Problem, signals: _Signals, x: Array, reach: Array) -> Array:
    """Size the states that nothing moves: by their limits, their move or their effect on others."""
    x, coupling = x.copy(), np.abs(problem.model.A)
    for i in np.flatnonzero(reach == 0):
        by_effect = _needed(np.where(x > 0, x, np.inf), coupling[:, [i]]).min()
        natural = min(by_effect, signals.move[i] or np.inf)
        sizes, _ = _limited_sizes(signals, np.full(len(signals.rows), _LOPSIDED * natural))
        by_weight = (problem.cost.Q[i, i] or 1.0) ** -0.5
        x[i] = sizes[i] or (natural if np.isfinite(natural) else by_weight)
    return x


def _with_virtual_inputs(problem: Problem, x: Array, u: Array) -> Array:
    """Size each virtual input so that it relaxes its soft limit by that signal's size."""
    limits, first, u = problem.limits, len(u) - problem.virtual_inputs, u.copy()
    for row, virtual in np.argwhere(limits.Du[:, first:]):
        size = np.abs(limits.C[row]) @ x + np.abs(limits.Du[row, :first]) @ u[:first]
        u[first + virtual] = size / abs(limits.Du[row, first + virtual]) or 1.0
    return u
