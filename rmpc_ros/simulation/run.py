"""The record of a closed-loop run, and what follows from it."""

from __future__ import annotations

import csv
import io
import os
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.control.arguments import Values, as_reference, is_by_name
from rmpc_ros.files import write_atomically
from rmpc_ros.prediction.judge import Judge, input_changes, slack_between
from rmpc_ros.prediction.scaling import scales_of
from rmpc_ros.prediction.sides import ON_THE_LIMIT
from rmpc_ros.prediction.step import SOLVED, Failure, Margin, Step
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import adaptation_of, features_of, resting_input
from rmpc_ros.problem.names import Completion, NamedReference, names_of
from rmpc_ros.simulation.progress import Progress
from rmpc_ros.simulation.secants import parameter_values, with_secant_blocks
from rmpc_ros.simulation.sensors import Measured
from rmpc_ros.simulation.uncertainty import Realisation

TOLERANCE = ON_THE_LIMIT  # of a limit's size; a smaller excess is rounding


@dataclass(frozen=True, eq=False)
class Tick:
    """What the controller is asked in one step of `run_loop`.

    Attributes:
        reference: The state to track, or one for each step of the horizon, or a mapping that gives
            such values to some states or outputs by name.
        deadline: The seconds that the step may take. None is no limit, and 0 is a missed solve.

    Example:
        >>> from rmpc_ros import Controller, load_problem
        >>> from rmpc_ros.examples import example_path
        >>> from rmpc_ros.simulation import Plant, Tick, run_loop
        >>> problem = load_problem(example_path("double_integrator"))
        >>> ticks = [Tick(problem.reference), Tick(problem.reference, deadline=0)]
        >>> run = run_loop(Controller(problem, grouping="tube"), Plant(problem), ticks)
        >>> print(run.steps[1].source)
        previous_plan
    """

    reference: Values
    deadline: float | None = None


def asked_by(problem: Problem, tick: Tick) -> Array | NamedReference:
    """Return a tick's reference: its named values, or else its states with one in each row."""
    if is_by_name(tick.reference):
        return as_reference(problem, tick.reference)
    return np.asarray(tick.reference, dtype=float).reshape(-1, len(problem.states))


@dataclass(frozen=True, eq=False)
class Run:
    """The record of T steps of a closed loop, which `run_loop` returns.

    Attributes:
        problem: The problem of the plant.
        states: The true states, with T + 1 rows.
        limit_values: The value of each row of `problem.limits`, with T + 1 rows. In the last, a
            limit that needs more than the state is NaN.
        ticks: What the controller was asked at each step.
        steps: What it answered.
        realisations: What Δ and w did.
        diverged: The run ended early, with the state out of all proportion.
        measurements: `Plant.measured` at each step. It is empty if nothing is measured.

    Example:
        >>> from rmpc_ros import Controller, load_problem
        >>> from rmpc_ros.examples import example_path
        >>> from rmpc_ros.simulation import Plant, run_loop
        >>> problem = load_problem(example_path("double_integrator"))
        >>> run = run_loop(Controller(problem, grouping="tube"), Plant(problem), 20)
        >>> run.states.shape, run.inputs.shape, bool(run.certified.all()), run.failed
        ((21, 2), (20, 1), True, False)
    """

    problem: Problem
    states: Array
    limit_values: Array
    ticks: tuple[Tick, ...]
    steps: tuple[Step, ...]
    realisations: tuple[Realisation, ...]
    diverged: bool = False
    measurements: tuple[Measured, ...] = ()

    @property
    def times(self) -> Array:
        """The time of each step, in seconds from the first."""
        return self.problem.sample_time * np.arange(len(self.steps), dtype=float)

    @property
    def inputs(self) -> Array:
        """The input of each step, one in each row."""
        return np.array([step.u for step in self.steps])

    @property
    def outputs(self) -> Array:
        """The outputs at each step, one step in each row."""
        return outputs_along(self.problem, self.states, self.inputs, self.limit_values)

    @cached_property
    def references(self) -> Array:
        """The state to track at each step, or its first row if it varies along the horizon.

        Of a reference by name, it has the named values, and is otherwise the step's equilibrium.
        """
        rows: list[Array] = []
        completion, near, completed = None, self.states[0], None
        for asked, step in zip(self._asked, self.steps):
            if not isinstance(asked, NamedReference):
                rows.append(asked[0])
                completed = None
            elif completed == (now := (asked.names, asked.levels[0].tolist())):
                rows.append(rows[-1])
            else:
                completion = completion or Completion(self.problem, scales_of(self.problem))
                if step.source in SOLVED and step.equilibrium is not None:
                    near, completed = step.equilibrium, now
                else:
                    completed = None
                rows.append(completion.of(asked, near)[0])
        return np.array(rows)

    @cached_property
    def named_references(self) -> dict[str, Array]:
        """For each state and output, what each step asked of it, or NaN where it was free."""
        names = names_of(self.problem)
        series = {name: np.full(len(self.ticks), np.nan) for name in names.measures}
        for k, asked in enumerate(self._asked):
            if isinstance(asked, NamedReference):
                values = zip(asked.names, asked.levels[0] + names.rows(asked.names)[1])
            else:
                values = zip(names.states, asked[0])
            for name, value in values:
                series[name][k] = value
        return series

    @cached_property
    def _asked(self) -> list[Array | NamedReference]:
        return [asked_by(self.problem, tick) for tick in self.ticks]

    @property
    def certified(self) -> Mask:
        """Whether each step was certified."""
        return np.array([step.certified for step in self.steps], dtype=bool)

    @cached_property
    def true_parameters(self) -> dict[str, Array]:
        """The value of each uncertain parameter at each step, by name."""
        secants = with_secant_blocks(self.problem)
        values = [parameter_values(secants, each.Delta) for each in self.realisations]
        return {name: np.array([each[name] for each in values]) for name in self.problem.ranges}

    @property
    def solve_times(self) -> Array:
        """The seconds that each step took."""
        return np.array([step.solve_time for step in self.steps])

    @property
    def cost(self) -> float:
        """J = Σ_{k<T} (x−r)ᵀQ(x−r) + (u−ū)ᵀR(u−ū), plus the cost of the inputs' changes.

        It also has the weighted outputs that read an input, which are no part of the matrix Q.
        """
        features, cost = features_of(self.problem), self.problem.cost
        terms = (
            (self.states[:-1] - self.references, cost.Q),
            (self.inputs - features.input, cost.R),
            (input_changes(self.problem, self.inputs), features.rate_weight),
        )
        total = sum(np.sum(signal @ weight * signal) for signal, weight in terms)
        outputs, weights = names_of(self.problem).outputs, cost.by_name.get("Q", {})
        for i, name in enumerate(outputs.names):
            if name in weights and outputs.Du[i].any():
                asked = self.named_references[name]
                unasked = self.references @ outputs.C[i] + outputs.Du[i] @ features.input
                target = np.where(np.isnan(asked), unasked + outputs.offset[i], asked)
                total += weights[name] * np.sum((self.outputs[:, i] - target) ** 2)
        return float(total)

    @cached_property
    def lapsed(self) -> Mask:
        """The steps of which nothing is promised, since missed solves let a certificate run out.

        Only a certificate that rests on a measured parameter does so. A lapse begins at a missed
        solve after its `certified_steps`, and ends at the next certified step.
        """
        lapsed = np.zeros(len(self.steps), dtype=bool)
        for k in range(1, len(lapsed)) if adaptation_of(self.problem).parameters else ():
            before, step = self.steps[k - 1], self.steps[k]
            hurried = self.ticks[k].deadline is not None and step.failure is Failure.OUT_OF_TIME
            ran_out = before.certified and before.certified_steps <= 1 and hurried
            lapsed[k] = not step.certified and (lapsed[k - 1] or ran_out)
        return lapsed

    @property
    def failed(self) -> bool:
        """A limit broke, the loop diverged or stalled, or a step that should be certified was not.

        The first step should be; under `terminal: invariant`, so should every other. The steps
        that have `lapsed` do not count.
        """
        kept = self.certified | self.lapsed
        promised = kept if self.problem.terminal == "invariant" else kept[:1]
        stuck = (self.diverged and not self.lapsed[-1]) or self.stall is not None
        return bool(self.violations(with_lapses=False)) or stuck or not promised.all()

    @property
    def failures(self) -> Counter[str]:
        """How many of the solves that had no deadline gave no plan, by the cause."""
        unhurried = (step for step, tick in zip(self.steps, self.ticks) if tick.deadline is None)
        return Counter(str(step.failure) for step in unhurried if step.failure)

    @cached_property
    def stall(self) -> int | None:
        """The step from which the loop got nowhere, though it had time to solve, or None."""
        had_time = [t.deadline is None and not off for t, off in zip(self.ticks, self.lapsed)]
        return Progress(self.problem).first_stall(
            self.states, self.references, self.steps, had_time
        )

    @cached_property
    def _judge(self) -> Judge:
        return Judge(self.problem)

    def _judged(self, with_lapses: bool) -> Array:
        values = self._judge.with_rates(self.limit_values, self.inputs)
        if not with_lapses:
            values[np.r_[self.lapsed, self.lapsed[-1]]] = np.nan
        return values

    def margins(self, with_lapses: bool = True) -> list[Margin]:
        """The closest approach to each side of each hard limit, and when. Negative is beyond it.

        `with_lapses` says whether the steps that have `lapsed` count.
        """
        return _closest(list(self._judge.names), self._judge.slack(self._judged(with_lapses)))

    def soft_margins(self) -> list[Margin]:
        """The same for the soft limits, which no run fails by exceeding."""
        soft = features_of(self.problem).soft
        rows = [each.row for each in soft]
        lower, upper = np.array([[s.lower[0], s.upper[0]] for s in soft]).reshape(-1, 2).T
        names = [self.problem.limits.names[row] for row in rows]
        return _closest(names, slack_between(self.limit_values[:, rows], lower, upper))

    def violations(self, with_lapses: bool = True) -> list[Margin]:
        """The hard limit that is most exceeded, for each step at which one is.

        `with_lapses` says whether the steps that have `lapsed` count.
        """
        return self._judge.breaches(self._judged(with_lapses))

    def _adaptation_columns(self) -> dict[str, list[float]]:
        """Each range in force with its true value, and what was measured for the step itself."""
        columns, stated = {}, self.problem.ranges
        for name in adapted_parameters(self.problem):
            ranges = [step.ranges.get(name, stated[name]) for step in self.steps]
            columns[f"true.{name}"] = self.true_parameters[name].tolist()
            columns[f"low.{name}"], columns[f"high.{name}"] = np.transpose(ranges).tolist()
        for name in self.measurements[0] if self.measurements else ():
            values = (np.ravel(each.get(name, np.nan))[0] for each in self.measurements)
            columns[f"measured.{name}"] = list(map(float, values))
        return columns

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row a step to `path`. A prefix keeps each name from reading as a formula.

        The reference of a state or an output is empty where it was free.
        """
        problem, names = self.problem, names_of(self.problem)
        boxed = names.measures + problem.inputs
        linear = [i for i, name in enumerate(problem.limits.names) if name not in boxed]
        adapted, text = self._adaptation_columns(), io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(
            [
                "time",
                *(f"state.{name}" for name in problem.states),
                *(f"input.{name}" for name in problem.inputs),
                *(f"output.{name}" for name in names.outputs.names),
                *(f"reference.{name}" for name in names.measures),
                *(f"linear.{problem.limits.names[i]}" for i in linear),
                *("source", "certified", "cost_bound", "solve_time"),
                *adapted,
            ]
        )
        asked = np.array(list(self.named_references.values())).T
        asked = np.where(np.isnan(asked), None, asked)  # type: ignore[call-overload]
        numbers = np.hstack(
            [self.states[:-1], self.inputs, self.outputs, asked, self.limit_values[:-1, linear]]
        )
        for time, row, step, *known in zip(
            self.times, numbers.tolist(), self.steps, *adapted.values()
        ):
            outcome = [step.source, int(step.certified), step.cost_bound, f"{step.solve_time:.6f}"]
            writer.writerow([f"{time:.12g}", *row, *outcome, *known])
        write_atomically(path, text.getvalue().encode())


def adapted_parameters(problem: Problem) -> tuple[str, ...]:
    """Return the names of the parameters whose ranges may narrow: learnt ones, then measured."""
    adaptation = adaptation_of(problem)
    return adaptation.constant + tuple(each.name for each in adaptation.parameters)


def outputs_along(
    problem: Problem, states: Array, sent: Array, limit_values: Array | None = None
) -> Array:
    """Return the outputs at each step that has a command. They are nominal unless they are limited.

    As in a limit, an output on inputs alone reads a command when it is sent, and any other as it
    acts.
    """
    outputs, steps = names_of(problem).outputs, len(sent)
    before = np.tile(resting_input(problem), (features_of(problem).delay, 1))
    acting = np.vstack((before, sent))[:steps]
    through = np.where(outputs.C.any(axis=1), acting @ outputs.Du.T, sent @ outputs.Du.T)
    values = states[:steps] @ outputs.C.T + through
    for i, name in enumerate(outputs.names):
        if limit_values is not None and name in problem.limits.names:
            values[:, i] = limit_values[:steps, problem.limits.names.index(name)]
    return values + outputs.offset  # type: ignore[no-any-return]


def _closest(names: list[str], slack: Array) -> list[Margin]:
    return [
        Margin(f"{name}.{side}", int(np.argmin(series)), float(series.min()))
        for row, name in enumerate(names)
        for side, series in zip(("min", "max"), slack[:, row].T)
        if np.isfinite(series[0])
    ]
