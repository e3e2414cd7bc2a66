"""The key `model.transfer`: one transfer function, or one from each input to each output."""

from __future__ import annotations

import itertools
import pathlib
import re
from dataclasses import replace

from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.formulas import Expression, ExpressionError, Operation, substituted
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.forms.mass import constants_of, require_not_zero, scratch_reader
from rmpc_ros.problem.reading.forms.realisation import (
    Coefficients,
    Path,
    Realisation,
    State,
    coefficients_of,
    realised,
)
from rmpc_ros.problem.reading.grid import read_grid
from rmpc_ros.problem.reading.links import resolve_links
from rmpc_ros.problem.reading.parser import NAME
from rmpc_ros.problem.reading.polynomials import Algebra
from rmpc_ros.problem.reading.values import Reader

_KEYS = ("numerator", "denominator"), ("input", "output")


def read_transfer(entry: Entry, reader: Reader, inputs: int, continuous: bool) -> Realisation:
    """Realise paths whose inputs are numbers, as `with_transfer_names` leaves them."""
    algebra = Algebra(set(reader.parameters))
    paths: dict[str, dict[int, Path]] = {}
    for item in _items(entry):
        fields = item.fields(*_KEYS)
        j = reader.integer(fields["input"], inputs) - 1 if "input" in fields else 0
        own = paths.setdefault(fields["output"].text() if "output" in fields else "y", {})
        if j in own:
            item.fail("expected one path from an input to an output, found a second")
        own[j] = _path(fields, reader, algebra, "s" if continuous else "z")
    try:
        return realised(algebra, paths, inputs, continuous)
    except ExpressionError as error:
        entry.fail(str(error))


def with_transfer_names(document: Entry, folder: pathlib.Path) -> Entry:
    """Return the document with the `states`, `inputs` and `outputs` that a transfer implies."""
    top = _present(document)
    model = _present(top.get("model"))
    if "transfer" not in model:
        return document
    items = _items(model["transfer"])
    inputs = _input_names(top.get("inputs"), items)
    numbered = [_with_input_number(item, inputs) for item in items]
    is_list = isinstance(model["transfer"].value, list)
    entry = replace(model["transfer"], value=numbered) if is_list else numbered[0]

    reader = Reader()
    reader.sample_time = top.get("sample_time") and resolve_links(top["sample_time"], folder)[0]
    if "parameters" in top:
        reader.define(resolve_links(top["parameters"], folder)[0])
    continuous = "time" in model and model["time"].choice("discrete", "continuous") == "continuous"
    found = read_transfer(resolve_links(entry, folder)[0], reader, len(inputs), continuous)

    states = [_state_name(state, found, inputs, continuous) for state in found.states]
    if "states" in top:
        given = [item.text() for item in top["states"].items(capacity.DIMENSION)]
        if len(given) != len(states):
            top["states"].fail(
                f"expected {len(states)} names, for the transfer's states {', '.join(states)}; "
                "or leave this key out"
            )
        states = given
    elif clash := [name for name in states if [*states, *inputs].count(name) > 1]:
        entry.fail(f"the name {quote(clash[0])} is used twice; name the outputs, or the states")

    def as_entry(names: list[str]) -> Entry:
        return replace(entry, value=[replace(entry, value=name) for name in names])

    added = {"states": as_entry(states), "inputs": as_entry(inputs), **top}
    added["model"] = replace(top["model"], value={**top["model"].mapping(), "transfer": entry})
    named = any("output" in _present(item) for item in items)
    if outputs := _outputs(entry, found, states, inputs, named):
        stated = top["outputs"].mapping() if "outputs" in top else {}
        for name in stated.keys() & outputs.keys():
            stated[name].fail("model.transfer already has an output of this name")
        added["outputs"] = replace(top.get("outputs", entry), value=outputs | stated)
    return replace(document, value=document.mapping() | added)


def _present(entry: Entry | None) -> dict[str, Entry]:
    """Return the keys that have a value. Whether it is a mapping at all is checked later."""
    found = entry.mapping() if entry and isinstance(entry.value, dict) else {}
    return {key: item for key, item in found.items() if item.value is not None}


def _items(entry: Entry) -> list[Entry]:
    items = entry.items(capacity.ROWS) if isinstance(entry.value, list) else [entry]
    if not items:
        entry.fail("expected {numerator, denominator}, or a list of those")
    return items


def _input_names(stated: Entry | None, items: list[Entry]) -> list[str]:
    if stated is not None:
        if not (names := [item.text() for item in stated.items(capacity.DIMENSION)]):
            stated.fail("expected at least one name")
        return names
    used = [item.fields(*_KEYS).get("input") for item in items]
    return list(dict.fromkeys(each.text() for each in used if each)) or ["u"]


def _with_input_number(item: Entry, inputs: list[str]) -> Entry:
    fields = item.fields(*_KEYS)
    if "input" not in fields:
        if len(inputs) > 1:
            item.fail(f"the key 'input' is missing; expected one of {', '.join(inputs[:16])}")
        return item
    if (name := fields["input"].text()) not in inputs:
        fields["input"].fail(f"unknown input {quote(name)}; {suggest(name, inputs)}")
    number = replace(fields["input"], value=float(inputs.index(name) + 1))
    return replace(item, value=fields | {"input": number})


def _path(fields: dict[str, Entry], reader: Reader, algebra: Algebra, variable: str) -> Path:
    above, below = (fields[key] for key in _KEYS[0])
    numerator, denominator = (_polynomial(e, reader, algebra, variable) for e in (above, below))
    if not denominator:
        below.fail("expected a coefficient that is not zero")
    lead = algebra.tree(denominator[0])
    require_not_zero(lead, reader, below, "the leading coefficient may be zero")
    if len(numerator) > len(denominator):
        above.fail(
            f"expected a degree of at most {len(denominator) - 1}, the denominator's, found "
            f"{len(numerator) - 1}: the transfer function is not proper"
        )
    return Path(numerator or [{}], denominator)


def _polynomial(entry: Entry, reader: Reader, algebra: Algebra, variable: str) -> Coefficients:
    """Read a list of coefficients, or one formula in s or z. Leading zeros are dropped."""
    grid = read_grid(entry)
    cells = [cell for row in grid.rows for cell in row]
    if 1 not in grid.shape or len(cells) > capacity.DIMENSION + 1:
        entry.fail(
            f"expected one list of at most {capacity.DIMENSION + 1} coefficients, "
            f"found {grid.describe()}"
        )
    if isinstance(entry.value, list) and grid.tight_commas:  # only a decimal comma fails here
        digits = ["0" if str(item.value)[:1].isdigit() else "-0" for item in entry.value]
        reader.sequence(replace(entry, value=[replace(entry, value=each) for each in digits]))
    found: Coefficients = []
    for cell in cells:
        tree = substituted(reader.formula(cell), constants_of(reader))
        is_polynomial = len(cells) == 1 and variable not in reader.parameters
        try:
            own = coefficients_of(algebra, tree, variable if is_polynomial else "")
        except ExpressionError as error:
            cell.fail(f"in {cell.describe()}: {error}")
        scratch_reader(reader).affine_trees([[algebra.tree(each) for each in own]], cell)
        found += own
    return list(itertools.dropwhile(lambda each: not each, found))


def _state_name(state: State, found: Realisation, inputs: list[str], continuous: bool) -> str:
    if isinstance(state.signal, int):
        return f"{inputs[state.signal]}_past{state.order}"
    base = f"{state.signal}_lagging" if found.D[state.signal] else state.signal
    return f"{base}_{'d' if continuous else 'past'}{state.order}" if state.order else base


def _outputs(
    entry: Entry, found: Realisation, states: list[str], inputs: list[str], named: bool
) -> dict[str, Entry]:
    """Return a formula for each output that is not simply a state, under the name that it has."""
    formulas = {}
    for output, direct in found.D.items():
        own = [name for name, state in zip(states, found.states) if state == State(output, 0)]
        if not direct and own and (own == [output] or not named):
            continue
        if output in (*states, *inputs):
            entry.fail(f"the output {quote(output)} has the name of another state or input")
        for name in (*own, *(inputs[j] for j in direct)):
            if not re.fullmatch(NAME, name):
                entry.fail(
                    f"the output {quote(output)} is a formula in {quote(name)}; "
                    "expected that name to have only letters, digits and _"
                )
        parts = [*own, *(f"{_written(gain)}*{inputs[j]}" for j, gain in direct.items())]
        if not parts:
            entry.fail(f"the output {quote(output)} is always zero")
        formulas[output] = replace(entry, value=" + ".join(parts))
    return formulas


def _written(tree: Expression) -> str:
    if not isinstance(tree, Operation):
        return tree if isinstance(tree, str) else f"({tree!r})"
    operands = [_written(operand) for operand in tree.operands]
    return (
        f"({tree.operator.join(operands)})" if operands[1:] else f"{tree.operator}({operands[0]})"
    )
