"""Where the plant heads, and how the weights shape its way there."""

import numpy as np
import pytest
import yaml

from oracles import CONFIG, mass_spring_step
from rmpc_ros import Controller, problem_from_dict
from rmpc_ros.problem import with_weights


def known_spring(k):
    content = yaml.safe_load((CONFIG / "mass_spring.yaml").read_text("utf-8"))
    content["parameters"]["k"] = [0.95 * k, 1.05 * k]
    content["simulation"]["parameters"]["k"] = k
    return problem_from_dict(content)


def unit_move(controller, k):
    x, states, inputs = np.zeros(4), [], []
    for _ in range(200):
        step = controller.step(x)
        assert step.certified
        states.append(x)
        inputs.append(step.u)
        x = mass_spring_step(x, step.u, k)
    return np.array(states), np.array(inputs)


@pytest.mark.parametrize("grouping", ["auto", "adaptive"])
@pytest.mark.parametrize(("k", "most"), [(0.5, 1430), (8, 1000)])
def test_a_well_known_spring_moves_at_the_pace_of_the_weights(k, most, grouping):
    x, u = unit_move(Controller(known_spring(k), grouping=grouping), k)
    assert 25 * ((x - [1, 1, 0, 0]) ** 2).sum() + (u**2).sum() <= most


def test_weights_change_the_motion_and_not_the_terminal_law():
    brisk = known_spring(1)
    controllers = [Controller(each) for each in (brisk, with_weights(brisk, R=3000))]
    np.testing.assert_array_equal(*(controller.terminal.K for controller in controllers))
    quick, slow = ((unit_move(each, 1)[0][:, 1] > 0.9).argmax() for each in controllers)
    assert 0 < 1.5 * quick < slow


@pytest.mark.parametrize("grouping", ["tube", "adaptive"])
def test_an_unweighted_state_takes_the_value_that_the_weighted_one_needs(grouping):
    # At rest y = 100 x, and x is tiny beside its own limits.
    content = {
        "sample_time": 1,
        "horizon": 3,
        "states": ["x", "y"],
        "inputs": ["u"],
        "model": {"A": [[0.5, 0], [0, 0.5]], "B": [0.005, 0.5]},
        "constraints": {"state": {"min": [-1e3, -200], "max": [1e3, 200]}},
        "cost": {"Q": [1, 0], "R": 1e-6},
        "terminal": "invariant",
        "reference": [1, 0],
    }
    step = Controller(problem_from_dict(content), grouping=grouping).step([0, 0])
    np.testing.assert_allclose(step.equilibrium, [1, 100], rtol=1e-6)
    assert step.reference_admissible
