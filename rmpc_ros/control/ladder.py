"""One tick, from a measured state to the input that answers it. `Ladder._tick` is the whole of it.

The *ladder* is the list of ways to get an input, best first, and each of them is a *rung*. Only
`_certified_rungs` offers a certified step, and `Fallback` holds all that a later tick's
certificate can rest on without a solve.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import Values, as_age, as_reference, as_safe_input, as_vector
from rmpc_ros.control.choice import checked_terminal, choose, planned_core, reweighted
from rmpc_ros.control.fallback import Fallback, Mode
from rmpc_ros.control.front_end import FrontEnd
from rmpc_ros.control.guard import Guard
from rmpc_ros.control.monitor import Monitor
from rmpc_ros.control.recovery import OnBrokenLimit, Recovery
from rmpc_ros.control.rounding import Rounding
from rmpc_ros.offline.table import Table
from rmpc_ros.offline.table_rung import TableRung
from rmpc_ros.prediction.carry import Carrier, Estimate
from rmpc_ros.prediction.plan import Answer, Request, no_plan
from rmpc_ros.prediction.sides import covered_steps
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.prediction.step import SOLVED, Failure, Source, Step
from rmpc_ros.problem import Cost, Problem
from rmpc_ros.problem.enclosing.core import operating_point
from rmpc_ros.problem.features import features_of
from rmpc_ros.problem.nonlinear.holding import Holder
from rmpc_ros.problem.nonlinear.trials import nonlinear_of
from rmpc_ros.terminal.family import Terminal
from rmpc_ros.terminal.named_goal import Goals

_UNEXPLAINED = "model violation: the stated uncertainty and disturbance do not explain this state"
_UNKNOWN_PAST = "not certified: the inputs that the plant had during the gap are not known"
_STRAYED = "not certified: the state is carried from a measurement beyond the limits"
TIMING_FAULT = "timing fault"
_WITHDRAWN = "not certified until a solve succeeds"
_INADMISSIBLE = "the reference is no admissible equilibrium"


_Tick = Generator[Request, tuple[Answer | None, Failure], Step]


class Ladder:
    """Runs ticks around a solver that it does not own, and that may be in another process.

    `observe` runs a tick up to the point where it needs the solver, and `decide` runs the rest.
    """

    def __init__(
        self,
        problem: Problem,
        table: Table | None = None,
        terminal: Terminal | None = None,
        safe_input: Values | None = None,
        on_broken_limit: OnBrokenLimit = "least_excess",
    ) -> None:
        """`terminal` is a planner's set, which is checked again; by default, that of `auto`."""
        self.problem, self.safe_input = problem, as_safe_input(problem, safe_input)
        self._core = core = planned_core(problem, table)
        self._table = table
        self._table_rung = None if table is None else TableRung(core, table)
        self.terminal = None
        if core.terminal == "invariant":
            known = terminal or choose(core, table, "auto").terminal
            self.terminal = known and checked_terminal(core, known)
        self._goals = Goals(core, self.terminal)

        if table is not None:  # no tolerance here may rest on the sizes that a table brings
            core = replace(core, sizes=None)
        stage, origin = Stage(core), operating_point(problem, core)
        self._monitor, self._guard = Monitor(stage, origin), Guard(core, features_of(problem))
        self._rounding = Rounding(stage.scales.x, origin[: len(stage.A)])
        self._front = FrontEnd(problem, core, self.safe_input)
        self._nonlinear = nonlinear_of(problem)
        self._holder = Holder(problem) if self._nonlinear and safe_input is None else None
        self._carrier, self._on_broken_limit = Carrier(problem), on_broken_limit
        self._recovery = None if on_broken_limit == "least_excess" else Recovery(core)
        self.state = problem.simulation.initial_state  # the estimate at the last tick
        self._doubt, self._doubted_ticks = "", 0  # a fault of the timing, and how long it tells
        self._number, self._was_certified = 0, False
        self._refuge: Array | None = None  # the centre at which a best effort stops the plant
        self._waiting: _Tick | None = None  # a tick that `decide` has yet to finish
        self._last: tuple[Array, Array] | None = None  # state and input, if the next follows them
        self.reset()

    def _tick(self, estimate: Estimate) -> _Tick:
        fallback, guard = self._fallback, self._guard

        # 1. Express the state and the reference as the core problem has them.
        x, reference = self._front.to_core(estimate.x, self._reference)

        # 2. Ask the monitor whether the model explains this state. If not, trust nothing stored.
        # It cannot tell after a fault of the timing, which no stored plan has allowed for either.
        if estimate.fault:
            self.doubt(self._doubt if self._doubted_ticks else estimate.fault)
        strayed, last = self._has_strayed(estimate), self._last
        unexplained = last is not None and not self._monitor.explains(*last, x, fallback.age)
        if unexplained:
            fallback.withdraw()
        else:
            fallback.advance(x)

        # 3. Hand out a request, and wait here while the caller solves it or gives up.
        self._number += 1
        request = Request(self._number, x, reference, self._rounding.at_a_limit(x))
        solved, failure = yield request
        if solved is None or solved.number != request.number:
            solved = no_plan(request, failure)
        notes = [_UNEXPLAINED * unexplained, _STRAYED * strayed, solved.step.detail]

        # 4. Take the highest certified rung that the guard lets pass, and store its plan.
        step, trusted = None, self._front.past_is_known and not self._doubted_ticks and not strayed
        for offer in self._certified_rungs(request, solved) if trusted else ():
            objection = guard.objection(request, offer.step.u)
            if not objection:
                step = offer.step if offer.plan is None else fallback.follow(offer.plan, offer.step)
                break
            notes.append(f"{offer.step.source} is not certified: {objection}")
            fallback.withdraw()

        # 5. With no such rung, make the best effort, which promises nothing.
        if step is None:
            step, reasons = self._best_effort(x, solved.step)
            notes += reasons
        else:
            self._end_best_effort()

        # 6. Hold the input to its limits, and keep it for the next tick's monitor.
        u = guard.saturated(x, step.u)
        self._last, self._was_certified = (x, u) if trusted else None, step.certified
        self._doubted_ticks = max(self._doubted_ticks - 1, 0)

        # 7. Say whether the reference can be met. A lower rung has not looked at it.
        fresh, admissible = step.source in SOLVED, step.reference_admissible
        if not fresh:
            admissible = self._goals.goal(reference).admissible
        if not admissible:
            notes.append(f"{_INADMISSIBLE}: going to the nearest one" if fresh else _INADMISSIBLE)

        # 8. Add what is true of this tick whichever rung answered, and go back to the user's terms.
        rest = step.equilibrium  # NaN for a state that drifts, which shows its present value
        step = step.but(
            u=u,
            infeasible=solved.step.infeasible,
            failure=solved.step.failure,
            model_violation=unexplained,
            equilibrium=None if rest is None else np.where(np.isnan(rest), x, rest),
            reference_admissible=admissible,
            detail="; ".join(filter(None, notes)),
        )
        return self._front.to_user(step)

    def _has_strayed(self, estimate: Estimate) -> bool:
        """Return whether a carried state may have begun where the equations are not enclosed.

        After a certified tick it has not, since the plant has kept its limits from then on.
        """
        nonlinear, x = self._nonlinear, estimate.oldest
        if nonlinear is None or x is None or (self._was_certified and self._last is not None):
            return False
        return not nonlinear.is_within_limits(x, features_of(self.problem).error)

    def _certified_rungs(self, request: Request, solved: Answer) -> Iterator[Answer]:
        """Offer each rung's step, best first. A rung is looked at only if those above it fail."""
        fallback, x = self._fallback, request.x

        # This tick's own solve.
        if solved.plan is not None:
            yield solved

        # The plan of an earlier tick, or the terminal law if that plan has run out.
        if stored := fallback.step(x):
            yield Answer(request.number, stored)

        # The law of a table's cell, whose certificate is checked again at this state.
        if self._table_rung and (cell := self._table_rung.answer(request)):
            yield cell

        # The terminal law, if the state happens to lie in a terminal set.
        if self.terminal and (theta := self.terminal.holding(x)) is not None:
            fallback.hold(self.terminal, theta)
        if held := fallback.step(x):
            yield Answer(request.number, held)

    def _best_effort(self, x: Array, solved: Step) -> tuple[Step, list[str]]:
        """Return the solver's input, or the terminal law's, or the safe input, with the reasons."""
        reasons, refuge, self._refuge = [], self._refuge, None
        if self._doubted_ticks:
            reasons.append(f"{TIMING_FAULT}: {self._doubt}")
        elif not self._front.past_is_known:
            reasons.append(_UNKNOWN_PAST)
        elif self._fallback.mode is Mode.WITHDRAWN:
            reasons.append(_WITHDRAWN)
        if self._recovery and not solved.certified:
            if self._on_broken_limit == "safe_input" and self._recovery.broken(x).any():
                reasons.append("beyond a limit: safe input")
                return self._safe_step().but(tightest=solved.tightest), reasons
            if self._on_broken_limit == "recover" and (u := self._recovery.input_at(x)) is not None:
                reasons.append("returning from beyond a limit, within the others")
                return Step(u, False, Source.BEST_EFFORT, tightest=solved.tightest), reasons
        if np.isfinite(solved.u).all():
            return Step(solved.u, False, Source.BEST_EFFORT, tightest=solved.tightest), reasons
        if self.terminal and (theta := self.terminal.holding(x)) is not None:
            return Step(self.terminal.law(x, theta), False, Source.BEST_EFFORT), reasons
        if self.terminal and (self._core.timed or self._holder):  # a hiccup must not cut the power
            reasons.append("no certified plan: coming to rest")
            # Under a load that the model lacks, a centre that followed the state would creep.
            theta = self.terminal.nearest(x) if refuge is None else refuge
            self._refuge = theta if self._holder else None
            return Step(self.terminal.law(x, theta), False, Source.BEST_EFFORT), reasons
        reasons.append("no certified plan: safe input")
        return self._safe_step(), reasons

    def _end_best_effort(self) -> None:
        self._refuge = None
        if self._recovery:
            self._recovery.reset()

    def _safe_step(self) -> Step:
        u = self._present_safe_input() - features_of(self.problem).input
        return Step(np.pad(u, (0, self._core.virtual_inputs)), False, Source.BEST_EFFORT)

    def _present_safe_input(self) -> Array:
        """Return the stated one. Under `model.dynamics`, the default holds the plant in place."""
        return self._holder.input_at(self.state) if self._holder else self.safe_input

    def stop(self) -> Array:
        """Return the safe input for a caller who sends it between ticks. Call `gap` afterwards."""
        u = self._present_safe_input()
        self._front.set_safe_input(u)
        return u

    def measure(self, x: Values, age: float) -> None:
        """Take in a further state: see `Controller.measure`."""
        self._carrier.take(as_vector(x, self.problem.states, "the state"), as_age(age))

    def observe(self, x: Values, reference: Values | None = None, age: float = 0.0) -> Request:
        """Begin a tick at the state x. A bad argument raises ValueError and changes nothing."""
        measured, age = as_vector(x, self.problem.states, "the state"), as_age(age)
        if reference is not None:
            self._reference = as_reference(self.problem, reference)
        if self._waiting is not None:  # the last sample got no input
            self.gap()
        self._carrier.take(measured, age)
        estimate = self._carrier.estimate(self._front.past_inputs)
        self.state, tick = estimate.x, self._tick(estimate)
        request, self._waiting = next(tick), tick
        return request

    def decide(self, answer: Answer | None = None, failure: Failure = Failure.OUT_OF_TIME) -> Step:
        """Finish the tick that `observe` began, and return its step.

        An answer to an older request is ignored. `failure` is why there is none, if there is none.
        """
        tick, self._waiting = self._waiting, None
        if tick is None:
            raise RuntimeError("decide() needs a state from observe() first")
        try:
            tick.send((answer, failure))
        except StopIteration as finished:  # which carries what a generator returns
            return finished.value
        raise AssertionError("a tick waits only once")

    def gap(self, samples: int | None = None, held: bool = True) -> None:
        """Take note of lost samples: see `Controller.gap`."""
        if self._waiting is not None:  # it got no input either
            samples = samples and samples + 1
        self._front.gap(samples, held)
        self._carrier.forget()
        self._fallback.drop()
        self._waiting = self._last = self._refuge = None

    def doubt(self, fault: str, ticks: int = 1) -> None:
        """Certify none of so many ticks, from any that waits, since the timing is not as stated."""
        self._doubt, self._doubted_ticks = fault, max(self._doubted_ticks, ticks)
        self._fallback.drop()
        self._last = None

    def reset(self, keep_reference: bool = False) -> None:
        """Begin a new run, with a plant that has had the safe input."""
        model = self._core.model
        self._fallback = Fallback(model.A, model.B, covered_steps(self._core))
        self._front.reset()
        self._carrier.forget()
        self._doubt, self._doubted_ticks = "", 0
        self._end_best_effort()
        self._waiting = self._last = None
        if not keep_reference:
            self._reference = as_reference(self.problem, self.problem.stated_reference)

    def set_cost(self, cost: Cost) -> None:
        """Judge the reference, and trim it, by other weights from the next step on."""
        self._core = reweighted(self._core, self.problem, self._table, cost)
        self._goals = Goals(self._core, self.terminal)
        self._front.set_weights(self._core)
