"""Reads every section of a problem file, and returns what they state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.definition import (
    Adaptation,
    Cost,
    Features,
    Outputs,
    Scenario,
    TableSpec,
    TerminalKind,
)
from rmpc_ros.problem.errors import quote
from rmpc_ros.problem.formulas import Expression
from rmpc_ros.problem.model import Parameter
from rmpc_ros.problem.names import Names, named_states
from rmpc_ros.problem.reading.by_name import model_as_lists
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.links import resolve_links
from rmpc_ros.problem.reading.sections.adaptation import read_adaptation
from rmpc_ros.problem.reading.sections.cost import read_cost
from rmpc_ros.problem.reading.sections.dynamics import (
    Linearised,
    has_dynamics,
    read_equations,
    without_dynamics,
)
from rmpc_ros.problem.reading.sections.features import (
    FEATURE_KEYS,
    read_features,
    read_operating_point,
)
from rmpc_ros.problem.reading.sections.limits import LimitReader, StatedLimit
from rmpc_ros.problem.reading.sections.outputs import nominal_outputs, read_outputs
from rmpc_ros.problem.reading.sections.plant import StatedPlant, read_plant
from rmpc_ros.problem.reading.sections.reference import read_named_reference, read_reference
from rmpc_ros.problem.reading.sections.simulation import (
    SIMULATION_KEYS,
    read_dynamics,
    read_scenario,
)
from rmpc_ros.problem.reading.sections.table import read_table
from rmpc_ros.problem.reading.values import Reader
from rmpc_ros.problem.terms import Term

FORMAT = 1
_REQUIRED = ("format", "sample_time", "horizon", "states", "inputs", "model", "cost")
_OPTIONAL = (
    "name",
    "parameters",
    "outputs",
    "constraints",
    "terminal",
    "reference",
    "table",
    "simulation",
)


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem file's content, checked. Its plant may still be continuous, and hold parameters.

    `enclosing.assembly` makes a `Problem` of it. Fields that `Problem` also has mean the same.
    """

    name: str
    sample_time: float
    horizon: int
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    parameters: Mapping[str, Parameter]
    terms: Mapping[str, tuple[Term, Parameter]]  # such as k/m, each with its range
    sway: Mapping[str, float]  # see `Reader.sway`
    plant: StatedPlant
    limits: Sequence[StatedLimit]
    cost: Cost
    terminal: TerminalKind
    reference: Array  # of one by name, the named states and otherwise the operating point
    table: TableSpec | None
    simulation: Scenario
    dynamics: tuple[Expression, ...]  # what a simulation runs, if that is formulas
    features: Features | None
    document: Entry  # by which a later fault names its place in the file
    matrix_files: tuple[str, ...]
    outputs: Outputs | None = None
    named_reference: Mapping[str, float | Array] | None = None
    equations: Linearised | None = None  # of `model.dynamics`
    adaptation: Adaptation | None = None


def read_statement(document: Entry, default_name: str, folder: Path) -> Statement:
    """Read a document whose matrix files are relative to `folder`. Raises ProblemError."""
    reader = Reader()
    _require_format(document, reader)
    document, matrix_files = resolve_links(document, folder)
    fields = document.fields(_REQUIRED, _OPTIONAL + FEATURE_KEYS)

    # The names and sizes on which all else depends.
    reader.sample_time = fields["sample_time"]
    if "parameters" in fields:
        reader.define(fields["parameters"])
    sample_time = reader.number(fields["sample_time"])
    if sample_time <= 0:
        fields["sample_time"].fail(f"expected a time above 0 seconds, found {sample_time:g}")
    horizon = reader.integer(fields["horizon"], capacity.HORIZON)
    taken: set[str] = set()
    states, inputs = _read_names(fields["states"], taken), _read_names(fields["inputs"], taken)
    outputs = read_outputs(fields.get("outputs"), reader, states, inputs)
    names = Names(states, inputs, nominal_outputs(outputs, len(states), len(inputs)))

    # The plant, its limits and its cost.
    fields["model"] = model_as_lists(fields["model"], states, inputs)
    n, m, by_equations = len(states), len(inputs), has_dynamics(fields["model"])
    model = without_dynamics(fields["model"], n, m) if by_equations else fields["model"]
    plant = read_plant(model, reader, n, m, horizon)
    adaptation = read_adaptation(document, model, reader, plant.model)
    measured = adaptation.parameters if adaptation and plant.continuous else ()
    travel = {each.name: each.rate * sample_time for each in measured if each.rate}
    plant = replace(plant, varying=plant.varying.union(travel))  # they need not wait for a tick
    limit_reader = LimitReader(reader, plant.model, names, outputs)
    limits = limit_reader.constraints(fields["constraints"]) if "constraints" in fields else []
    terminal = _terminal_kind(fields.get("terminal"))
    if terminal == "polytope":
        limits += limit_reader.polytope(fields["terminal"])
    cost = read_cost(fields["cost"], reader, plant.model, names)
    sway = reader.sway(plant.varying, travel)
    _refuse_varying_limits(plant, limits, sway)

    # Where the plant works, and how it is simulated.
    features_at = partial(
        read_features,
        fields,
        reader,
        limits,
        names,
        sample_time=sample_time,
        horizon=horizon,
        continuous=plant.continuous,
    )
    equations, dynamics = None, tuple[Expression, ...]()
    if by_equations:
        features = features_at((np.zeros(n), np.zeros(m)))
        equations = read_equations(fields, reader, names, plant, limits, features, sample_time)
        plant, features, start = equations.plant, equations.features, equations.start
        dynamics = equations.nonlinear.equations.formulas
        point = equations.nonlinear.point[:n], equations.nonlinear.point[n:]
        reader.terms |= equations.form.terms
        sway |= equations.form.sway
    else:
        point = read_operating_point(fields.get("operating_point"), reader, limits, names)
        features, start = features_at(point), point[0]
    simulation = fields["simulation"].fields((), SIMULATION_KEYS) if "simulation" in fields else {}
    if "dynamics" in simulation:
        dynamics = read_dynamics(simulation["dynamics"], states, inputs, reader)
    reference, named_reference = point[0][None], None
    if entry := fields.get("reference"):
        reference = named_states(read_reference(entry, reader, names, horizon), states, point[0])
        named_reference = read_named_reference(entry, reader, names, horizon)

    return Statement(
        name=fields["name"].text() if "name" in fields else default_name,
        sample_time=sample_time,
        horizon=horizon,
        states=states,
        inputs=inputs,
        parameters=reader.parameters,
        terms=reader.terms,
        sway=sway,
        plant=plant,
        limits=limits,
        cost=cost,
        terminal=terminal,
        reference=reference[0] if len(reference) == 1 else reference,
        table=read_table(fields["table"], reader, states, limits) if "table" in fields else None,
        simulation=read_scenario(simulation, reader, plant.model, states, start),
        dynamics=dynamics,
        features=features,
        document=document,
        matrix_files=matrix_files,
        outputs=names.outputs if outputs else None,
        named_reference=named_reference,
        equations=equations,
        adaptation=adaptation,
    )


def _require_format(document: Entry, reader: Reader) -> None:
    """Check the format before the keys, since a later format may have keys that are unknown."""
    version = document.mapping().get("format")
    if version is not None and reader.number(version) != FORMAT:
        version.fail(
            f"expected {FORMAT}, the format this version reads, found {version.describe()}"
        )


def _refuse_varying_limits(
    plant: StatedPlant, limits: Sequence[StatedLimit], sway: Mapping[str, float]
) -> None:
    for limit in limits:
        for name in filter(sway.get, [*limit.C.slopes, *limit.Du.slopes]):
            keys = plant.entry.mapping()
            keys["varying" if "varying" in keys else "measured"].fail(
                f"{name} is in the limit {quote(limit.name)}, which is judged at an instant; "
                "expected the limit to have a parameter of its own"
            )


def _read_names(entry: Entry, taken: set[str]) -> tuple[str, ...]:
    items = entry.items(capacity.DIMENSION)
    if not items:
        entry.fail("expected at least one name")
    return tuple(item.new_name(taken) for item in items)


def _terminal_kind(entry: Entry | None) -> TerminalKind:
    if entry is None:
        return "none"
    if isinstance(entry.value, dict):
        return "polytope"
    if not isinstance(entry.value, str):
        entry.fail(f"expected none, invariant or a polytope {{H, h}}, found {entry.describe()}")
    return "none" if entry.choice("none", "invariant") == "none" else "invariant"
