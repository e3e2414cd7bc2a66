"""The quadratic program at fixed gains, solved by adding cuts until the check passes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros import qp
from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.prediction.clock import is_past
from rmpc_ros.prediction.sides import MEASURED, ON_THE_LIMIT
from rmpc_ros.prediction.step import Failure
from rmpc_ros.tube.cuts import Cuts, cuts_at, no_cuts
from rmpc_ros.tube.objective import Objective
from rmpc_ros.tube.tube import Tube, WorstCase

_ROUNDS = 60
_NEAR = 0.02  # a row this close to its limit is cut along with those beyond it
# Cuts approach a norm from outside, and might never get there. So the program overstates each norm
# by a share, which grows with every round, and is taken back if no motion is then left.
_FIRST_CAUTION, _GROWTH, _MOST_CAUTION = 1e-4, 3.0, 0.3
# Under a latency, each change of input is a norm whose sign may turn, and the cuts take twice as
# many rounds. So the program is more cautious at once, and keeps its latest cuts for the next step.
_TIMED_CAUTION, _TIMED_CUTS = 0.05, 60
# The search for the least violation stops when every row has this much slack. Moving an input by
# its typical size counts as much there as `_ANCHOR` of a violation.
_ENOUGH, _ANCHOR = 0.02, 1e-3


@dataclass(frozen=True, eq=False)
class Task:
    """What all the solves of one step have in common."""

    optimum: Array  # (ξ*, x₀, 1), with no limits
    rounding: Array | None = None  # of each entry of x₀
    until: float | None = None  # a `time.monotonic()` value


@dataclass(frozen=True, eq=False)
class Result:
    """The last motion of a solve, with its check and the cuts that hold it there."""

    program: Program
    failure: Failure | None  # None if the motion passed the check
    blocked: int | None  # the worst row that no input can keep
    point: Array  # (ξ, x₀, 1)
    worst: WorstCase
    cuts: Cuts
    price: float  # ‖ξ − ξ*‖² / 2: what the limits cost
    unfinished: Failure | None = None  # why a motion that passed is not the cheapest

    @property
    def passed(self) -> bool:
        return self.failure is None

    @property
    def violation(self) -> float:
        """The largest excess of a row that the inputs can affect."""
        return float(self.worst.excess[self.program.controlled].max(initial=-np.inf))


class Program:
    """Minimises an objective within a tube. It keeps the cuts that bound its last solution."""

    def __init__(self, tube: Tube, objective: Objective) -> None:
        self.tube, self.objective = tube, objective
        self._count = len(objective.to_xi)
        self.controlled = _controlled(tube, objective.jacobian[:, : self._count].any(axis=1))
        # No input changes the fixed rows, so a state that lies on such a limit must pass.
        signals, self._fixed = tube.signals, np.flatnonzero(~self.controlled)
        on_start = objective.jacobian[signals.in_limited, self._count :][:, : signals.layout.n]
        self._on_start = np.abs(
            signals.factor[self._fixed, None] * on_start[signals.signal[self._fixed]]
        )
        # The others leave room for the rounding of each later measurement.
        self._spare = MEASURED * tube.per_rounding() * (signals.step > 0)
        self._allowed = np.where(self.controlled, -self._spare, ON_THE_LIMIT)
        self._threshold = np.where(self.controlled, -_NEAR, np.inf)
        self._first_caution = _TIMED_CAUTION if signals.problem.timed else _FIRST_CAUTION
        self._latest_kept = _TIMED_CUTS if signals.problem.timed else 0
        self.reset()

    def reset(self) -> None:
        """Drop the cuts of earlier solves."""
        self._kept = no_cuts(self.objective.basis.shape[1])

    def check(self, point: Array) -> WorstCase:
        """Return the worst case of the motion at `point`."""
        return self.tube.worst_case(self.objective.basis @ point)

    def _judged(self, worst: WorstCase, task: Task) -> tuple[bool, int | None]:
        """Return whether every row holds for every Δ and w, and the worst that no input can keep.

        This alone leads to `certified`.
        """
        beyond = worst.excess - self._allowed
        if (beyond < 0).all():
            return True, None
        if task.rounding is not None:
            beyond[self._fixed] -= self._on_start @ task.rounding
        if not (beyond[self._fixed] < 0).all():
            return False, int(self._fixed[beyond[self._fixed].argmax()])
        return bool((beyond < 0).all()), None

    def _result(
        self, task: Task, failure: Failure, point: Array, worst: WorstCase, cuts: Cuts
    ) -> Result:
        """Judge the last motion of a solve. `failure` is the cause, if it does not pass."""
        (passed, blocked), step = self._judged(worst, task), point - task.optimum
        cause = None if passed else failure if blocked is None else Failure.INFEASIBLE
        return Result(self, cause, blocked, point, worst, cuts, float(step @ step) / 2)

    def minimise(self, task: Task, hint: Array | None = None) -> Result:
        """Find the motion nearest to the unconstrained optimum that passes the check.

        The first cuts are those of the last solve, or else those at the point `hint`.
        """
        cuts = self._kept if hint is None else self._cuts(self.check(hint))
        optimum = task.optimum
        point, worst, caution, most = optimum, None, self._first_caution, _MOST_CAUTION
        failure = Failure.NUMERICAL
        for _ in range(_ROUNDS):
            if len(cuts):
                rows = cuts.linear + (1 + caution) * cuts.tangents
                solution = qp.least_norm(rows[:, : self._count], -(rows @ optimum), cuts.duals)
                if solution.x is None:
                    if caution > 1e-6 and not self._hopeless(cuts, optimum):
                        most = caution = caution / 8
                        continue
                    if solution.status is qp.Status.INFEASIBLE:
                        failure = Failure.INFEASIBLE
                    break
                point, cuts = self._moved(optimum, solution.x), replace(cuts, duals=solution.duals)
                caution = min(_GROWTH * caution, most)
            worst = self.check(point)
            passed, blocked = self._judged(worst, task)
            if passed or blocked is not None:
                break
            if is_past(task.until):
                failure = Failure.OUT_OF_TIME
                break
            cuts = self._thinned(cuts) + self._cuts(worst)
        result = self._result(task, failure, point, worst or self.check(point), cuts)
        # Cuts with which a solve failed are no place for the next to start.
        usable = result.failure in (None, Failure.OUT_OF_TIME)
        if len(cuts):
            latest = np.arange(len(cuts)) >= len(cuts) - self._latest_kept
            cuts = cuts.only(((cuts.duals > 0) | latest) & usable)
        self._kept = cuts
        return result

    def least_violation(self, task: Task, hint: Array) -> Result:
        """Minimise the largest excess, over the inputs and θ themselves and not over the cost."""
        objective, count, optimum = self.objective, self._count, task.optimum
        offsets = objective.from_xi @ optimum[:count]
        anchor = optimum.copy()
        anchor[:count] /= max(1.0, np.abs(offsets).max())
        to_step = objective.to_xi / _ANCHOR
        point, worst = hint, self.check(hint)
        cuts, failure = self._cuts(worst), Failure.INFEASIBLE
        for _ in range(_ROUNDS if len(cuts) else 0):
            # The variables are the step from the anchor, and the largest excess plus `_ENOUGH`.
            rows = cuts.linear + cuts.tangents
            A = np.column_stack((rows[:, :count] @ to_step, np.full(len(rows), -1.0)))
            solution = qp.least_norm(A, -(rows @ anchor) - _ENOUGH, cuts.duals)
            if solution.x is None:
                failure = Failure.NUMERICAL
                break
            point = self._moved(anchor, to_step @ solution.x[:-1])
            worst, cuts = self.check(point), replace(cuts, duals=solution.duals)
            foreseen, reached = (
                solution.x[-1] - _ENOUGH,
                (worst.excess + self._spare)[self.controlled].max(),
            )
            if reached < 0 or reached - foreseen < 0.02 * foreseen + 1e-7:
                break
            if is_past(task.until):
                failure = Failure.OUT_OF_TIME
                break
            cuts = self._thinned(cuts) + self._cuts(worst, foreseen)
        return self._result(task, failure, point, worst, cuts)

    def _moved(self, point: Array, step: Array) -> Array:
        moved = point.copy()
        moved[: self._count] += step
        return moved

    def _hopeless(self, cuts: Cuts, optimum: Array) -> bool:
        """Return whether the cuts leave no motion even with no caution."""
        rows = cuts.linear + cuts.tangents
        return qp.least_norm(rows[:, : self._count], -(rows @ optimum)).x is None

    def _thinned(self, cuts: Cuts) -> Cuts:
        """Drop the cuts that do not bind, once there are many."""
        return cuts if len(cuts) < 8 * self._count + 100 else cuts.only(cuts.duals > 0)

    def _cuts(self, worst: WorstCase, level: float = 0.0) -> Cuts:
        """Cut the rows whose excess is above `level` or near it, as many as stays quick."""
        rows: Indices = np.flatnonzero(worst.excess > self._threshold + level)
        most = 2 * self._count + 20
        if len(rows) > most:
            rows = rows[np.argpartition(-worst.excess[rows], most)[:most]]
        return cuts_at(self.tube, self.objective.jacobian, worst, rows, self._spare[rows])


def _controlled(tube: Tube, moves: Mask) -> Mask:
    """Mark the rows that an input or θ can affect, given which signals they move."""
    signals = tube.signals
    q_moves = signals.q_groups.sums(moves[signals.in_q].astype(np.float64))
    spread_moves = tube.gains[: len(signals.limited), :-2] @ (tube.amplification @ q_moves) > 0
    controlled = (moves[signals.in_limited] | spread_moves)[signals.signal]
    controlled[len(signals.sides) :] = True
    return controlled  # type: ignore[no-any-return]
