"""The controller as one object, solving in the caller's process."""

from __future__ import annotations

import time
from collections.abc import Mapping
from numbers import Integral, Real

from numpy.typing import ArrayLike

from rmpc_ros.control.arguments import Values, require_choice
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.planner import Planner
from rmpc_ros.control.regime import Recipe
from rmpc_ros.control.workshop import Pace, Workshop
from rmpc_ros.offline.table import Table
from rmpc_ros.prediction.step import GROUPINGS, METHODS, Step
from rmpc_ros.problem import Problem

_SOLVER_SHARE = 0.9  # of a deadline; the rest is for the check and the ladder


class Controller:
    """Robust model predictive control of one problem. Call `step` once for each sample.

    Each step plans inputs for the next N samples, with feedback on the states yet to be measured:

        minimise    the problem's cost
        subject to  every limit at every step, for every admissible Δ and w,
                    and under `terminal: invariant`, a last state in the terminal set.

    Making a controller prepares all that a step needs, which can take seconds.

    Args:
        problem: From `load_problem` or `problem_from_dict`.
        table: A look-up table for that problem, which answers when no solve finishes.
        method: "ce_rmpc" also optimises the feedback gain, and "fixed_gain" holds it. "nl_rmpc" is
            "ce_rmpc" with the grouping "rows".
        grouping: How the limits are certified. "tube" is a quadratic program, and "adaptive",
            "single" and "rows" are the paper's matrix inequalities. "auto" or None chooses.
        solver: The solver of those inequalities, "builtin" or "clarabel".
        safe_input: The input when nothing better is known. The default is the operating point's,
            or zero if there is none, or the nearest to that within the input limits. In a mapping
            by name, the inputs that are left out have that default.

    Attributes:
        grouping, grouping_reason: The grouping in use, and why it was chosen.
        terminal: The terminal law and its sets, on the file's own ranges. It is None without
            `terminal: invariant`, and if only the bands of a measured parameter have one.

    Raises:
        ProblemError: The problem is too large to solve, or no terminal set is found.
        TableError: The table was made for another problem.
        ValueError: Some other argument is not valid.

    Example:
        >>> from rmpc_ros import Controller, load_problem
        >>> from rmpc_ros.examples import example_path
        >>> problem = load_problem(example_path("double_integrator"))
        >>> controller = Controller(problem, grouping="tube")
        >>> x = problem.simulation.initial_state
        >>> for _ in range(30):
        ...     step = controller.step(x, reference=[1, 0])
        ...     x = problem.model.A @ x + problem.model.B @ step.u
        >>> step.certified, round(float(x[0]), 3)
        (True, 1.0)
    """

    def __init__(
        self,
        problem: Problem,
        table: Table | None = None,
        method: str = "ce_rmpc",
        grouping: str | None = None,
        solver: str = "builtin",
        *,
        safe_input: Values | None = None,
    ) -> None:
        require_choice("method", method, METHODS)
        self.problem, self.method = problem, method
        if grouping is not None:
            require_choice("grouping", grouping, GROUPINGS)
        self._planner = Planner(problem, table, "rows" if method == "nl_rmpc" else grouping, solver)
        self.grouping, self.terminal = self._planner.grouping, self._planner.terminal
        self.grouping_reason = self._planner.choice.reason
        self._workshop = None
        if problem.adaptation:
            recipe, planner = Recipe(problem, grouping, solver, method), self._planner
            self._workshop = Workshop(recipe, planner.add_narrower, planner.drop_narrower)
            self._workshop.prepare_bands()
        self._ladder = Ladder(problem, table, self.terminal, safe_input, workshop=self._workshop)

    def step(
        self,
        x: Values,
        reference: Values | None = None,
        deadline: float | None = None,
        *,
        age: float = 0.0,
        measured: Mapping[str, ArrayLike | None] | None = None,
    ) -> Step:
        """Return the input for the next sample. The controller assumes that it is applied.

        Args:
            x: The measured state, in the order of `problem.states` or with each by name.
            reference: The state to track, or N + 1 states for the steps 0 … N, or N states for the
                steps 1 … N. A mapping gives such values to some states or outputs by name, and
                leaves the rest free. None keeps the last, which at first is the problem's own.
            deadline: The seconds that the step may take. None takes as long as needed, and 0
                solves nothing. A solver stops only between iterations, so this is no hard limit.
                Narrower ranges are prepared within the step under None, not at all under 0, and
                otherwise by a process in the background.
            age: The seconds since x was measured. A step is not certified if that is more than the
                problem's `state_age`.
            measured: The value of each name under `model.measured`, as measured with x. That of a
                disturbance may be a list, with one value for each step from this one on. For one
                that is missing or out of range, the file's range holds, and `detail` says so.

        Returns:
            The input, whether it is certified, and what else is known about it.

        Raises:
            ValueError: An argument is not valid. The controller is then as it was.

        Example:
            >>> from rmpc_ros import Controller, load_problem
            >>> from rmpc_ros.examples import example_path
            >>> problem = load_problem(example_path("double_integrator"))
            >>> controller = Controller(problem, grouping="tube")
            >>> step = controller.step([-5, -2])
            >>> step.u.round(3).tolist(), step.certified
            ([1.0], True)
            >>> first, second = problem.states
            >>> step = controller.step({first: -6.5, second: -1}, reference={first: 1})
            >>> (step.equilibrium.round(3) + 0).tolist()
            [1.0, 0.0]
        """
        started = time.monotonic()
        if deadline is not None and not (isinstance(deadline, Real) and deadline >= 0):
            raise ValueError(f"deadline must be None or at least 0 seconds, not {deadline!r}")

        if self._workshop:
            paces = {None: Pace.AT_ONCE, 0.0: Pace.NOT_NOW}
            self._workshop.pace = paces.get(deadline, Pace.IN_THE_BACKGROUND)

        # `Ladder._tick` has the whole tick. This is the solve for which it waits.
        request, answer = self._ladder.observe(x, reference, age, measured), None
        if deadline != 0:
            until = None if deadline is None else started + _SOLVER_SHARE * min(deadline, 1e9)
            *_, answer = self._planner.answers(request, self.method, until)  # the last is the best
        return self._ladder.decide(answer).but(solve_time=time.monotonic() - started)

    def measure(self, x: Values, age: float) -> None:
        """Tell the controller of a further state that was measured since the last step.

        Under a `state_age`, the measurements must lie no further apart than that age, or than the
        sample time if that is longer. Give them in order, and the newest to `step`.

        Args:
            x: The measured state, as for `step`.
            age: How many seconds before the coming step it was measured.

        Raises:
            ValueError: An argument is not valid.

        Example:
            >>> from rmpc_ros import Controller, load_problem
            >>> from rmpc_ros.examples import example_path
            >>> folder = example_path("servo").parent / "integrations"
            >>> controller = Controller(load_problem(folder / "joint.yaml"))
            >>> controller.measure([0.5, 0], age=0.04)
            >>> controller.step([0.5, 0], age=0.007).certified
            True
        """
        self._ladder.measure(x, age)

    def announce_change(self, seconds: float = 1.0) -> None:
        """Tell the controller that the parameters under `model.constant` are about to change.

        It returns to the file's ranges at the first step that has a plan on them, and until then
        brings the plant to rest. The change is covered once `awaits_wide_plan` is False.

        Args:
            seconds: For how long from then the change may go on. After that, the controller learns
                again. `math.inf` holds the file's ranges until the next call.

        Raises:
            ValueError: `seconds` is not a number from 0.

        Example:
            >>> from rmpc_ros import Controller, load_problem
            >>> from rmpc_ros.examples import example_path
            >>> problem = load_problem(example_path("mass_spring_constant"))
            >>> controller = Controller(problem, grouping="tube")
            >>> controller.announce_change(2.0)
            >>> controller.step([0, 0, 0, 0]).ranges, controller.awaits_wide_plan
            ({'k': (0.5, 10.0)}, False)
        """
        self._ladder.announce_change(seconds)

    @property
    def awaits_wide_plan(self) -> bool:
        """Whether a change is announced, and no step since has rested on the file's ranges."""
        return self._ladder.awaits_wide_plan

    def gap(self, samples: int | None = None, held: bool = True) -> None:
        """Tell the controller that samples were lost since the last step.

        The stored plan is dropped. Under a delay or a rate limit, a gap of unknown length leaves
        the next few steps uncertified.

        Args:
            samples: How many were lost, or None if that is not known.
            held: Whether the plant went on with the last input. Otherwise it had the safe input.

        Raises:
            ValueError: `samples` is neither None nor a whole number from 1.

        Example:
            >>> from rmpc_ros import Controller, load_problem
            >>> from rmpc_ros.examples import example_path
            >>> problem = load_problem(example_path("double_integrator"))
            >>> controller = Controller(problem, grouping="tube")
            >>> _ = controller.step([-5, -2])
            >>> controller.gap()
            >>> controller.step([3, 0]).model_violation  # no single step leads there
            False
        """
        if samples is not None and not (isinstance(samples, Integral) and samples >= 1):
            raise ValueError(f"samples must be None or a whole number from 1, not {samples!r}")
        self._ladder.gap(samples, held)

    def reset(self) -> None:
        """Begin a new run, with a plant that has had the safe input. The reference stays.

        What was learnt is forgotten. After a lost sample, call `gap` instead.

        Example:
            >>> from rmpc_ros import Controller, load_problem
            >>> from rmpc_ros.examples import example_path
            >>> problem = load_problem(example_path("double_integrator"))
            >>> controller = Controller(problem, grouping="tube")
            >>> first = controller.step([1, 0])
            >>> controller.reset()
            >>> bool((controller.step([1, 0]).u == first.u).all())
            True
        """
        self._planner.reset()
        self._ladder.reset(keep_reference=True)
