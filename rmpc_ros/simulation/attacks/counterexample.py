"""A run's every outside influence, in a JSON file from which it can be repeated."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import Values, as_reference, is_by_name, values_by_name
from rmpc_ros.files import write_atomically
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import adaptation_of
from rmpc_ros.simulation.attacks.travelling import copy_of, found_from, seen_from
from rmpc_ros.simulation.loop import run_loop
from rmpc_ros.simulation.plant import Plant
from rmpc_ros.simulation.run import Run, Tick
from rmpc_ros.simulation.secants import with_secant_blocks
from rmpc_ros.simulation.sensors import Measured
from rmpc_ros.simulation.settings import ControllerSettings
from rmpc_ros.simulation.uncertainty import Realisation

FORMAT = "rmpc-recording-1"
_FILE_BYTES = 200_000_000
_Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Recording:
    problem_file: str
    description: str
    settings: ControllerSettings
    initial_state: Array
    ticks: tuple[Tick, ...]
    realisations: tuple[Realisation, ...]
    inputs: Array  # what the controller did, to compare a replay with
    problem_copy: dict[str, str] = field(default_factory=dict)  # see `travelling.copy_of`
    measurements: tuple[Measured, ...] = ()  # see `Run.measurements`

    @classmethod
    def of(cls, run: Run, settings: ControllerSettings, description: str = "") -> Recording:
        source = run.problem.source and os.path.abspath(run.problem.source)
        return cls(
            source,
            description,
            settings,
            run.states[0],
            run.ticks,
            run.realisations,
            run.inputs,
            measurements=run.measurements,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON, a line for each step, with numbers that read back exactly."""
        folder, table = Path(path).absolute().parent, self.settings.table
        table = table and seen_from(folder, table)
        head = {
            "format": FORMAT,
            "problem_file": seen_from(folder, self.problem_file),
            "description": self.description,
            "settings": asdict(self.settings)
            | {"grouping": self.settings.grouping or "auto", "table": table},
            "initial_state": self.initial_state.tolist(),
            "problem_copy": self.problem_copy or copy_of(self.problem_file),
        }
        steps = (
            {
                "reference": _plain(tick.reference),
                "deadline": tick.deadline,
                "Delta": (realisation.Delta + 0.0).tolist(),
                "w": realisation.w.tolist(),
                "u": u.tolist(),
            }
            | ({} if realisation.error is None else {"error": realisation.error.tolist()})
            | ({} if realisation.latency is None else {"latency": realisation.latency})
            | ({} if realisation.ages is None else {"ages": realisation.ages})
            | ({"measured": dict(self.measurements[k])} if self.measurements else {})
            for k, (tick, realisation, u) in enumerate(
                zip(self.ticks, self.realisations, self.inputs)
            )
        )
        lines = [f" {json.dumps(key)}: {json.dumps(value)}," for key, value in head.items()]
        body = ",\n".join(f"  {json.dumps(step)}" for step in steps)
        write_atomically(path, "\n".join(["{", *lines, ' "steps": [', body, " ]", "}\n"]).encode())

    def mismatch(self, problem: Problem) -> str:
        """Why this recording cannot run on `problem`, or nothing if it can."""
        model, n = with_secant_blocks(problem).model, len(problem.states)
        sizes: list[tuple[str, _Shape, list[_Shape]]] = []
        sizes.append(("initial_state", self.initial_state.shape, [(n,)]))
        for tick, realisation in zip(self.ticks, self.realisations):
            if not is_by_name(tick.reference):
                shape = np.asarray(tick.reference).shape
                sizes.append(("reference", shape, [(n,), (problem.horizon + 1, n)]))
            sizes += [
                ("Delta", realisation.Delta.shape, [(model.Bp.shape[1], len(model.Cq))]),
                ("w", realisation.w.shape, [(model.Bw.shape[1],)]),
            ]
            if realisation.error is not None:
                sizes.append(("error", realisation.error.shape, [(n,)]))
            if max(realisation.ages or (), default=0) > problem.sample_time:
                return f"ages: expected at most the sample time of {problem.name}"
        for name in adaptation_of(problem).measured:
            values = [each[name] for each in self.measurements if name in each]
            if name in problem.ranges and any(map(np.ndim, values)):
                return f"measured.{name}: expected one number for a parameter of {problem.name}"
        sizes.append(("u", self.inputs.shape[1:], [(len(problem.inputs),)]))
        for key, found, expected in sizes:
            if found not in expected:
                return f"{key}: expected the shape {expected[0]} of {problem.name}, found {found}"
        try:
            for tick in self.ticks:
                as_reference(problem, tick.reference)
        except ValueError as error:
            return f"on {problem.name}, {error}"
        return ""

    def replay(self, problem: Problem, settings: ControllerSettings | None = None) -> Run:
        """Run a new controller on the recorded start, references, misses, Δ, w and readings."""
        if cause := self.mismatch(problem):
            raise ValueError(cause)
        return run_loop(
            (settings or self.settings).build(problem),
            _RecordedPlant(problem, self),
            self.ticks,
            adversary=lambda k, x, step: self.realisations[k],
        )


class _RecordedPlant(Plant):
    """Does just what was recorded, whatever its problem says of constants and measurements."""

    def __init__(self, problem: Problem, recording: Recording) -> None:
        super().__init__(problem, initial_state=recording.initial_state)
        self._measurements = recording.measurements

    @property
    def measured(self) -> dict[str, float | Sequence[float]]:
        names = adaptation_of(self.problem).measured
        recorded = self._measurements[self.steps] if self._measurements else {}
        return {name: recorded[name] for name in names if name in recorded}

    def admit(self, wish: Realisation) -> Realisation:
        return wish


def load_recording(path: str | os.PathLike[str]) -> Recording:
    """Raises ValueError with the file, the key and the cause, or OSError."""
    with Path(path).open("rb") as file:
        raw = file.read(_FILE_BYTES + 1)
    try:
        if len(raw) > _FILE_BYTES:
            raise ValueError(f"the file is larger than {_FILE_BYTES:,} bytes")
        return _read(json.loads(raw), Path(path).absolute().parent)
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"{path}: expected JSON written by rmpc verify: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read(data: Any, folder: Path) -> Recording:
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise ValueError(f"format: expected {FORMAT!r}, as rmpc verify writes")
    settings = _field(data, "settings", dict, "a mapping")
    steps = _field(data, "steps", list, "a list")
    if not steps:
        raise ValueError("steps: expected at least one step")
    ticks, realisations, inputs, measurements = [], [], [], []
    for number, step in enumerate(steps, 1):
        where = f"steps[{number}]."
        deadline = _field(step, "deadline", int | float | None, "seconds or null", where)
        ticks.append(Tick(_reference(step, where), deadline))
        Delta = _array(step, "Delta", where)
        Delta = Delta if Delta.size else np.zeros((0, 0))
        error = _array(step, "error", where) if "error" in step else None
        realisations.append(
            Realisation(Delta, _array(step, "w", where), error, *_timing(step, where))
        )
        measurements.append(_measured(step, where))
        inputs.append(_array(step, "u", where))
        if inputs[-1].shape != inputs[0].shape:
            raise ValueError(f"{where}u: expected as many inputs as in the first step")
    method = _field(settings, "method", str, "text", "settings.")
    table = _field(settings, "table", str | None, "a file name or null", "settings.")
    copy = data.get("problem_copy", {})
    if not isinstance(copy, dict) or not all(isinstance(each, str) for each in copy.values()):
        raise ValueError("problem_copy: expected a mapping from file names to text")
    return Recording(
        problem_file=found_from(folder, _field(data, "problem_file", str, "text")),
        description=_field(data, "description", str, "text"),
        settings=ControllerSettings(
            method,
            _grouping(_field(settings, "grouping", str | None, "text or null", "settings.")),
            _field(settings, "solver", str, "text", "settings."),
            table and found_from(folder, table),
        ),
        initial_state=_array(data, "initial_state"),
        ticks=tuple(ticks),
        realisations=tuple(realisations),
        inputs=np.array(inputs),
        problem_copy=copy,
        measurements=tuple(measurements) if any(measurements) else (),
    )


def _plain(reference: Any) -> Any:
    """Return a reference as JSON can hold it."""
    if is_by_name(reference):
        return {name: np.ravel(each).tolist() for name, each in values_by_name(reference).items()}
    return np.asarray(reference).tolist()


def _reference(step: dict[str, Any], where: str) -> Values:
    named = step.get("reference")
    if isinstance(named, dict):
        return {name: _array(named, name, f"{where}reference.") for name in named}
    return _array(step, "reference", where)


def _measured(step: dict[str, Any], where: str) -> Measured:
    """Return a step's number or preview for each name, if it has any."""
    stored = _field(step, "measured", dict, "a mapping", where) if "measured" in step else {}
    measured: dict[str, float | Sequence[float]] = {}
    for name, value in stored.items():
        is_preview = isinstance(value, list)
        values = _array({name: value if is_preview else [value]}, name, f"{where}measured.")
        if values.ndim != 1 or not len(values):
            raise ValueError(f"{where}measured.{name}: expected a number, or a list of numbers")
        measured[name] = tuple(values.tolist()) if is_preview else float(values[0])
    return measured


def _timing(step: dict[str, Any], where: str) -> tuple[float | None, tuple[float, ...] | None]:
    """Return a step's latency and ages, as far as it has them."""
    latency = ages = None
    if "latency" in step:
        latency = _field(step, "latency", int | float, "seconds", where)
        if not 0 <= latency < 1e100:
            raise ValueError(f"{where}latency: expected seconds from 0")
    if "ages" in step:
        found = _array(step, "ages", where)
        if found.ndim != 1 or (np.diff(np.r_[found, 0.0]) > 0).any():
            raise ValueError(f"{where}ages: expected seconds from 0, with the greatest first")
        ages = tuple(found.tolist())
    return latency, ages


def _grouping(stated: str | None) -> str | None:
    if stated is None:  # written when "adaptive" was the default, so it must replay with that
        return "adaptive"
    return None if stated == "auto" else stated


def _field(data: Any, key: str, kind: Any, meaning: str, where: str = "") -> Any:
    if not isinstance(data, dict) or key not in data or not isinstance(data[key], kind):
        raise ValueError(f"{where}{key}: expected {meaning}")
    return data[key]


def _array(data: Any, key: str, where: str = "") -> Array:
    values = _field(data, key, list, "a list of numbers", where)
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(f"{where}{key}: expected finite numbers, in rows of one length")
    return array
