"""One tick, from a measured state to the input that answers it. `Ladder._tick` is the whole of it.

The *ladder* is the list of ways to get an input, best first, and each of them is a *rung*. Only
`_certified_rungs` offers a certified step, and `Fallback` holds all that a later tick's
certificate can rest on without a solve. One `Regime` is *in force* at a time: that on whose ranges
the stored plan was made.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import replace

import numpy as np

from rmpc_ros.adapting.measurements import Reading
from rmpc_ros.arrays import Array
from rmpc_ros.control.adapter import Adapter
from rmpc_ros.control.arguments import (
    Values,
    as_age,
    as_readings,
    as_reference,
    as_safe_input,
    as_seconds,
    as_vector,
)
from rmpc_ros.control.best_effort import BestEffort
from rmpc_ros.control.choice import choose, planned_core
from rmpc_ros.control.fallback import Fallback, Mode
from rmpc_ros.control.front_end import FrontEnd
from rmpc_ros.control.recovery import OnBrokenLimit
from rmpc_ros.control.regime import Regime
from rmpc_ros.control.workshop import Workshop
from rmpc_ros.offline.table import Table
from rmpc_ros.prediction.carry import Estimate, Window
from rmpc_ros.prediction.plan import Answer, Request, no_plan
from rmpc_ros.prediction.step import SOLVED, Failure, Step
from rmpc_ros.problem import Cost, Problem
from rmpc_ros.problem.features import adaptation_of
from rmpc_ros.problem.nonlinear.trials import nonlinear_of
from rmpc_ros.terminal.family import Terminal

_UNEXPLAINED = "model violation: the stated uncertainty and disturbance do not explain this state"
_UNLEARNT = "returning to the file's ranges, to learn again"
_AWAITING = "a change is announced: coming to rest until there is a plan on the file's ranges"
_UNKNOWN_PAST = "not certified: the inputs that the plant had during the gap are not known"
_STRAYED = "not certified: the state is carried from a measurement beyond the limits"
TIMING_FAULT = "timing fault"
_WITHDRAWN = "not certified until a solve succeeds"
_INADMISSIBLE = "the reference is no admissible equilibrium"


_Tick = Generator[Request, tuple[Answer | None, Failure], Step]
_Requests = Callable[[Regime], Request]  # this tick's, in the core problem of each regime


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
        *,
        workshop: Workshop | None = None,
    ) -> None:
        """`terminal` is a planner's set, which is checked again; by default, that of `auto`.

        With a `workshop`, it plans on narrower ranges too, and None means that no set was found.
        """
        self.problem, self.safe_input = problem, as_safe_input(problem, safe_input)
        if problem.terminal != "invariant":
            terminal = None
        elif terminal is None and not (workshop and adaptation_of(problem).parameters):
            terminal = choose(planned_core(problem, table), table, "auto").terminal
        self._whole = whole = Regime(problem, terminal, table, on_broken_limit)
        self.terminal, self._regime = whole.terminal, whole  # the regime that is in force
        if workshop:
            workshop.set_terminal(whole.terminal)
        self._adapter, self._carrier = Adapter(whole, workshop), whole.carrier
        core = whole.core if table is None else replace(whole.core, sizes=None)
        self._front = FrontEnd(problem, core, self.safe_input)
        self._nonlinear = nonlinear_of(problem)
        holds_in_place = self._nonlinear is not None and safe_input is None
        self._best_effort = BestEffort(self.safe_input, holds_in_place, on_broken_limit)
        self._cost: Cost | None = None  # the user's new one, if there is one
        self.state = problem.simulation.initial_state  # the estimate at the last tick
        self._doubt, self._doubted_ticks = "", 0  # a fault of the timing, and how long it tells
        self._number, self._was_certified = 0, False
        self._resting: Array | None = None  # where the plant waits for an announced change
        self._waiting: _Tick | None = None  # a tick that `decide` has yet to finish
        self._last: tuple[Array, Array] | None = None  # state and input, if the next follows them
        self.reset()

    def _tick(self, window: Window, readings: Mapping[str, Reading]) -> _Tick:
        fallback, adapter, past = self._fallback, self._adapter, self._front.past_inputs

        # 1. Estimate the state, and express it as the core problem in force has it.
        estimate = self._regime.carrier.carried(window, past)
        self.state, x = estimate.x, self._regime.state_of(estimate.x, past)

        # 2. Ask whether the model and what was learnt explain it. If not, trust nothing stored.
        # Nobody can tell after a fault of the timing, which no stored plan has allowed for either.
        if estimate.fault:
            self.doubt(self._doubt if self._doubted_ticks else estimate.fault)
        strayed, last, monitor = self._has_strayed(estimate), self._last, self._regime.monitor
        unexplained = last is not None and not monitor.explains(
            *last, x, fallback.age, fallback.preview
        )
        unexplained |= not adapter.explains(readings, window)
        notes = [_UNEXPLAINED * unexplained, _STRAYED * strayed]
        if unexplained:
            fallback.withdraw()
            notes.append(_UNLEARNT * adapter.unlearn())
        elif adapter.steps_covered(self._regime):
            fallback.advance(x)
        else:  # a parameter may have left the ranges of what is stored
            fallback.drop()

        # 3. Hand out a request, and wait here while the caller solves it or gives up.
        self._number += 1
        regimes = adapter.to_try(self._regime, fallback.is_storing)
        requests = self._requests(window, estimate, x)
        request = self._for_the_solver(regimes, requests)
        solved, failure = yield request
        if solved is None or solved.number != request.number:
            solved = replace(no_plan(request, failure), narrowing=request.narrowing)
        solved_in = next(each for each in regimes if each.narrowing == solved.narrowing)
        notes += [*adapter.notes, solved.step.detail]

        # 4. Take the highest certified rung that the guard lets pass, and store its plan.
        step, trusted = None, self._front.past_is_known and not self._doubted_ticks and not strayed
        for offer in self._certified_rungs(requests, regimes, solved, solved_in) if trusted else ():
            objection = self._regime.guard.objection(requests(self._regime), offer.step.u)
            if not objection:
                step = offer.step if offer.plan is None else fallback.follow(offer.plan, offer.step)
                break
            notes.append(f"{offer.step.source} is not certified: {objection}")
            fallback.withdraw()

        # 5. With no such rung, make the best effort, which promises nothing.
        if step is None:
            self._enter(solved_in)
            x = requests(solved_in).x
            step, reason = self._best_effort.step(solved_in, self.state, x, solved.step)
            notes += [self._distrust(), reason]
        else:
            self._best_effort.end(self._regime)
        regime, request = self._regime, requests(self._regime)
        covered_steps = min(step.certified_steps, adapter.steps_covered(regime))

        # 6. Hold the input to its limits, and keep it for the next tick's monitor and learner.
        x, guard = request.x, regime.guard
        u = guard.saturated(x, step.u)
        self._last, self._was_certified = (x, u) if trusted else None, step.certified
        self._doubted_ticks = max(self._doubted_ticks - 1, 0)
        adapter.answered(regime, window if trusted else None, u, past)
        notes.append(_AWAITING * adapter.awaits_wide_plan)

        # 7. Say whether the reference can be met. A lower rung has not looked at it.
        fresh, admissible = step.source in SOLVED, step.reference_admissible
        if not fresh:
            admissible = self._weighted(regime).goals.goal(request.reference).admissible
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
            certified_steps=covered_steps,
            ranges=dict(regime.ranges),
            detail="; ".join(filter(None, notes)),
        )
        return self._front.to_user(step, regime.problem, regime.policies)

    def _has_strayed(self, estimate: Estimate) -> bool:
        """Return whether a carried state may have begun where the equations are not enclosed.

        After a certified tick it has not, since the plant has kept its limits from then on.
        """
        nonlinear, x = self._nonlinear, estimate.oldest
        if nonlinear is None or x is None or (self._was_certified and self._last is not None):
            return False
        return not nonlinear.is_within_limits(x, self._whole.features.error)

    def _requests(self, window: Window, estimate: Estimate, x_in_force: Array) -> _Requests:
        """Return this tick's request for any regime, given the state in the one in force."""
        in_force, past, number = self._regime, self._front.past_inputs, self._number
        reference = self._front.to_core(estimate.x, self._reference)
        preview = self._adapter.preview if window.is_centred else {}
        made: dict[Regime, Request] = {}  # `functools.cache` takes longer to set up than this saves

        def request_in(regime: Regime) -> Request:
            if regime not in made:
                x = x_in_force
                if regime is not in_force:
                    x = regime.state_of(regime.carrier.carried(window, past).x, past)
                wanted = regime.reference_of(reference, self._whole)
                rounding = regime.rounding.at_a_limit(x)
                made[regime] = Request(number, x, wanted, rounding, preview, regime.narrowing)
            return made[regime]

        return request_in

    def _for_the_solver(self, regimes: list[Regime], requests: _Requests) -> Request:
        """Join the requests of one or two regimes. Before a change, a learnt one heads for rest."""
        *first, last = map(requests, regimes)
        is_in_force = regimes[-1] is self._regime
        if not (self._adapter.awaits_wide_plan and is_in_force):
            self._resting = None
        else:
            wide = self._adapter.target
            if self._resting is None:
                self._resting = wide.rest_near(requests(wide).x)
            resting = np.tile(self._resting, (self.problem.horizon + 1, 1))
            last = replace(last, reference=self._regime.reference_of(resting, wide))
        return replace(first[0], otherwise=last, quick=is_in_force) if first else last

    def _certified_rungs(
        self, requests: _Requests, regimes: list[Regime], solved: Answer, solved_in: Regime
    ) -> Iterator[Answer]:
        """Offer each rung's step, best first, with its regime in force.

        A rung is looked at only if those above it fail. Each of the `regimes` covers this step.
        """
        fallback, whole = self._fallback, self._whole

        # This tick's own solve.
        if solved.plan is not None:
            self._enter(solved_in)
            yield solved.ending_in(solved_in.terminal) if solved.narrowing else solved

        # The plan of an earlier tick, or the terminal law if that plan has run out.
        if stored := fallback.step(requests(self._regime).x):
            yield Answer(self._number, stored)

        # The law of a table's cell, whose certificate is checked again at this state.
        if whole.table_rung and (cell := whole.table_rung.answer(requests(whole))):
            self._enter(whole)
            yield cell

        # The terminal law, if the state happens to lie in a terminal set.
        for regime in regimes:
            x, terminal = requests(regime).x, regime.terminal
            if terminal and (theta := terminal.holding(x)) is not None:
                self._enter(regime)
                fallback.hold(terminal, theta)
                if held := fallback.step(x):
                    yield Answer(self._number, held)

    def _enter(self, regime: Regime) -> None:
        """Put a regime in force. If it is another, what was stored for the last is dropped."""
        if regime is not self._regime:
            self._best_effort.end(self._regime)
            self._regime, model = regime, regime.core.model
            self._fallback.change_model(model.A, model.B, regime.covered_steps)

    def _weighted(self, regime: Regime) -> Regime:
        if self._cost is not None:
            regime.set_cost(self._cost)
        return regime

    def _distrust(self) -> str:
        """Return why no certificate is trusted at this tick, or "" if one would be."""
        if self._doubted_ticks:
            return f"{TIMING_FAULT}: {self._doubt}"
        if not self._front.past_is_known:
            return _UNKNOWN_PAST
        return _WITHDRAWN * (self._fallback.mode is Mode.WITHDRAWN)

    def stop(self) -> Array:
        """Return the safe input for a caller who sends it between ticks. Call `gap` afterwards."""
        u = self._best_effort.safe_input(self._regime, self.state)
        self._front.set_safe_input(u)
        return u

    def measure(self, x: Values, age: float) -> None:
        """Take in a further state: see `Controller.measure`."""
        self._carrier.take(as_vector(x, self.problem.states, "the state"), as_age(age))

    def observe(
        self,
        x: Values,
        reference: Values | None = None,
        age: float = 0.0,
        measured: Mapping[str, object] | None = None,
        measured_ages: Mapping[str, float] | None = None,
    ) -> Request:
        """Begin a tick at the state x. A bad argument raises ValueError and changes nothing.

        What is `measured` is as old as x, unless `measured_ages` has its own age.
        """
        state, age = as_vector(x, self.problem.states, "the state"), as_age(age)
        readings = as_readings(self.problem, measured, measured_ages or {}, age)
        if reference is not None:
            self._reference = as_reference(self.problem, reference)
        if self._waiting is not None:  # the last sample got no input
            self.gap()
        self._carrier.take(state, age)
        tick = self._tick(self._carrier.window(), readings)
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
        self._adapter.gap()
        self._best_effort.gap()
        self._fallback.drop()
        self._waiting = self._last = None

    def doubt(self, fault: str, ticks: int = 1) -> None:
        """Certify none of so many ticks, from any that waits, since the timing is not as stated."""
        self._doubt, self._doubted_ticks = fault, max(self._doubted_ticks, ticks)
        self._adapter.doubt()
        self._fallback.drop()
        self._last = None

    def announce_change(self, seconds: float) -> None:
        """Take note that the constants are about to change: see `Controller.announce_change`."""
        self._adapter.announce_change(as_seconds(seconds))

    @property
    def awaits_wide_plan(self) -> bool:
        return self._adapter.awaits_wide_plan

    @property
    def refused_measurements(self) -> Mapping[str, str]:
        """What the last step's `detail` says of each measurement that was out of range."""
        return self._adapter.refused

    def reset(self, keep_reference: bool = False) -> None:
        """Begin a new run, with a plant that has had the safe input."""
        self._best_effort.end(self._regime)
        self._regime, model = self._whole, self._whole.core.model
        self._fallback = Fallback(model.A, model.B, self._whole.covered_steps)
        self._adapter.reset()
        self._front.reset()
        self._carrier.forget()
        self._doubt, self._doubted_ticks = "", 0
        self._waiting = self._last = self._resting = None
        if not keep_reference:
            self._reference = as_reference(self.problem, self.problem.stated_reference)

    def set_cost(self, cost: Cost) -> None:
        """Judge the reference, and trim it, by other weights from the next step on."""
        self._cost = cost
        self._front.set_weights(self._weighted(self._whole).core)
