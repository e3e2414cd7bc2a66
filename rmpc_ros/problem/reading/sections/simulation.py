"""The `simulation` section of a problem file."""

from __future__ import annotations

from rmpc_ros.arrays import Array
from rmpc_ros.problem.definition import Scenario
from rmpc_ros.problem.errors import suggest
from rmpc_ros.problem.formulas import Expression
from rmpc_ros.problem.model import Model, Parameter
from rmpc_ros.problem.reading.by_name import listed
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.sections.formulas import FormulaReader
from rmpc_ros.problem.reading.values import Reader

SIMULATION_KEYS = ("initial_state", "parameters", "dynamics")


def read_dynamics(
    entry: Entry, states: tuple[str, ...], inputs: tuple[str, ...], parameters: Reader | list[str]
) -> tuple[Expression, ...]:
    """Return the true plant as a formula for each state, given the parameters or their names."""
    if not isinstance(parameters, Reader):
        parameters = Reader(Parameter(name, 0.0, 0.0) for name in parameters)
    return FormulaReader(parameters, states, inputs).for_each_state(entry)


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
        if name in reader.derived:
            item.fail("it follows from other parameters; expected values for those")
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
