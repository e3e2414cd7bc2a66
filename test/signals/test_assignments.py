"""Parameters that give values by name."""

import array

import pytest
import yaml

from rmpc_ros import problem_from_dict
from rmpc_ros.signals.assignments import Assignments, parse_assignments
from rmpc_ros.signals.schema import CONTROLLER, ParameterError
from rmpc_ros.signals.settings import resolve, vector_of

SPECS = {spec.name: spec for spec in CONTROLLER}
KEYS = {
    "sample_time": 1,
    "horizon": 2,
    "states": ["a", "b"],
    "inputs": ["p"],
    "outputs": {"total": "a + b"},
    "model": {"A": [[0.5, 0], [0, 0.5]], "B": [1, 1]},
    "cost": {"Q": {"total": 1}, "R": 1, "P": [[2, 1], [1, 2]]},
}


def settings(name, value, reference=None):
    values = {key: spec.parse(spec.default) for key, spec in SPECS.items()}
    problem = problem_from_dict(KEYS | {"reference": reference})
    return resolve(problem, values | {name: SPECS[name].parse(value)})


@pytest.mark.parametrize(
    "value",
    [
        "a=1, left b=[2, 3]",
        "a = 1e0 left b=[2 3]",
        "{a: 1, 'left b': [2, 3]}",
        ["a=1", "left b=[2,3]"],
    ],
)
def test_every_spelling_is_read_and_is_written_as_a_plain_yaml_string(value):
    found = parse_assignments(value)
    assert found == Assignments({"a": 1, "left b": (2, 3)})
    assert parse_assignments(yaml.safe_load(str(found))) == found


@pytest.mark.parametrize(
    ("stated", "present", "entry", "tracked"),
    [
        ({"a": 1}, "auto", ("b", 2), {"a": 1, "b": 2}),
        ({"a": 1, "b": 2}, "auto", ("a", "free"), {"b": 2}),
        ({"a": 1}, "total=3", ("b", array.array("q", [1, 2, 3])), {"total": 3, "b": (1, 2, 3)}),
        ([1, 1], "auto", ("b", 2), {"b": 2}),
        (None, [1.0, 1.0], ("b", "2e0"), {"b": 2}),
    ],
)
def test_an_entry_of_the_reference_joins_those_that_were_named(stated, present, entry, tracked):
    text = SPECS["reference"].with_entry(present, *entry)
    assert settings("reference", text, stated).reference == tracked


@pytest.mark.parametrize(
    ("present", "Q"),
    [
        ("auto", [[6, 1], [1, 1]]),
        ([2, 3], [[5, 0], [0, 3]]),
        (4, [[5, 0], [0, 4]]),
        ("b=1", [[5, 0], [0, 1]]),
    ],
)
def test_an_entry_of_a_weight_leaves_the_others(present, Q):
    text = SPECS["cost.Q"].with_entry(present, "a", 5)
    assert settings("cost.Q", text).problem.cost.Q.tolist() == Q


def test_an_entry_of_a_vector_leaves_the_others():
    value = SPECS["safe_input"].parse(SPECS["safe_input"].with_entry([1, 2], "q", 5))
    assert vector_of("safe_input", value, ("p", "q")) == {"p": 1, "q": 5}


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("reference", "totl=1", "did you mean 'total'"),
        ("reference", "auto, totl=free", "did you mean 'total'"),
        ("reference", "a=nan", "expected auto, or a list"),
        ("reference", "a=[]", "needs one value"),
        ("reference", "1, 2, a=1", "expected a name for every value"),
        ("cost.Q", "a=-1", "at least 0"),
        ("cost.P", "auto, a=1", "not diagonal"),
    ],
)
def test_a_bad_value_is_refused_with_its_reason(name, value, reason):
    with pytest.raises(ParameterError, match=f"parameter {name} = .*{reason}"):
        settings(name, value)
