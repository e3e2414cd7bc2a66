"""One step of a continuous plant whose commands act late, and whose states may be old.

docs/timing.md derives this. The controller knows z = (x̂, u₋₁ … u₋ₖ, u), where the estimate x̂ is a
blend of two measurements, each carried to the tick on the nominal plant. The true plant is the
nominal one with a push

    d(t) = L p(t) + B (u(t) − nominal u(t)) + W w(t),    |p(t)| ≤ |q(t)|,    q = R (x(t), u(t)),

in which the parameters and w may change at any time. The next x̂ differs from its prediction by the
effect of a part of d, and the true state differs from x̂ by that of another: `shares.py` has both
parts. Both effects are bounded here by a few *signals*, which are linear in z.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.analysis import spectral_radius
from rmpc_ros.problem.enclosing.factorisation import (
    exact_product,
    invariant_rows,
    product,
    rank_factors,
)
from rmpc_ros.problem.enclosing.flow import Flow, held_step
from rmpc_ros.problem.enclosing.shares import Shares
from rmpc_ros.problem.timing import Timing
from rmpc_ros.problem.truth import Truth

_MOST_FEEDBACK = 0.95  # of the uncertainty on itself within one step, as a spectral radius
_SQUARINGS = 10  # of that feedback, after which the rest of its series is below rounding


class TooLongError(ValueError):
    """The plant cannot be followed over a state's age and one sample time."""


@dataclass(frozen=True, eq=False)
class Reach:
    """The vectors Σᵢ |yᵢ| (Gᵢ c + Eᵢ e) with |c| ≤ 1 and |e| ≤ 1, entry by entry.

    yᵢ is the i-th signal, and the last of them is the constant 1.
    """

    generators: list[list[Array]]  # the columns of each Gᵢ
    boxes: Array  # the diagonal of each Eᵢ, one in each row

    def add(self, sizes: Array, directions: Array) -> None:
        """Add each direction (column), with the size that its row of `sizes` gives each signal."""
        for k, signal in np.argwhere(sizes):
            self.generators[signal].append(sizes[k, signal] * directions[:, k])

    def add_boxes(self, sizes: Array, boxes: Array) -> None:
        """Add each box (column) in the same way."""
        self.boxes[:] += product(boxes, sizes).T

    def along(self, rows: Array) -> Array:
        """Return the most that each signal (column) adds to each row, for each unit of its size."""
        total = product(np.abs(rows), self.boxes.T)
        for i, generators in enumerate(self.generators):
            for generator in generators:
                total[:, i] += np.abs(product(rows, generator[:, None]))[:, 0]
        return total


@dataclass(frozen=True, eq=False)
class TimedStep:
    """The next x̂ lies in `nominal` z + `step`, and the true state in x̂ + `carry`."""

    nominal: Array
    signals: Array  # one row on z for each
    names: tuple[str, ...]
    step: Reach
    carry: Reach


@lru_cache(maxsize=8)
def timed_step(
    truth: Truth, timing: Timing, inputs: tuple[str, ...], memory: int, error: tuple[float, ...]
) -> TimedStep:
    """Enclose one step, with `memory` past inputs in z and an estimation `error`."""
    with np.errstate(over="ignore", invalid="ignore"):
        window = _Window(truth, timing, inputs, memory, np.array(error))
        period = timing.sample_time
        step = window.reach(period, Shares.of_step(timing))
        carry = window.reach(0.0, Shares.of_carry(timing))
    if not (np.isfinite(step.boxes).all() and np.isfinite(window.signals).all()):
        raise TooLongError("the plant's motion over that time cannot be bounded")
    return TimedStep(window.state_at(period), window.signals, window.names, step, carry)


class _Window:
    """The time from the oldest measurement to the next tick. The present tick is at 0.

    A bound is a matrix with one column for each signal, and a last one for the constant. The
    *level* of q is its value with the nominal input, and with the nominal state of one instant.
    """

    def __init__(
        self, truth: Truth, timing: Timing, inputs: tuple[str, ...], memory: int, error: Array
    ) -> None:
        n, m = len(error), len(inputs)
        self._timing, self._error, self._start = timing, error[:, None], -timing.history
        self._A, self._B, Bw = np.split(truth.plant.nominal, [n, n + m], axis=1)
        self._L, R, terms = _channels(truth, n + m)
        self._Rx, self._Ru = R[:, :n], R[:, n:]
        directions = [Bw, *(slope[:, n + m :] for slope in truth.plant.slopes.values())]
        W = np.hstack([each * truth.largest_w for each in directions])
        self._W = W[:, W.any(axis=0)]

        picks = np.eye(n + (memory + 1) * m)
        *past, present = picks[n:].reshape(memory + 1, m, -1)
        self._x, self._u = picks[:n], [present, *past]  # u[j] is the command of j ticks ago

        # The carry is bounded at the last step of a plan too, where there is no present command.
        step = Shares.of_step(timing)
        self._instant = (step.first + step.last) / 2
        if timing.oldest:
            self._instant = min(self._instant, timing.middle)
        self._acting = timing.spells(self._start, self._instant)[-1].ticks_ago
        state = self.state_at(self._instant)

        # The signals: the levels of q, each change of input, and the state's speed.
        found: dict[bytes, tuple[Array, str]] = {}

        def numbered(matrix: Array, labels: list[str]) -> list[int]:
            for row, label in zip(matrix, labels):
                found.setdefault(row.tobytes(), (row, label))
            return [list(found).index(row.tobytes()) for row in matrix]

        levels = {
            j: numbered(
                exact_product(self._Rx, state) + product(self._Ru, self._u[j]),
                [f"{term}[{-j}]" for term in terms],
            )
            for j, _, _ in timing.spells(step.first, step.last)
        }
        changes = [
            numbered(self._u[j] - self._u[j + 1], [f"{name}.change[{-j}]" for name in inputs])
            for j in range(timing.memory)
        ]
        seen, self._seen_columns = invariant_rows(self._Rx, self._A)
        velocity = product(self._A, state) + product(self._B, self._u[self._acting])
        speeds = numbered(exact_product(seen, velocity), ["(speed)"] * len(seen))

        self.signals = np.reshape([row for row, _ in found.values()], (len(found), len(picks)))
        self.names = tuple(name for _, name in found.values())
        bounds = np.eye(len(found) + 1)
        self._levels = {j: bounds[numbers] for j, numbers in levels.items()}
        self._changes = [bounds[numbers] for numbers in changes]
        self._speed, self._constant = bounds[speeds], bounds[-1:]

    def state_at(self, time: float) -> Array:
        """Return the nominal state as a matrix on z. Before the tick, it is traced back from x̂."""
        ahead = time >= 0
        spells = self._timing.spells(0.0, time) if ahead else self._timing.spells(time, 0.0)[::-1]
        x = self._x
        for ticks_ago, start, end in spells:
            F, G = held_step(self._A, self._B, end - start if ahead else start - end)
            x = product(F, x) + product(G, self._u[ticks_ago])
        return x

    def reach(self, end: float, shares: Shares) -> Reach:
        """Bound the effect at the time `end` of these shares of the push."""
        A, count, whole = self._A, len(self.signals) + 1, np.eye(len(self._A))
        reach = Reach([[] for _ in range(count)], np.zeros((count, len(A))))

        # The measurements' error, as it is carried on. A step has that of both estimates.
        for later in {0.0, end}:
            ages = Flow(A, later, later - self._start)
            reach.add_boxes(self._constant, product(ages.largest(whole, whole), self._error))
        if shares.first == shares.last:
            return reach

        # The disturbance, and the parameters as they act on the level of q.
        main = Flow(A, end - shares.last, end - shares.first)
        steady = np.repeat(self._constant, self._W.shape[1], axis=0)
        reach.add((shares.last - shares.first) * steady, main.mean(self._W))
        mean, seconds = main.mean(self._L), np.zeros((self._L.shape[1], count))
        for j, start, stop in self._timing.spells(self._start, end):
            first, last = shares.overlap(start, stop)
            seconds += (last - first) * self._level(j)
            for sizes, into in ((steady, self._W), (self._level(j), self._L)):
                reach.add_boxes(sizes, self._stray(into, main.mean(into), start, stop, end, shares))
            if stop < end:  # where the level jumps, the smearing may favour the higher side
                moved = shares.moved_past(np.array([stop]))[0] * self._jump(j - 1)
                seconds += moved
                reach.add_boxes(
                    moved, Flow(A, end - stop, end - stop).largest(whole, self._L, mean)
                )

        # The latency. Between the true and the nominal instant, the plant has the other command.
        rest = self._rest_of_q(end, shares)
        for j, change in enumerate(self._changes):
            first, middle, last = self._instants(j, end)
            halves = ((first, middle), (middle, last))
            mistimed = max((stop - start) * shares.largest(start, stop) for start, stop in halves)
            lags = Flow(A, end - last, end - first)
            reach.add(mistimed * change, lags.mean(self._B))
            reach.add_boxes(mistimed * change, lags.largest(whole, self._B, lags.mean(self._B)))
            rest += mistimed * self._jump(j)

        # The parameters, as they act on the rest of q.
        reach.add_boxes(rest, Flow(A, 0.0, end - self._start).largest(whole, self._L, mean))
        reach.add_boxes(rest * self._constant, np.abs(mean))
        reach.add(seconds + rest * (1 - self._constant), mean)
        return reach

    def _level(self, ticks_ago: int) -> Array:
        """Bound the level of q under one command, by the nearest one that is a signal."""
        nearest = min(self._levels, key=lambda j: abs(j - ticks_ago))
        return sum(map(self._jump, range(*sorted((nearest, ticks_ago)))), self._levels[nearest])

    def _jump(self, ticks_ago: int) -> Array:
        """Bound the change in q when one command takes the place of the one before."""
        return product(np.abs(self._Ru), self._changes[ticks_ago])

    def _instants(self, ticks_ago: int, end: float) -> list[float]:
        """Return when a command acts at the earliest, nominally and at the latest, up to `end`."""
        timing, sent = self._timing, -ticks_ago * self._timing.sample_time
        latencies = (timing.low, timing.middle, timing.high)
        return [min(max(sent + latency, self._start), end) for latency in latencies]

    def _stray(
        self, into: Array, mean: Array, start: float, stop: float, end: float, shares: Shares
    ) -> Array:
        """Bound ∫ share · |e^{A (end − t)} into − mean| dt over one spell."""
        A, (first, last) = self._A, shares.overlap(start, stop)
        total = Flow(A, end - last, end - first).integral(np.eye(len(A)), into, mean)
        if self._timing.oldest:
            lags = Flow(A, end - stop, end - start)
            total += lags.weighted(A, into, lambda lag: shares.moved_past(end - lag))
        return total

    def _rest_of_q(self, end: float, shares: Shares) -> Array:
        """Bound ∫ share · |Rx (true state − nominal state of the one instant)| dt.

        The push moves the state, which changes q, which allows a further push. The rounds of that
        are summed. The true state is followed on from an earlier measurement, or back from a later.
        """
        A, Rx, timing = self._A, self._Rx, self._timing
        if not Rx.any():
            return np.zeros((len(Rx), len(self.signals) + 1))
        back = timing.longest_interval if timing.oldest else 0.0
        flows = (Flow(A, 0.0, end - self._start), Flow(A, -back, 0.0))

        def summed(into: Array) -> Array:
            return np.maximum(*(flow.integral(Rx, into) for flow in flows))

        def largest(into: Array) -> Array:
            return np.maximum(*(flow.largest(Rx, into) for flow in flows))

        # The most that q is moved, at any time, by all but the parameters.
        steady = summed(self._W).sum(axis=1, keepdims=True)
        pushed = (steady + product(largest(np.eye(len(A))), self._error)) * self._constant
        unpushed = self._level(self._acting) + self._travel(end, np.ones_like)
        for j, change in enumerate(self._changes):
            first, middle, last = self._instants(j, end)
            pushed += max(middle - first, last - middle) * product(largest(self._B), change)
            if first < end:
                unpushed += self._jump(j)

        feedback = summed(self._L)
        if not (np.isfinite(feedback).all() and spectral_radius(feedback) < _MOST_FEEDBACK):
            raise TooLongError("the uncertainty could feed itself without bound in that time")
        pushed += product(feedback, unpushed)
        for _ in range(_SQUARINGS):  # (1 + F)(1 + F²)(1 + F⁴) … = 1 + F + F² + …
            pushed, feedback = pushed + product(feedback, pushed), product(feedback, feedback)
        travel = self._travel(end, lambda times: shares.beyond(times, self._instant))
        return (shares.last - shares.first) * pushed + travel

    def _travel(self, end: float, weight: Callable[[Array], Array]) -> Array:
        """Bound ∫ weight · |Rx ẋ| dt along the nominal motion, from the one instant to any other.

        ẋ is the flow of its value at that instant, and of B times each change of input in between.
        """
        A, timing, instant = self._A, self._timing, self._instant
        total = np.zeros((len(self._Rx), len(self.signals) + 1))
        spells = timing.spells(self._start, instant) + timing.spells(instant, max(end, instant))
        for ticks_ago, start, stop in spells:
            sources = [(self._speed, instant, np.eye(len(A))[:, self._seen_columns])]
            for j in range(*sorted((ticks_ago, self._acting))):
                sources.append((self._changes[j], timing.middle - j * timing.sample_time, self._B))
            for sizes, since, into in sources:
                flow = Flow(A, start - since, stop - since)
                total += product(
                    flow.weighted(self._Rx, into, partial(_later, weight, since)), sizes
                )
        return total


def _later(weight: Callable[[Array], Array], since: float, lags: Array) -> Array:
    return weight(since + lags)


def _channels(truth: Truth, columns: int) -> tuple[Array, Array, list[str]]:
    """Return L and R such that each slope of [A B] is a sum of L[:, k] R[k], and each k's term."""
    lefts, rights, names = [np.zeros((len(truth.plant.nominal), 0))], [np.zeros((0, columns))], []
    for name, slope in truth.plant.slopes.items():
        L, R = rank_factors(slope[:, :columns])
        lefts.append(L)
        rights.append(R)
        names += [name] * len(R)
    return np.hstack(lefts), np.vstack(rights), names
