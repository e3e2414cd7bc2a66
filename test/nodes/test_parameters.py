"""Parameters of a running controller."""

import math

import numpy as np
import pytest

from nodes.harness import WARN
from rmpc_ros.signals.schema import CONTROLLER


def test_the_declared_parameters_are_the_schema_and_each_has_a_descriptor(active):
    from rcl_interfaces.srv import DescribeParameters, ListParameters

    listed = active.call(
        ListParameters, "rmpc_controller/list_parameters", ListParameters.Request()
    )
    from_rclpy = ("use_sim_time", "start_type_description_service", "qos_overrides.")
    names = [name for name in listed.result.names if not name.startswith(from_rclpy)]
    request = DescribeParameters.Request(names=names)
    described = active.call(DescribeParameters, "rmpc_controller/describe_parameters", request)
    assert {d.name: (d.description, d.additional_constraints) for d in described.descriptors} == {
        spec.name: (spec.description, spec.constraints) for spec in CONTROLLER
    }


@pytest.mark.parametrize("value", [[-1, -1, 0, 0], [-1.0, -1.0, 0.0, 0.0], "[-1, -1.0, 0, 0e0]"])
def test_the_reference_changes_however_its_numbers_are_spelt(active, value):
    assert active.statuses[-1].u[0] > 0
    active.restart(reference=value)
    status = active.tick()
    assert list(status.reference) == [-1, -1, 0, 0]
    assert status.u[0] < 0


def test_the_reference_follows_the_topic_or_the_parameter_whichever_came_last(active):
    active.send_reference([0.5, 0.5, 0, 0] + [0.6, 0.6, 0, 0] * active.problem.horizon)
    active.wait(lambda: active.tick().reference[0] == 0.5, "the reference")
    assert active.set(method="fixed_gain").successful
    active.send_reference([1, 2])
    active.diagnostic("reference", WARN, "needs 4 entries")
    assert active.tick().reference[0] == 0.5
    assert active.set(reference=[0.2, 0.2, 0.0, 0.0]).successful
    assert active.tick().reference[0] == 0.2


@pytest.mark.parametrize("method", ["fixed_gain", "nl_rmpc"])
def test_the_method_changes(active, method):
    assert active.set(method=method).successful
    status = active.tick()
    assert (status.source, status.certified) == (method, True)


def test_the_deadline_changes_and_takes_integers_and_strings(active):
    assert active.set(deadline=0).successful
    status = active.tick()
    assert (status.source, status.deadline_missed) == ("previous_plan", False)
    assert active.set(deadline="5e-06").successful
    status = active.tick()
    assert (status.source, status.deadline_missed) == ("previous_plan", True)
    assert active.set(deadline=4).successful
    assert active.tick().source == "ce_rmpc"


def test_the_weights_change(active):
    def first_step(**weights):
        active.restart(**weights)
        status = active.tick()
        assert status.source == "ce_rmpc"
        return status

    before = first_step(reference=[0.1, 0.1, 0.0, 0.0])
    scaled = first_step(**{"cost.Q": (100 * np.eye(4)).ravel().tolist(), "cost.R": 4})
    assert scaled.cost_bound > 2 * before.cost_bound
    thrifty = first_step(**{"cost.Q": "auto", "cost.R": [1e4]})
    assert abs(thrifty.u[0]) < 0.5 * abs(before.u[0])


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("method", "simplex", "one of ce_rmpc"),
        ("method", None, "one of ce_rmpc"),
        ("deadline", -0.1, "seconds"),
        ("deadline", 60.0, "below the sample time"),
        ("deadline", True, "seconds"),
        ("state_timeout", 0.5, "exceed the sample time"),
        ("reference", [1.0, 1.0], "needs 4 entries"),
        ("reference", [1.0, math.nan, 0.0, 0.0], "finite"),
        ("cost.Q", [1.0, 1.0, -1.0, 1.0], "semidefinite"),
        ("cost.R", [1.0, 2.0], "expected 1 value"),
        ("problem_file", "other.yaml", "clean up first"),
    ],
)
def test_an_invalid_value_is_refused_with_a_reason_and_changes_nothing(active, name, value, reason):
    before = active.get(name)
    result = active.set(**{"reference": [0.3, 0.3, 0.0, 0.0], name: value})
    assert not result.successful
    assert name in result.reason
    assert reason in result.reason
    assert (active.get(name), active.get("reference")) == (before, "auto")
    status = active.tick()
    assert (status.source, list(status.reference)) == ("ce_rmpc", [1, 1, 0, 0])
