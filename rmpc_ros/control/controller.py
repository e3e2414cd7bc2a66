"""The controller as one object, solving in the caller's process."""

from __future__ import annotations

import time
from numbers import Integral, Real

from numpy.typing import ArrayLike

from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.planner import Planner, require_choice
from rmpc_ros.offline.table import Table
from rmpc_ros.prediction.step import GROUPINGS, METHODS, Step
from rmpc_ros.problem import Problem

_SOLVER_SHARE = 0.9  # of a deadline; the rest is for the check and the ladder


class Controller:
    """Robust MPC for one problem. Call `step` once for each sample, and apply the input."""

    def __init__(
        self,
        problem: Problem,
        table: Table | None = None,
        method: str = "ce_rmpc",
        grouping: str | None = None,
        solver: str = "builtin",
        *,
        safe_input: ArrayLike | None = None,
    ) -> None:
        """Prepare everything that a step needs, so that the first is as quick as it can be.

        `grouping` defaults to "auto", which chooses between "tube" and "adaptive". The attributes
        `grouping` and `grouping_reason` then say what was chosen and why. The method "nl_rmpc"
        always uses "rows".
        """
        require_choice("method", method, METHODS)
        self.problem, self.method = problem, method
        if grouping is not None:
            require_choice("grouping", grouping, GROUPINGS)
        self._planner = Planner(problem, table, "rows" if method == "nl_rmpc" else grouping, solver)
        self.grouping, self.terminal = self._planner.grouping, self._planner.terminal
        self.grouping_reason = self._planner.choice.reason
        self._ladder = Ladder(problem, table, self.terminal, safe_input)

    def step(
        self, x: ArrayLike, reference: ArrayLike | None = None, deadline: float | None = None
    ) -> Step:
        """Return the input for the state x.

        `reference` is a state, or one for each step of the horizon; None keeps the last.
        `deadline` is in seconds: None takes as long as needed, and 0 solves nothing.
        """
        started = time.monotonic()
        if deadline is not None and not (isinstance(deadline, Real) and deadline >= 0):
            raise ValueError(f"deadline must be None or at least 0 seconds, not {deadline!r}")
        request, answer = self._ladder.observe(x, reference), None
        if deadline != 0:
            until = None if deadline is None else started + _SOLVER_SHARE * min(deadline, 1e9)
            for answer in self._planner.answers(request, self.method, until):  # noqa: B007
                pass
        return self._ladder.decide(answer).but(solve_time=time.monotonic() - started)

    def gap(self, samples: int | None = None, held: bool = True) -> None:
        """Tell the controller that samples were lost since the last step.

        `samples` is their number, if it is known. At those the plant went on with the last input
        if it `held` that, and otherwise had the safe input. The stored plan is dropped. Under a
        delay or a rate, a gap of unknown length leaves the next few steps uncertified.
        """
        if samples is not None and not (isinstance(samples, Integral) and samples >= 1):
            raise ValueError(f"samples must be None or a whole number from 1, not {samples!r}")
        self._ladder.gap(samples, held)

    def reset(self) -> None:
        """Start again, with a plant that has had the safe input. The reference stays.

        After a lost sample, call `gap` instead.
        """
        self._planner.reset()
        self._ladder.restart()
