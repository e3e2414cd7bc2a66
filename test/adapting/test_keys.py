"""The keys `model.constant` and `model.measured`, and the argument `measured`."""

import math
import pickle
from dataclasses import replace

import pytest

from adapting.carts import cart
from rmpc_ros import Controller, ProblemError, load_problem
from rmpc_ros.adapting.narrowing import narrowed
from rmpc_ros.examples import example_path
from rmpc_ros.offline.table import fingerprint

BALL = {"names": ["a", "b"], "norm": 2, "bound": 0.1}
GROWING = {"names": "a", "Bw": [0, 1], "bound": [0.1, 0.1, 0.1, 0.2, 0.2]}


def test_a_list_of_names_claims_exact_measurements_and_no_rate():
    adaptation = cart({"measured": ["push", "gain"]}).adaptation
    (gain,), (push,) = adaptation.parameters, adaptation.disturbances
    assert (gain.accuracy, gain.rate, push.accuracy) == (0, math.inf, 0)
    assert adaptation.measured == ("gain", "push")


def test_a_mapping_states_more_and_one_name_may_stand_alone():
    stated = {"gain": {"accuracy": "0.02/2", "rate": 0.5, "bands": 3}, "push": None}
    (gain,) = pickle.loads(pickle.dumps(cart({"measured": stated}))).adaptation.parameters
    assert (gain.accuracy, gain.rate, gain.bands) == (0.01, 0.5, 3)
    assert cart({"constant": "gain"}).adaptation.constant == ("gain",)
    assert cart({"constant": [], "measured": None}).adaptation is None


@pytest.mark.parametrize(
    ("model", "key", "cause"),
    [
        ({"constant": ["gian"]}, "model.constant[1]", "gain"),
        ({"constant": ["gain", "gain"]}, "model.constant[2]", "twice"),
        ({"constant": ["fixed"]}, "model.constant[1]", "has one value"),
        ({"constant": ["double"]}, "model.constant[1]", "follows from other parameters"),
        ({"constant": ["push"]}, "model.constant[1]", "expected an uncertain parameter"),
        ({"constant": {"gain": 1}}, "model.constant", "a list of names"),
        ({"constant": ["gain"], "measured": ["gain"]}, "model.constant[1]", "rate: 0"),
        (
            {"constant": ["gain"], "varying": ["gain"], "time": "continuous"},
            "model.constant[1]",
            "varying",
        ),
        ({"measured": ["wind"]}, "model.measured[1]", "model.disturbance.names"),
        ({"measured": {"gain": {"rate": -1}}}, "model.measured.gain.rate", "from 0"),
        ({"measured": {"gain": {"accuracy": 0.7}}}, "model.measured.gain", "below 0.7"),
        ({"measured": {"gain": {"bands": 65}}}, "model.measured.gain.bands", "1 to 64"),
        ({"measured": {"push": {"rate": 1}}}, "model.measured.push.rate", "unknown key"),
        ({"measured": {"push": {"accuracy": 0.2}}}, "model.measured.push", "its bound"),
        ({"measured": ["a"], "disturbance": BALL}, "model.measured[1]", "in a box"),
        ({"measured": ["a"], "disturbance": GROWING}, "model.measured[1]", "same at every step"),
        ({"disturbance": {"names": ["a"], "bound": 1}}, "model.disturbance.names", "expected 2"),
    ],
)
def test_a_bad_key_is_named_with_its_cause(model, key, cause):
    with pytest.raises(ProblemError, match=cause) as caught:
        cart(model, parameters={"gain": [0.6, 2], "fixed": 1, "double": "2*gain"})
    assert caught.value.key == key


@pytest.mark.parametrize(
    ("measured", "cause"),
    [
        ({"gian": 1}, "unknown name 'gian'.*gain"),
        ([1.0], "must be a mapping"),
        ({"gain": [1, 2]}, "one number"),
        ({"push": [[0, 0], [0, 0]]}, "one for each step"),
        ({"gain": "fast"}, "real numbers"),
    ],
)
def test_a_bad_measurement_is_refused_and_changes_nothing(measured, cause):
    controller = Controller(cart({"measured": {"gain": {"bands": 1}, "push": None}}))
    assert controller.step([0, 0]).certified
    with pytest.raises(ValueError, match=cause):
        controller.step([0, 0], measured=measured)
    assert controller._ladder._number == 1


def test_a_plain_problem_shows_its_own_ranges_and_takes_no_measurement():
    controller = Controller(cart({}), grouping="tube")
    assert controller.step([0, 0]).ranges == {"gain": (0.6, 2.0)}
    with pytest.raises(ValueError, match=r"no model\.measured"):
        controller.step([0, 0], measured={"gain": 1})


def test_the_lmis_refuse_a_measured_disturbance():
    for options in ({"grouping": "adaptive"}, {"method": "nl_rmpc"}):
        with pytest.raises(ProblemError, match="only the tube form"):
            Controller(cart({"measured": ["push"]}), **options)


def test_a_narrowed_problem_is_the_one_that_states_those_ranges():
    found = narrowed(cart({"constant": ["gain"], "delay": 1}), (("gain", 1.0, 1.25),))
    assert fingerprint(found) == fingerprint(cart({"delay": 1}, gain=(1.0, 1.25)))


def test_a_table_still_fits_once_a_parameter_is_called_constant():
    plain, learning = (load_problem(example_path(f"mass_spring{end}")) for end in ("", "_constant"))
    assert fingerprint(plain) == fingerprint(learning)


def test_limits_that_were_replaced_are_not_silently_put_back():
    problem = cart({"constant": ["gain"]})
    tighter = replace(problem, limits=replace(problem.limits, upper=problem.limits.upper / 2))
    with pytest.raises(ProblemError, match="replaced after it was read"):
        Controller(tighter, grouping="tube")
