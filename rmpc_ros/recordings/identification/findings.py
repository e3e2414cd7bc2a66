"""What a fit found, in the terms of a problem file."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem, ProblemError
from rmpc_ros.problem.features import adaptation_of, features_of
from rmpc_ros.recordings.identification.bounds import Bounds, Part, Sharing
from rmpc_ros.recordings.identification.editing import Place
from rmpc_ros.recordings.identification.fitting import Fit
from rmpc_ros.recordings.identification.plants import FreePlant, StatedPlant, held
from rmpc_ros.recordings.identification.ranges import Range, ranges_of
from rmpc_ros.recordings.identification.template import Template
from rmpc_ros.recordings.identification.transitions import Transitions

_DIGITS, _BOUND_DIGITS = 9, 4
_SPARE = 0.15  # of the margin on all disturbances together, which each slight one gets
_DISTURBANCE: Place = ("model", "disturbance")


@dataclass(frozen=True, eq=False)
class Findings:
    template: Template
    fit: Fit
    ranges: dict[int, Range]
    bounds: Bounds
    stated: Array  # the effect on x⁺ of each of the file's own disturbances
    unit: Array | None  # that of Bw = I, or None if other keys rely on the file's own Bw

    @classmethod
    def of(cls, template: Template, fit: Fit, steps: Transitions) -> Findings:
        """Find the tightest bounds around a fit."""
        ranges, (stated, unit) = ranges_of(fit, steps), _disturbance_effects(template, fit)
        sources = {index: each.source for index, each in ranges.items()}
        bounds = Sharing(fit.estimate, steps).tightest(sources, stated, unit)
        return cls(template, fit, ranges, bounds, stated, unit)

    def reach(self, index: int) -> tuple[float, float]:
        found = (part.reach for part in self.bounds.of_kind("unknown") if part.index == index)
        return next(found, (0.0, 0.0))

    def widened(self, part: Part, widening: float) -> tuple[float, float]:
        """Return the reach of a part, with its margin."""
        if part.kind == "unknown" and not self.ranges[part.index].varies(part.reach):
            return part.reach
        spare = 0.0
        if part.kind == "added" and part.reach[0] > 0:
            # A slight disturbance is the least well known, and more room for it costs little.
            loads = self.bounds.of_kind("added") + self.bounds.of_kind("stated")
            total = sum(np.abs(np.asarray(each.direction)) * each.reach[0] for each in loads)
            moves = np.abs(np.asarray(part.direction))
            room = np.min(np.asarray(total)[moves > 0] / moves[moves > 0])
            spare = _SPARE * (widening - 1) * (room - part.reach[0])
        return widening * part.reach[0] + spare, widening * part.reach[1] + spare

    def changes(self, widening: float) -> dict[Place, Any]:
        """Return the values to write, with each bound `widening` times what the recording needs."""
        plant = self.fit.estimate.plant
        changes = self._own_model(plant, widening) if isinstance(plant, FreePlant) else {}
        for index, parameter in enumerate(
            plant.parameters if isinstance(plant, StatedPlant) else ()
        ):
            ends = self.ranges[index].ends(self.reach(index), widening)
            if ends != (parameter.low, parameter.high):
                changes["parameters", parameter.name] = _outwards(*ends)
        error = self.bounds.error
        if self.unit is None:  # what the file's own disturbances cannot do is left to the error
            for part in self.bounds.of_kind("added"):
                error = error + np.asarray(part.direction) * part.reach[0]
        changes[("estimation_error",)] = _bounds(widening * error) if error.any() else None
        return changes | self._timing(widening) | self._disturbance(widening)

    def _own_model(self, plant: FreePlant, widening: float) -> dict[Place, Any]:
        n, changes = len(plant.state), dict[Place, Any]()
        entries: list[list[Any]] = _rounded(plant.matrices(self.fit.estimate.values))
        signals = self.template.problem.states + self.template.problem.inputs
        taken = {*self.template.parameters, *signals}
        names = (name for k in range(1, 10**4) if (name := f"spread_{k}") not in taken)
        for part, name in zip(self.bounds.of_kind("spread"), names):
            changes["parameters", name] = [-1, 1]
            slopes = self._column(part.direction) * part.reach[0] * widening
            for row, slope in zip(entries, _rounded(slopes)):
                if slope:
                    sign = "+" if slope > 0 else "-"
                    row[part.index] = f"{row[part.index]} {sign} {abs(slope)}*{name}"
        if plant.continuous or "time" in self.template.model:
            changes["model", "time"] = "continuous" if plant.continuous else "discrete"
        changes["model", "A"] = [row[:n] for row in entries]
        changes["model", "B"] = [row[n:] for row in entries]
        stated = features_of(self.template.problem)
        for key, old, new in (
            ("state", stated.state, plant.state),
            ("input", stated.input, plant.input),
        ):
            if (old != new).any():
                changes["operating_point", key] = _rounded(new, _DIGITS + 3)
        return changes

    def _timing(self, widening: float) -> dict[Place, Any]:
        estimate, model = self.fit.estimate, self.template.model
        if not self.fit.delay_is_known:
            return {}
        low = high = estimate.delay
        if estimate.plant.continuous:
            index = estimate.delay_index
            low, high = self.ranges[index].ends(self.reach(index), widening)
        in_steps = not estimate.plant.continuous or "delay" in model or not high
        if low == high and in_steps and not model.keys() & {"latency", "state_age"}:
            return {("model", "delay"): round(high) if high or "delay" in model else None}
        seconds = np.array([low, high]) * estimate.plant.sample_time
        latency = _outwards(*seconds) if low < high else _rounded(seconds, _DIGITS + 3)
        return {("model", "delay"): None, ("model", "latency"): latency}

    def _disturbance(self, widening: float) -> dict[Place, Any]:
        stated = self.bounds.of_kind("stated")
        added = [part for part in self.bounds.of_kind("added") if part.reach[0] > 0]
        if stated and (self.unit is None or not added):
            bound = widening * np.array([part.reach[0] for part in stated])
            if StatedPlant(self.template.problem).model.ball:  # one that holds the box
                return {(*_DISTURBANCE, "bound"): _bounds([np.linalg.norm(bound)])[0]}
            for each in adaptation_of(self.template.problem).disturbances:
                # Its sensor was not read, so nothing shows that it is smaller than the file says.
                bound[each.column] = max(bound[each.column], each.bound)
            return {(*_DISTURBANCE, "bound"): _bounds(bound)}
        parts = [part for part in stated if part.reach[0] > 0] + added
        if self.unit is None or not parts:
            return {_DISTURBANCE: None}
        # Each column's greatest entry is 1, so that its bound is in the units of that state.
        Bw = np.column_stack([self._column(part.direction) for part in parts])
        leading = np.abs(Bw / self.fit.estimate.resolution[:, None]).argmax(axis=0)
        scales = Bw[leading, np.arange(len(parts))]
        bound = np.abs(scales) * [self.widened(part, widening)[0] for part in parts]
        return {_DISTURBANCE: {"Bw": _rounded(Bw / scales), "bound": _bounds(bound)}}

    def _column(self, direction: Array | None) -> Array:
        """Return the column of Bw that moves the next state along a direction."""
        assert self.unit is not None and direction is not None
        sizes = self.fit.estimate.resolution
        column = np.linalg.lstsq(self.unit / sizes[:, None] * sizes, direction / sizes, rcond=None)[
            0
        ]
        return np.where(np.abs(column) > 1e-12 * np.abs(column).max(), column, 0.0) * sizes


def _disturbance_effects(template: Template, fit: Fit) -> tuple[Array, Array | None]:
    plant, values = fit.estimate.plant, fit.estimate.values
    n = len(plant.state)
    if isinstance(plant, StatedPlant):
        stated, unit = plant.disturbance_effect(values), None
    else:
        unit = np.eye(n)
        if plant.continuous:
            unit = held(np.c_[plant.matrices(values)[:, :n], unit], plant.sample_time)[:, n:]
        stand_in = StatedPlant(template.problem)
        stated = unit @ stand_in.model.Bw
    try:
        trial = template.trial({_DISTURBANCE: {"Bw": np.eye(n), "bound": np.zeros(n)}})
    except ProblemError:
        return stated, None
    if _reads_disturbance(template.problem):
        return stated, None
    if StatedPlant(template.problem).model.ball:  # a box of our own is tighter than a ball about it
        stated = stated[:, :0]
    return stated, StatedPlant(trial, template.parameters).disturbance_effect(
        values
    ) if unit is None else unit


def _reads_disturbance(problem: Problem) -> bool:
    count = StatedPlant(problem).model.Bw.shape[1]
    return bool(problem.limits.Dw[:, :count].any() or problem.cost.signal.Dw[:, :count].any())


def _rounded(values: Array, digits: int = _DIGITS) -> Any:
    """Return nested lists of numbers that are short enough to read."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}") + 0.0)(values).tolist()


def _outwards(low: float, high: float, digits: int = 3) -> list[float]:
    """Round the ends of a range away from each other, to so many digits of its width or size."""
    size = min(each for each in (high - low, abs(low), abs(high), np.inf) if each > 0)
    if size == np.inf:
        return [0.0, 0.0]
    places = digits - 1 - math.floor(math.log10(size))
    ends = math.floor(low * 10.0**places + 1e-6), math.ceil(high * 10.0**places - 1e-6)
    return [float(f"{end}e{-places}") for end in ends]


def _bounds(values: Any) -> list[float]:
    return [_outwards(0.0, float(value), _BOUND_DIGITS)[1] for value in values]
