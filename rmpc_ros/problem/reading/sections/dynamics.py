"""The key `model.dynamics`: its equilibrium, and the linear plant that takes its place."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
from scipy.linalg import null_space

from rmpc_ros.arrays import Array
from rmpc_ros.problem.definition import Features
from rmpc_ros.problem.equations import Equations, Nonlinear
from rmpc_ros.problem.errors import quote
from rmpc_ros.problem.features import no_features
from rmpc_ros.problem.formulas import names_in
from rmpc_ros.problem.intervals import Interval
from rmpc_ros.problem.model import AffineMatrix, Model
from rmpc_ros.problem.names import Names
from rmpc_ros.problem.nonlinear import region
from rmpc_ros.problem.nonlinear.bounds import implied_bounds
from rmpc_ros.problem.nonlinear.changes import UnlimitedError
from rmpc_ros.problem.nonlinear.linear_form import FormulaError, LinearForm, Setting, linear_form
from rmpc_ros.problem.nonlinear.rest import RestFinder
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.sections.features import require_certain_limits
from rmpc_ros.problem.reading.sections.formulas import FormulaReader
from rmpc_ros.problem.reading.sections.limits import StatedLimit
from rmpc_ros.problem.reading.sections.plant import StatedPlant
from rmpc_ros.problem.reading.sections.resting import read_rest
from rmpc_ros.problem.reading.values import Reader

_OWN_KEYS = ("dynamics", "where", "M")
_ROUNDING = 1e-6  # of a limit's value: a state that is beyond it by less counts as on it


@dataclass(frozen=True, eq=False)
class Linearised:
    """A plant that was stated by its equations, as the rest of the reader takes it."""

    plant: StatedPlant  # on the deviations from the equilibrium, with disturbances of its own
    stated: Model  # the same, with only the file's disturbances
    form: LinearForm
    nonlinear: Nonlinear
    features: Features | None  # with the equilibrium as the operating point
    start: Array  # the state at which a simulation begins, unless the file gives one


def has_dynamics(model: Entry) -> bool:
    """Return whether a `model` section gives the plant by its equations."""
    keys = {key: item for key, item in model.mapping().items() if item.value is not None}
    if "where" in keys and "dynamics" not in keys:
        keys["where"].fail("expected model.dynamics beside it; for a constant, use parameters")
    return "dynamics" in keys


def without_dynamics(model: Entry, n: int, m: int) -> Entry:
    """Return the section with zeros for A and B, so that its other keys can be read as ever."""
    items = model.mapping()
    for key in items.keys() & {"A", "B", "vertices", "transfer"}:
        items[key].fail("expected either this key or dynamics, not both")
    if items.keys() >= {"M", "disturbance"}:
        items["disturbance"].fail(
            "under M and dynamics, expected a disturbance as an uncertain parameter in a formula"
        )

    def zeros(columns: int) -> Entry:
        return replace(
            model, value=[replace(model, value=[replace(model, value=0.0)] * columns)] * n
        )

    others = {key: item for key, item in items.items() if key not in _OWN_KEYS}
    return replace(model, value=others | {"A": zeros(n), "B": zeros(m)})


def read_equations(
    fields: Mapping[str, Entry],
    reader: Reader,
    names: Names,
    plant: StatedPlant,
    limits: Sequence[StatedLimit],
    features: Features | None,
    sample_time: float,
) -> Linearised:
    """Enclose the equations among a file's top-level `fields`.

    `plant` has all else of its model, and `features` all but the operating point.
    """
    model = {key: item for key, item in fields["model"].mapping().items() if item.value is not None}
    entry, formulas = model["dynamics"], FormulaReader(reader, names.states, names.inputs)
    if "where" in model:
        formulas.define(model["where"])
    trees = formulas.for_each_state(entry)
    trees = formulas.solved(model["M"], trees) if "M" in model else trees
    equations = Equations(names.states, names.inputs, trees, plant.continuous)

    # 1. Find where the plant can be while a certificate holds.
    scope = _Scope(entry, equations, _hard_limits(fields, limits))
    seconds = features.timing.longest_unchecked if features and features.timing else sample_time
    ranges = scope.region(reader, plant, seconds)

    # 2. Find the equilibrium to write it about, and the one at which it starts.
    centres = {name: parameter.centre for name, parameter in reader.parameters.items()}
    finder = RestFinder(equations, centres, scope.lower, scope.upper)
    candidates, start = read_rest(fields, reader, names, finder, len(plant.model.bound))

    # 3. Write the equations as a linear plant with uncertain terms.
    def form_about(point: Array) -> LinearForm:
        mobility = np.linalg.norm(null_space(finder.unit_slopes(point), 1e-7), axis=1).round(2)
        setting = Setting(point, mobility, ranges, reader.parameters, plant.varying)
        try:
            return linear_form(equations, setting)
        except UnlimitedError as error:
            scope.refuse(error.signal)
        except FormulaError as error:
            entry.mapping().get(error.state, entry).fail(
                f"{error}, within the limits or as far beyond them as one sample can lead"
            )

    # Chords from where the plant rests by itself, as a pendulum hangs, are better than a push.
    (n, m), point, plain = plant.model.B.shape, candidates[0], candidates[-1]
    form = form_about(point)
    if form.pushes_with(equations.signals) and point is not plain and not plain[n:].any():
        other = form_about(plain)
        if not other.pushes_with(equations.signals):
            point, form = plain, other
    require_certain_limits(fields.get("operating_point", entry), limits, point[:n], point[n:])
    if features or point.any():
        features = replace(features or no_features(n, m), state=point[:n], input=point[n:])
    start_input = (start - point)[n:]
    nonlinear = Nonlinear(
        equations, point, scope.lower, scope.upper, ranges, form.origins, start_input, seconds
    )
    stated, enclosing = _plants(plant, form)
    return Linearised(enclosing, stated, form, nonlinear, features, start[:n])


def _plants(plant: StatedPlant, form: LinearForm) -> tuple[Model, StatedPlant]:
    """Return the model with the form's A and B, and the plant that also has its pushes."""
    n, matrix = len(plant.model.A), form.matrix
    A, B = (
        AffineMatrix(matrix.nominal[:, part], {k: S[:, part] for k, S in matrix.slopes.items()})
        for part in (slice(n), slice(n, None))
    )
    stated = replace(plant.model, A=A.nominal, B=B.nominal)
    Bw = AffineMatrix.block([[plant.Bw, form.pushes]])
    bound = np.pad(stated.bound, ((0, 0), (0, form.pushes.nominal.shape[1])), constant_values=1.0)
    model = replace(stated, Bw=Bw.nominal, bound=bound)
    return stated, replace(plant, model=model, A=A, B=B, Bw=Bw)


def _hard_limits(fields: Mapping[str, Entry], limits: Sequence[StatedLimit]) -> list[StatedLimit]:
    """Return the limits that bound a state or an input at the start of every certified step."""
    soft = fields["constraints"].mapping().get("soft") if "constraints" in fields else None
    relaxed = soft.mapping() if soft and soft.value is not None else {}
    return [
        limit
        for limit in limits
        if limit.staged
        and limit.name not in relaxed
        and not (limit.C.slopes or limit.Du.slopes or limit.Dp.any() or limit.Dw.any())
        # Under a delay, a limit on both says nothing of the input that acts later in a sample.
        and not (limit.C.nominal.any() and limit.Du.nominal.any())
    ]


class _Scope:
    """The limits of each signal, and the region on which the equations must be enclosed."""

    def __init__(self, entry: Entry, equations: Equations, limits: list[StatedLimit]) -> None:
        self._entry, self._equations, signals = entry, equations, equations.signals
        self._rates = (
            dict(zip(equations.states, equations.formulas)) if equations.continuous else {}
        )
        self._inner = [s for t in equations.formulas for s in region.inner_signals(t, signals)]
        multiplied = [s for t in equations.formulas for s in region.multiplied_signals(t, signals)]
        self._causes = {
            name: [each for each in region.causes(self._rates, name) if each in signals]
            for name in dict.fromkeys(self._inner + multiplied)
        }

        rows = np.array([np.hstack((each.C.nominal, each.Du.nominal)) for each in limits])
        lower = np.array([each.lower[:-1].min() for each in limits])
        upper = np.array([each.upper[:-1].max() for each in limits])
        wanted = sorted({signals.index(name) for each in self._causes.values() for name in each})
        self.lower, self.upper = implied_bounds(
            rows.reshape(-1, len(signals)), lower, upper, wanted
        )
        self._limits = {
            name: (low - _ROUNDING * abs(low), high + _ROUNDING * abs(high))
            for name, low, high in zip(signals, self.lower.tolist(), self.upper.tolist())
            if np.isfinite(high - low)
        }
        for name in np.array(signals)[self.lower >= self.upper]:
            entry.fail(f"the limits leave no room for {quote(name)}")

    def region(self, reader: Reader, plant: StatedPlant, seconds: float) -> dict[str, Interval]:
        """Return a range for each signal that enters nonlinearly and can be given one."""
        bounded = [name for name, each in self._causes.items() if self._limits.keys() >= {*each}]
        for name in self._inner:
            if name not in bounded:
                self.refuse(name)
        followed = {each for name in bounded for each in self._causes[name]}
        rates = {state: rate for state, rate in self._rates.items() if state in followed}
        box = {name: (each.low, each.high) for name, each in reader.parameters.items()}
        gains = np.abs(plant.Bw.nominal) + sum(map(np.abs, plant.Bw.slopes.values()))
        pushes = (gains * plant.model.bound.max(axis=0)).sum(axis=1).tolist()
        try:
            box = region.reachable(
                rates, dict(zip(self._equations.states, pushes)), box | self._limits, seconds
            )
        except region.RunawayError as error:
            self._entry.fail(
                f"the plant cannot be followed for {seconds:g} s from within its limits: {error}; "
                "expected narrower limits, or a shorter sample_time"
            )
        return {name: box[name] for name in bounded}

    def refuse(self, signal: str) -> NoReturn:
        """Name the signal whose missing limit leaves this one without a range."""
        missing = next(name for name in self._causes[signal] if name not in self._limits)
        kind = "state" if missing in self._equations.states else "input"
        cause = f"{quote(signal)} enters nonlinearly, and"
        if missing != signal:
            cause += f" between the samples it moves with {quote(missing)}, which"
        formulas = zip(self._equations.states, self._equations.formulas)
        holders = [state for state, tree in formulas if signal in names_in(tree)]
        self._entry.mapping()[holders[-1]].fail(
            f"{cause} has no hard limit on both sides; expected one under constraints.{kind}"
        )
