"""Parameters that follow from uncertain ones, and `sample_time` in formulas."""

import numpy as np
import pytest

from rmpc_ros import ProblemError, problem_from_dict
from rmpc_ros.simulation import Plant


def tank(parameters, A, B=1, **keys):
    return problem_from_dict(
        {"sample_time": 0.5, "horizon": 3, "states": ["x"], "inputs": ["u"]}
        | {"parameters": parameters, "model": {"A": A, "B": B}, "cost": {"Q": 1, "R": 1}}
        | keys
    )


def test_a_derived_parameter_is_its_formula_written_out():
    stated = {"m": [1, 2], "l": 0.5, "J": "m*l^2", "gain": "1/J"}
    derived = tank(stated, "1 - 0.1*m*gain", "gain")
    written = tank({"m": [1, 2]}, 0.6, "4/m")
    for name in ("A", "B", "Bp", "Cq", "Dqu"):  # the mass cancels in A
        assert np.allclose(getattr(derived.model, name), getattr(written.model, name))
    plant = Plant(derived, parameters={"m": 1.25}, initial_state=[1])
    assert plant.step([1]) == pytest.approx([0.6 + 4 / 1.25])


def test_the_sample_time_may_stand_in_a_formula_and_in_a_parameter():
    problem = tank({"leak": "0.2*sample_time"}, "1 - leak", "sample_time^2")
    assert (problem.model.A.item(), problem.model.B.item()) == pytest.approx((0.9, 0.25))
    problem = tank({"rate": 4, "step": "2*sample_time"}, "step", sample_time="1/rate")
    assert (problem.sample_time, problem.model.A.item()) == (0.25, 0.5)


def test_a_parameter_of_that_name_keeps_its_meaning():
    assert tank({"sample_time": 0.3}, "sample_time").model.A.item() == 0.3


@pytest.mark.parametrize(
    ("parameters", "keys", "message"),
    [
        ({}, {"sample_time": "2*sample_time"}, "sample_time: .*undefined parameter"),
        ({"k": [1, 2], "r": ["k", "2*k"]}, {}, r"parameters.r\[1\]: expected a constant"),
        ({"k": [1, 2], "r": "2*k"}, {"cost": {"Q": "r", "R": 1}}, "cost.Q: expected a constant"),
        (
            {"a0": [1, 1.1]} | {f"a{i + 1}": f"(a{i} + a{i})/2" for i in range(60)},
            {},
            "parameters.a11: .*more than 5,000 parts",
        ),
        (
            {"a0": [1, 1.1]} | {f"a{i + 1}": f"a{i}" + "+0" * 200 for i in range(60)},
            {},
            "parameters.a2: .*nested more than 256",
        ),
    ],
)
def test_what_cannot_be_derived_is_refused_by_its_key(parameters, keys, message):
    with pytest.raises(ProblemError, match=message):
        tank(parameters, 1, **keys)
