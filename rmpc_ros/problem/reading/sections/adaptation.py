"""The keys `model.constant` and `model.measured`: what the controller may come to know."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rmpc_ros.problem import capacity
from rmpc_ros.problem.definition import Adaptation, MeasuredDisturbance, MeasuredParameter
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.model import VERTEX, Model
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.forms.disturbance import disturbance_fields
from rmpc_ros.problem.reading.values import Reader

_BANDS = (16, 5, 3, 2, 2, 2)  # for each of one, two, … measured parameters, unless the file says


def read_adaptation(
    document: Entry, section: Entry, reader: Reader, model: Model
) -> Adaptation | None:
    """Read those keys of the `model` section, or return None if it has neither."""
    fields = {key: item for key, item in section.mapping().items() if item.value is not None}
    disturbances = _disturbance_names(disturbance_fields(fields), reader, model)
    of_hull = {VERTEX, *model.hull.names} if model.hull else set()
    uncertain = [k for k, p in reader.parameters.items() if p.uncertain and k not in of_hull]

    constant = _named(fields.get("constant"), uncertain, "an uncertain parameter", reader)
    if constant and isinstance(fields["constant"].value, dict):
        fields["constant"].fail("expected a list of names, found a mapping")
    for item in fields["varying"].items() if "varying" in fields else ():
        if item.text() in constant:
            constant[item.text()].fail("it is under model.varying too; expected one or the other")

    what = "an uncertain parameter, or one of model.disturbance.names"
    measured = _named(fields.get("measured"), [*uncertain, *disturbances], what, reader)
    for name in measured.keys() & constant.keys():
        constant[name].fail("it is measured too; expected it there alone, with rate: 0")
    if not constant and not measured:
        return None

    banded = [name for name in measured if name in uncertain]
    count = _BANDS[min(len(banded), len(_BANDS)) - 1]
    parameters = tuple(_parameter(name, measured[name], reader, count) for name in banded)
    if (bands := math.prod(each.bands for each in parameters)) > capacity.BANDS:
        fields["measured"].fail(
            f"the parameters make {bands:,} combinations of bands; expected at most "
            f"{capacity.BANDS}, so give some of them fewer bands"
        )
    pushes = tuple(
        _disturbance(name, item, reader, model, disturbances.index(name))
        for name, item in measured.items()
        if name in disturbances
    )
    return Adaptation(tuple(constant), parameters, pushes, document)


def _disturbance_names(fields: Mapping[str, Entry], reader: Reader, model: Model) -> list[str]:
    if "names" not in fields:
        return []
    taken = {*reader.parameters, *reader.derived}
    names = [item.new_name(taken) for item in _listed(fields["names"])]
    if len(names) != model.Bw.shape[1]:
        fields["names"].fail(
            f"expected {model.Bw.shape[1]}, one for each column of Bw, found {len(names)}"
        )
    return names


def _listed(entry: Entry) -> list[Entry]:
    """Return the items of a list. One name may stand alone."""
    return [entry] if isinstance(entry.value, str) else entry.items(capacity.DIMENSION)


def _named(
    entry: Entry | None, known: Sequence[str], what: str, reader: Reader
) -> dict[str, Entry]:
    """Return each name of a list or a mapping, with what the mapping says of it."""
    if entry is None:
        return {}
    if isinstance(entry.value, dict):
        pairs = list(entry.mapping().items())
    else:
        pairs = [(item.text(), replace(item, value=None)) for item in _listed(entry)]
    found: dict[str, Entry] = {}
    for name, item in pairs:
        if name in found:
            item.fail(f"{quote(name)} is given twice")
        if name in reader.derived:
            item.fail(f"{quote(name)} follows from other parameters; expected the names of those")
        if name in reader.parameters and not reader.parameters[name].uncertain:
            item.fail(f"{quote(name)} has one value; expected a range for it under parameters")
        if name not in known:
            item.fail(f"expected {what}, found {quote(name)}; {suggest(name, known)}")
        found[name] = item
    return found


def _numbers(entry: Entry, keys: Sequence[str], reader: Reader) -> dict[str, float]:
    numbers = {}
    for key, item in ({} if entry.value is None else entry.fields(optional=keys)).items():
        if key == "bands":
            numbers[key] = float(reader.integer(item, capacity.BANDS))
            continue
        numbers[key] = reader.number(item, infinite=key == "rate")
        if numbers[key] < 0:
            item.fail(f"expected a number from 0, found {numbers[key]:g}")
    return numbers


def _parameter(name: str, entry: Entry, reader: Reader, bands: int) -> MeasuredParameter:
    numbers = _numbers(entry, ("accuracy", "rate", "bands"), reader)
    accuracy, radius = numbers.get("accuracy", 0.0), reader.parameters[name].radius
    if accuracy >= radius:
        entry.fail(f"expected an accuracy below {radius:g}, which is half the width of its range")
    rate = numbers.get("rate", math.inf)
    return MeasuredParameter(name, accuracy, rate, int(numbers.get("bands", bands)))


def _disturbance(
    name: str, entry: Entry, reader: Reader, model: Model, column: int
) -> MeasuredDisturbance:
    accuracy = _numbers(entry, ("accuracy",), reader).get("accuracy", 0.0)
    bounds = model.bound[:, column]
    if column < model.ball:
        entry.fail("expected a disturbance in a box, since a ball's entries share one bound")
    if np.ptp(bounds):
        entry.fail("expected a disturbance whose bound is the same at every step")
    if accuracy >= bounds[0]:
        entry.fail(f"expected an accuracy below {bounds[0]:g}, which is its bound")
    return MeasuredDisturbance(name, accuracy, float(bounds[0]), column)
