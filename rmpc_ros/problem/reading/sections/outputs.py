"""The `outputs` section of a problem file: formulas that are linear in the states and inputs."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.problem import capacity
from rmpc_ros.problem.definition import Outputs
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.formulas import CONSTANTS, Expression, Operation, names_in
from rmpc_ros.problem.model import AffineMatrix, Parameter
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.values import Reader
from rmpc_ros.problem.terms import Term

_ONE = ""  # what a form's constant part is filed under
_Form = dict[str, Expression]  # the coefficient of each signal


@dataclass(frozen=True, eq=False)
class StatedOutput:
    """y = C x + Du u + offset, in absolute values. Each matrix has one row."""

    C: AffineMatrix
    Du: AffineMatrix
    offset: float
    terms: Mapping[str, tuple[Term, Parameter]]  # the uncertain ones in its coefficients

    @property
    def reads_input(self) -> bool:
        return bool(self.Du.nominal.any() or self.Du.slopes)


def read_outputs(
    entry: Entry | None, reader: Reader, states: tuple[str, ...], inputs: tuple[str, ...]
) -> dict[str, StatedOutput]:
    """Return each output by its name. Each may use the outputs above it."""
    items = {} if entry is None else entry.mapping()
    if entry and len(items) > capacity.DIMENSION:
        entry.fail(f"expected at most {capacity.DIMENSION}, found {len(items)}")
    taken, above = {*states, *inputs}, dict[str, Expression]()
    outputs = {}
    for key, item in items.items():
        name = replace(item, value=key).new_name(taken)
        if not isinstance(item.value, str):
            item.fail(f"expected a formula in the states and inputs, found {item.describe()}")
        _require_known_names(item, reader, [*states, *inputs, *above])
        above[name] = reader.formula(item, above)
        outputs[name] = _output(item, above[name], reader, states, inputs)
    return outputs


def nominal_outputs(outputs: Mapping[str, StatedOutput], n: int, m: int) -> Outputs:
    """Return the outputs with each uncertain coefficient at the middle of its range."""
    return Outputs(
        tuple(outputs),
        np.array([each.C.nominal for each in outputs.values()]).reshape(-1, n),
        np.array([each.Du.nominal for each in outputs.values()]).reshape(-1, m),
        np.array([each.offset for each in outputs.values()]),
        tuple(name for name, each in outputs.items() if each.terms),
    )


def _require_known_names(entry: Entry, reader: Reader, signals: list[str]) -> None:
    parameters = [*reader.parameters, *reader.derived]
    for name in names_in(Reader().formula(entry)):  # as it was written
        if name in signals and name in parameters:
            entry.fail(f"{quote(name)} is a parameter and also a signal; rename one")
        if name not in (*signals, *parameters, *CONSTANTS, "sample_time"):
            entry.fail(f"undefined name {quote(name)}; {suggest(name, signals + parameters)}")


def _output(
    entry: Entry, tree: Expression, reader: Reader, states: tuple[str, ...], inputs: tuple[str, ...]
) -> StatedOutput:
    form = _linear_form(tree, {*states, *inputs}, entry)
    own = copy.copy(reader)  # its terms are part of the problem only if the output is limited
    own.terms = {}
    C, Du, offset = (
        own.affine_trees([[form.get(name, 0.0) for name in names]], entry)
        for names in (states, inputs, [_ONE])
    )
    if offset.slopes:
        entry.fail(
            f"expected a constant offset, found the uncertain {quote(next(iter(offset.slopes)))}"
        )
    if not (C.nominal.any() or Du.nominal.any() or own.terms):
        entry.fail(f"expected a formula that reads a state or an input, found {entry.describe()}")
    return StatedOutput(C, Du, float(offset.nominal[0, 0]), own.terms)


def _linear_form(tree: Expression, signals: Collection[str], entry: Entry) -> _Form:
    """Return the coefficients of the `signals` in a formula, each as a formula without them."""
    if not isinstance(tree, Operation):
        return {tree: 1.0} if isinstance(tree, str) and tree in signals else {_ONE: tree}
    forms = [_linear_form(operand, signals, entry) for operand in tree.operands]
    read = [name for form in forms for name in form if name != _ONE]
    if not read:
        return {_ONE: tree}
    sign, left, right = tree.operator, forms[0], forms[-1]
    if sign in ("+", "-"):
        own = {name: left[name] for name in left if name not in right}
        return own | {name: Operation(sign, (left.get(name, 0.0), right[name])) for name in right}
    if sign in ("*", "/") and right.keys() == {_ONE}:
        return {name: Operation(sign, (part, right[_ONE])) for name, part in left.items()}
    if sign == "*" and left.keys() == {_ONE}:
        return {name: Operation(sign, (left[_ONE], part)) for name, part in right.items()}
    where = {"*": "a product of signals", "/": "a divisor", "^": "a power"}.get(sign, f"{sign}()")
    entry.fail(
        "expected a formula that is linear in the states and inputs, "
        f"found {quote(read[-1])} in {where}"
    )
