"""The true plant of a problem, one step at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import Values, as_vector
from rmpc_ros.problem import Problem
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.features import centred, features_of, reads_command, resting_input
from rmpc_ros.simulation.motion import true_step
from rmpc_ros.simulation.secants import parameter_values, with_secant_blocks
from rmpc_ros.simulation.sensors import Sensors
from rmpc_ros.simulation.timeline import Timeline, draw_ages, draw_latency
from rmpc_ros.simulation.uncertainty import Realisation, random_disturbance, vertex_disturbance
from rmpc_ros.simulation.variation import first_deltas, make_variation

DISTURBANCES = ("none", "random", "vertex")


class Plant:
    """The true plant of a problem, for one choice of how its uncertainty and disturbance behave.

        x⁺ = A x + B u + Bp Δ (Cq x + Dqu u) + Bw w

    A plant that is continuous, or not affine in its parameters, is run as it was stated and not as
    the controller's model encloses it. Δ then sets its parameters. States and inputs are in
    absolute units. Under a delay, the plant starts with the default safe input on its way.

    It keeps to `model.constant` and `model.measured` under every variation. A constant keeps its
    first value, a measured parameter follows the variation no faster than its rate, and a measured
    disturbance is drawn a horizon ahead.

    Args:
        problem: The problem whose plant is run.
        parameters: Values at which to hold uncertain parameters, by name. They may be out of range.
        variation: How the other parameters move: one of `VARIATIONS`. Under "constant" they have
            the values of the problem's `simulation` section, or else the middle of their ranges.
        disturbance: How w is drawn, and any estimation error, latency and times of measurement:
            one of `DISTURBANCES`.
        seed: The seed of everything random.
        initial_state: The start state. The default is the problem's, as it is for each state
            that a mapping by name leaves out.
        sensor_error: How the errors of `measured` are drawn within their accuracy: one of
            `DISTURBANCES`. The default is `disturbance`.

    Attributes:
        steps: How many steps it has taken.
        realisation: The Δ and w of the last step.
        limit_values: The value of each row of `problem.limits` in the last step.
        age: The seconds since `state` was measured, which is zero without a `model.state_age`.
        earlier: The other states that were measured in the last step, each with its age.

    Raises:
        ValueError: An argument is not valid.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> from rmpc_ros.simulation import Plant
        >>> problem = load_problem(example_path("double_integrator"))
        >>> plant = Plant(problem, initial_state=[0, 0])
        >>> plant.step([1]).tolist(), plant.step([0]).tolist()
        ([0.5, 1.0], [1.5, 1.0])
    """

    def __init__(
        self,
        problem: Problem,
        *,
        parameters: Mapping[str, float] | None = None,
        variation: str = "constant",
        disturbance: str = "none",
        seed: int = 0,
        initial_state: Values | None = None,
        sensor_error: str | None = None,
    ) -> None:
        sensor_error = disturbance if sensor_error is None else sensor_error
        for what, kind in (("disturbance", disturbance), ("sensor_error", sensor_error)):
            if kind not in DISTURBANCES:
                hint = suggest(str(kind), DISTURBANCES)
                raise ValueError(f"unknown {what} {quote(kind)}; {hint}")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(f"seed: expected a whole number of at least 0, found {seed!r}")
        if initial_state is None:
            initial_state = problem.simulation.initial_state
        self.problem, self._secants = problem, with_secant_blocks(centred(problem))
        self._features, self._sent_rows = features_of(problem), reads_command(problem.limits)
        self._on_the_way = [resting_input(problem)] * self._features.delay
        self._state = named_vector(
            initial_state, problem.states, "initial state", problem.simulation.initial_state
        )
        # Separate streams, so that changing the variation leaves the disturbances as they were.
        self._rng = np.random.default_rng([seed, 0])
        rng = np.random.default_rng([seed, 1])
        self._variation = make_variation(self._secants, variation, parameters or {}, rng)
        self._disturbance = disturbance
        self._error_rng = np.random.default_rng([seed, 2])
        self._measured: Array = self._state
        self._measure(self._draw_error())
        self._timing_rng = np.random.default_rng([seed, 3])
        self._timeline = Timeline(resting_input(problem))
        self.age = 0.0
        self.earlier: list[tuple[Array, float]] = []
        if problem.truth is not None:  # refuse now a value at which the plant has none
            held = {**problem.simulation.parameters, **(parameters or {})}
            centres = {parameter.name: parameter.centre for parameter in problem.parameters}
            problem.truth.stated_at(centres | {k: float(v) for k, v in held.items()})
        self._sensors: Sensors | None = None
        if problem.adaptation is not None:
            rng = np.random.default_rng([seed, 4])
            start = first_deltas(self._secants, variation, parameters or {}, rng)
            self._sensors = Sensors(self._secants, start, disturbance, sensor_error, rng)
        self.steps = 0
        self.realisation: Realisation | None = None  # of the last step
        self.limit_values: Array | None = None  # each row of `problem.limits`, in the last step

    @property
    def state(self) -> Array:
        """The state that a controller gets: the true one, plus any estimation error."""
        return self._measured.copy()

    @property
    def true_state(self) -> Array:
        """The state on which the limits are judged."""
        return self._state.copy()

    @property
    def measured(self) -> dict[str, float | Sequence[float]]:
        """What the sensors give for the coming step, for each name under `model.measured`.

        A parameter has one number, from when `state` was measured. A disturbance has one for each
        step of the horizon. Each is wrong by at most its accuracy.
        """
        return self._sensors.readings if self._sensors else {}

    def step(self, u: Values, realisation: Realisation | None = None) -> Array:
        """Move on by one sample.

        Args:
            u: The input, in order or by name. It is applied as it is given, with no saturation.
            realisation: The Δ and w of this step, in place of those that the plant would draw.
                It is applied as it is given: see `admit`.

        Returns:
            The new `state`.
        """
        sent = named_vector(u, self.problem.inputs, "input")
        with np.errstate(over="ignore", invalid="ignore"):  # an unstable plant may run away
            if self._features.between_ticks:
                self.realisation = self._timed_step(sent, realisation)
            else:
                acting, *self._on_the_way = [*self._on_the_way, sent]
                self.realisation = realisation or self.draw(acting)
                self._judge(sent, acting, self.realisation)
                self._move(acting, self.realisation)
                self._measure(self.realisation.error)
        self.end_sample()
        return self.state

    def end_sample(self) -> None:
        """Count a step, and measure for the next. `step` does this by itself."""
        self.steps += 1
        if self._sensors:
            self._sensors.advance(self.age)

    def draw(self, u: Array) -> Realisation:
        """Return the Δ, w and error that the plant chooses for a step that begins under u."""
        x, u = self._state - self._features.state, u - self._features.input
        Delta = self._variation(self.steps, x, u)
        return self.admit(Realisation(Delta, self._draw_w(), self._draw_error()))

    def admit(self, wish: Realisation) -> Realisation:
        """Return the nearest to `wish` that keeps the constants, and agrees with `measured`.

        The measured values head for those of the wish in the steps that follow.
        """
        return self._sensors.admit(wish) if self._sensors else wish

    def hold(self, u: Array, seconds: float, realisation: Realisation) -> None:
        """Move a continuous plant on by `seconds` under u and a `realisation`, and measure it."""
        truth = self.problem.truth
        if truth is None or truth.hold is None:
            raise ValueError("a discrete model says nothing of the plant within a sample")
        values = parameter_values(self._secants, realisation.Delta)
        part = replace(truth, hold=seconds)
        self._state = true_step(self.problem, part, values, self._state, u, realisation.w)
        self._measure(realisation.error)

    def _timed_step(self, sent: Array, given: Realisation | None) -> Realisation:
        """Take a step in which commands take effect, and states are measured, between the ticks."""
        timing, timeline, rng = self._features.between_ticks, self._timeline, self._timing_rng
        assert timing is not None
        realisation = given or self.draw(timeline.acting)
        kind = "vertex" if given else self._disturbance
        latency, ages = realisation.latency, realisation.ages
        latency = draw_latency(timing, kind, rng) if latency is None else latency
        ages = draw_ages(timing, self.age, kind, rng) if ages is None else ages

        timeline.send(sent, latency)
        self._judge(sent, timeline.acting, realisation)
        remaining = timing.sample_time
        measured = [(self._measured, self.age + remaining)]
        for age in (*ages, 0.0):
            for acting, seconds in timeline.advance(remaining - age):
                self.hold(acting, seconds, realisation)
            self._measure(realisation.error)
            measured.append((self._measured, age))
            remaining = age
        self._measured, self.age = measured[-2]  # the very last is only the end of the step
        self.earlier = measured[1:-2]
        return replace(realisation, latency=latency, ages=ages)

    def _p(self, acting: Array, realisation: Realisation) -> Array:
        model, point = self._secants.model, self._features
        q = model.Cq @ (self._state - point.state) + model.Dqu @ (acting - point.input)
        return realisation.Delta @ q

    def _judge(self, sent: Array, acting: Array, realisation: Realisation) -> None:
        """Work out `limit_values` at the start of a step."""
        limits, p, w = self._secants.limits, self._p(acting, realisation), realisation.w
        if (truth := self.problem.truth) is None:
            rows = limits.C @ self._state + limits.Du @ acting + limits.Dp @ p + limits.Dw @ w
        else:
            values = parameter_values(self._secants, realisation.Delta)
            p = p[: truth.stated.Bp.shape[1]]
            direct = limits.Dp[:, : len(p)] @ p + limits.Dw @ w
            rows = truth.limits_at(values) @ np.r_[self._state, acting] + direct
        self.limit_values = np.where(self._sent_rows, limits.Du @ sent, rows)

    def _move(self, acting: Array, realisation: Realisation) -> None:
        model, point = self._secants.model, self._features
        p, w = self._p(acting, realisation), realisation.w
        if (truth := self.problem.truth) is None:
            x, u = self._state - point.state, acting - point.input
            self._state = point.state + model.A @ x + model.B @ u + model.Bp @ p + model.Bw @ w
        else:
            values = parameter_values(self._secants, realisation.Delta)
            moved = true_step(self.problem, truth, values, self._state, acting, w)
            self._state = moved + truth.stated.Bp @ p[: truth.stated.Bp.shape[1]]

    def _measure(self, error: Array | None) -> None:
        self._measured = self._state if error is None else self._state + error

    def _draw_error(self) -> Array | None:
        bound = self._features.error
        if self._disturbance == "none" or not bound.any():
            return None
        share = self._error_rng.uniform(-1.0, 1.0, len(bound))
        return bound * (np.sign(share) if self._disturbance == "vertex" else share)

    def _draw_w(self) -> Array:
        model = self._secants.model
        if self._disturbance == "random":
            return random_disturbance(model, self._rng)
        if self._disturbance == "vertex":
            return vertex_disturbance(model, self._rng)
        return np.zeros(model.Bw.shape[1])


def named_vector(
    value: Values, names: tuple[str, ...], what: str, default: Array | None = None
) -> Array:
    """Return `as_vector`'s result, with any error worded as the command line's others are."""
    if isinstance(value, Mapping):
        return as_vector(value, names, what, default)
    try:
        return as_vector(value, names, what)
    except ValueError:
        expected = f"{len(names)} finite numbers ({', '.join(names)})"
        found = value.tolist() if isinstance(value, np.ndarray) else value
        raise ValueError(f"{what}: expected {expected}, found {quote(found)}") from None
