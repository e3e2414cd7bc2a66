"""The parameter schema, and its agreement with the docs."""

import array

import numpy as np
import pytest
import yaml

from installed import ROOT
from rmpc_ros.signals.schema import CONTROLLER, SIMULATOR, ParameterError, markdown_table

SPECS = {spec.name: spec for spec in CONTROLLER + SIMULATOR}


@pytest.mark.parametrize(
    ("name", "value", "parsed"),
    [
        ("deadline", 4, 4.0),
        ("deadline", "5e-06", 5e-6),
        ("deadline", "auto", None),
        ("reference", "[1, 0.5]", [1, 0.5]),
        ("reference", array.array("q", [1, 2]), [1, 2]),
        ("reference", ["1e-3", "2e-3"], [1e-3, 2e-3]),
        ("cost.R", 2, [2]),
        ("parameters", "k=10, m = 2", {"k": 10, "m": 2}),
        ("parameters", ["k=1e1"], {"k": 10}),
        ("seed", 3.0, 3),
    ],
)
def test_numbers_are_accepted_however_ros_typed_them(name, value, parsed):
    np.testing.assert_equal(SPECS[name].parse(value), parsed)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("deadline", "soon"),
        ("deadline", float("nan")),
        ("deadline", [0.1]),
        ("deadline", None),
        ("reference", []),
        ("reference", [True, False]),
        ("reference", [b"1"]),
        ("reference", "1; 2"),
        ("method", "auto"),
        ("problem_file", 3),
        ("parameters", "k"),
        ("seed", 0.5),
        ("seed", -1),
        ("wait_for_controller", 1),
    ],
)
def test_anything_else_is_refused_by_name_with_what_was_expected(name, value):
    with pytest.raises(ParameterError, match=f"parameter {name} = .*: expected "):
        SPECS[name].parse(value)


@pytest.mark.parametrize("specs", [CONTROLLER, SIMULATOR], ids=["controller", "simulator"])
def test_the_docs_hold_the_table_of_the_schema(specs):
    docs = (ROOT / "docs" / "ros.md").read_text(encoding="utf-8")
    assert markdown_table(specs) in docs, "paste in the output of python -m rmpc_ros.signals.schema"


def test_the_shipped_parameter_file_uses_only_the_schema():
    nodes = yaml.safe_load((ROOT / "config" / "mass_spring.params.yaml").read_text())
    for node, specs in (("rmpc_controller", CONTROLLER), ("plant_simulator", SIMULATOR)):
        assert set(nodes[f"/**/{node}"]["ros__parameters"]) <= {spec.name for spec in specs}
