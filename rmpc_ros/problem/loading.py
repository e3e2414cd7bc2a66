"""Builds a checked Problem from a file or from a mapping."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.core import core_of
from rmpc_ros.problem.cost_section import read_cost
from rmpc_ros.problem.document import read_document
from rmpc_ros.problem.dynamics import read_dynamics
from rmpc_ros.problem.enclosure import enclose, input_sizes, sampled
from rmpc_ros.problem.entry import Entry, entry_from_python
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.features_section import KEYS, read_operating_point, with_features
from rmpc_ros.problem.folding import (
    added_disturbances,
    channels,
    same_channels,
    with_folded_disturbances,
)
from rmpc_ros.problem.lifting import lift
from rmpc_ros.problem.limits_section import LimitReader, Row
from rmpc_ros.problem.links import resolve_links
from rmpc_ros.problem.model import Channels, Folding, Model, Problem, Scenario
from rmpc_ros.problem.plant_section import StatedPlant, read_plant
from rmpc_ros.problem.sizing import sizes_of
from rmpc_ros.problem.systems import expand_system
from rmpc_ros.problem.table_section import read_table
from rmpc_ros.problem.truth import Truth
from rmpc_ros.problem.values import AffineMatrix, Reader

FORMAT = 1
_REQUIRED = ("format", "sample_time", "horizon", "states", "inputs", "model", "cost")
_OPTIONAL = ("name", "parameters", "constraints", "terminal", "reference", "table", "simulation")
_SIMULATION = ("initial_state", "parameters", "dynamics")


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a problem file. Raises ProblemError with the file, the line, the key and the cause."""
    return _read_problem(read_document(Path(path)), Path(path).stem, Path(path).parent)


def problem_from_dict(mapping: Mapping[str, object]) -> Problem:
    """Build a problem from the keys of a problem file.

    Matrices may be NumPy arrays, and `model` a python-control or SciPy `StateSpace`.
    """
    if isinstance(mapping, Mapping):
        mapping = {"format": FORMAT, **expand_system(mapping)}
    return _read_problem(entry_from_python(mapping), "problem", Path())


def _read_problem(document: Entry, default_name: str, folder: Path) -> Problem:
    reader = Reader()
    version = document.mapping().get("format")
    if version is not None and reader.number(version) != FORMAT:
        version.fail(
            f"expected {FORMAT}, the format this version reads, found {version.describe()}"
        )
    document, matrix_files = resolve_links(document, folder)
    fields = document.fields(_REQUIRED, _OPTIONAL + KEYS)
    if "parameters" in fields:
        reader.define(fields["parameters"])
    sample_time = reader.number(fields["sample_time"])
    if sample_time <= 0:
        fields["sample_time"].fail(f"expected a time above 0 seconds, found {sample_time:g}")
    horizon = reader.integer(fields["horizon"], capacity.HORIZON)
    taken: set[str] = set()
    states, inputs = _read_names(fields["states"], taken), _read_names(fields["inputs"], taken)

    plant = read_plant(fields["model"], reader, len(states), len(inputs), horizon)
    limit_reader = LimitReader(reader, plant.model, states, inputs)
    rows = limit_reader.constraints(fields["constraints"]) if "constraints" in fields else []
    terminal = _terminal_kind(fields.get("terminal"))
    if terminal == "polytope":
        rows += limit_reader.polytope(fields["terminal"])
    stated_cost = read_cost(fields["cost"], reader, plant.model)
    sides = {row.name: (row.lower[0], row.upper[0]) for row in rows}
    input_min, input_max = np.array([sides.get(name, (-np.inf, np.inf)) for name in inputs]).T
    sway = reader.sway(plant.varying)
    for row in rows:
        for name in filter(sway.get, [*row.C.slopes, *row.Du.slopes]):
            plant.entry.mapping()["varying"].fail(
                f"{name} is in the limit {quote(row.name)}, which is judged at an instant; "
                "expected the limit to have a parameter of its own"
            )
    point = read_operating_point(fields.get("operating_point"), reader, rows, *plant.model.B.shape)
    sample = sampled(plant, sample_time, sway)
    enclosure, untrimmed = enclose(sample, input_sizes(input_min - point[1], input_max - point[1]))
    terms = dict.fromkeys([*reader.parameters, *sorted(reader.terms)])
    before_folding = channels(*lift(*untrimmed, rows, stated_cost, terms)[:3])
    model, limits, final_limits, cost = lift(*enclosure, rows, stated_cost, terms)

    simulation = fields["simulation"].fields(optional=_SIMULATION) if "simulation" in fields else {}
    truth = _truth(plant, rows, reader, sample_time)
    if "dynamics" in simulation:
        dynamics = read_dynamics(simulation["dynamics"], states, inputs, list(reader.parameters))
        truth = replace(truth, dynamics=dynamics)
    affine = reader.terms.keys() <= reader.parameters.keys() and not plant.Bw.slopes
    exact = affine and not plant.continuous and not truth.dynamics

    reference = point[0][None]
    if "reference" in fields:
        meaning = "one for each state"
        reference = reader.schedule(fields["reference"], horizon + 1, len(states), meaning)
    problem = Problem(
        name=fields["name"].text() if "name" in fields else default_name,
        sample_time=sample_time,
        horizon=horizon,
        states=states,
        inputs=inputs,
        model=model,
        limits=limits,
        final_limits=final_limits,
        input_min=input_min,
        input_max=input_max,
        cost=cost,
        terminal=terminal,
        reference=reference[0] if len(reference) == 1 else reference,
        table=read_table(fields["table"], reader, states) if "table" in fields else None,
        simulation=_read_scenario(simulation, reader, plant.model, point[0]),
        source=document.source,
        parameters=tuple(reader.parameters.values()),
        truth=None if exact else truth,
        matrix_files=matrix_files,
    )
    featured = with_features(problem, fields, reader, point)
    added = model.blocks[len(plant.model.blocks) :]
    if enclosure.remainder.Bw.size or any(b.rows > 1 or b.kind == "full" for b in added):
        # Their shapes are a matter of choice. Choose again, now that typical sizes are known.
        u, x = _plant_sizes(featured)
        enclosure, _ = enclose(sample, u, x)
        model, limits, final_limits, cost = lift(*enclosure, rows, stated_cost, terms, np.r_[x, u])
        problem = replace(problem, model=model, limits=limits, final_limits=final_limits, cost=cost)
        featured = with_features(problem, fields, reader, point)
    return _folded(featured, before_folding)


def _plant_sizes(problem: Problem) -> tuple[Array, Array]:
    """Size the inputs and states by the plant and its limits, which are all that a table knows."""
    core, (n, m) = core_of(problem), problem.model.B.shape
    origin, cost = np.zeros(len(core.states)), core.cost
    unweighted = replace(cost, Q=0 * cost.Q, R=0 * cost.R)
    sizes = sizes_of(replace(core, reference=origin, simulation=Scenario(origin), cost=unweighted))
    return sizes.u[:m], sizes.x[:n]


def _folded(problem: Problem, before: Channels) -> Problem:
    """Fold the negligible disturbances, and record how to undo that if it changes anything."""
    plain = with_folded_disturbances(problem, added_disturbances(problem))
    after = channels(plain.model, plain.limits, plain.final_limits)
    recorded = replace(plain, folding=Folding(before, after))
    if not same_channels(before, after):
        return recorded
    if added_disturbances(plain) and core_of(recorded).model.Bw.size < core_of(plain).model.Bw.size:
        return recorded
    return plain


def _truth(plant: StatedPlant, rows: Sequence[Row], reader: Reader, sample_time: float) -> Truth:
    none = [AffineMatrix(np.zeros((0, size))) for size in plant.model.B.shape]
    limits = AffineMatrix.block([none, *([row.C, row.Du] for row in rows if row.staged)])
    hold = sample_time if plant.continuous else None
    return Truth(plant.model, plant.stacked(), limits, reader.terms, hold)


def _read_names(entry: Entry, taken: set[str]) -> tuple[str, ...]:
    items = entry.items(capacity.DIMENSION)
    if not items:
        entry.fail("expected at least one name")
    return tuple(item.new_name(taken) for item in items)


def _terminal_kind(entry: Entry | None) -> Literal["none", "polytope", "invariant"]:
    if entry is None:
        return "none"
    if isinstance(entry.value, dict):
        return "polytope"
    if not isinstance(entry.value, str):
        entry.fail(f"expected none, invariant or a polytope {{H, h}}, found {entry.describe()}")
    return "none" if entry.choice("none", "invariant") == "none" else "invariant"


def _read_scenario(
    fields: dict[str, Entry], reader: Reader, model: Model, state: Array
) -> Scenario:
    if "initial_state" in fields:
        state = reader.vector(fields["initial_state"], len(state), "one for each state")
    known = [*reader.parameters, *(b.name for b in model.blocks if b.kind == "scalar")]
    values = {}
    for name, item in (fields["parameters"].mapping() if "parameters" in fields else {}).items():
        if name not in known:
            item.fail(f"undefined parameter; {suggest(name, dict.fromkeys(known))}")
        values[name] = reader.number(item)
        parameter = reader.parameters.get(name)
        if parameter and not parameter.uncertain and values[name] != parameter.low:
            item.fail(
                f"expected {parameter.low:g}, the value of this constant; "
                "give it a range under parameters to simulate another"
            )
    return Scenario(state, values)
