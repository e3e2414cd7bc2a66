"""The `simulation` section of a problem file."""

from __future__ import annotations

from rmpc_ros.arrays import Array
from rmpc_ros.problem.definition import Scenario
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.formulas import CONSTANTS, Expression, ExpressionError, names_in
from rmpc_ros.problem.model import Model
from rmpc_ros.problem.reading.by_name import listed
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.parser import parse
from rmpc_ros.problem.reading.values import Reader

SIMULATION_KEYS = ("initial_state", "parameters", "dynamics")


def read_dynamics(
    entry: Entry, states: tuple[str, ...], inputs: tuple[str, ...], parameters: list[str]
) -> tuple[Expression, ...]:
    """Return the nonlinear true plant, as one formula for each state."""
    fields, known = entry.fields(states), [*states, *inputs, *parameters]
    trees: list[Expression] = []
    for item in (fields[state] for state in states):
        if not isinstance(item.value, str | float):
            item.fail(f"expected a formula, found {item.describe()}")
        try:
            trees.append(parse(str(item.value)))
        except ExpressionError as error:
            item.fail(f"in {item.describe()}: {error}")
        for name in names_in(trees[-1]):
            if known.count(name) > 1:
                item.fail(f"{quote(name)} is a parameter and also a state or input; rename one")
            if name not in known and name not in CONSTANTS:
                item.fail(f"undefined name {quote(name)}; {suggest(name, known)}")
    return tuple(trees)


def read_scenario(
    fields: dict[str, Entry], reader: Reader, model: Model, states: tuple[str, ...], state: Array
) -> Scenario:
    """Return the start, by default `state`, and the true values of the parameters."""
    if "initial_state" in fields:
        state = reader.vector(
            listed(fields["initial_state"], states, state), len(state), "one for each state"
        )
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
