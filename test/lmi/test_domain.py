import numpy as np
import pytest

from benchmarks import domain
from oracles import assert_certificate_is_true
from rmpc_ros import Controller


@pytest.mark.parametrize("epsilon", [0.05, 0.1, 0.25, 0.4, 0.45])
def test_a_reset_controller_certifies_at_least_what_sls_mpc_does(epsilon):
    problem, points = domain.case(epsilon)
    solved, total = domain.SLS_MPC[epsilon]
    assert len(points) == total
    controller, certified = Controller(problem), 0
    for x in points:
        controller.reset()
        step = controller.step(x)
        if step.certified:
            assert_certificate_is_true(problem, x, step)
            certified += 1
    assert certified >= solved
    assert certified >= total - 2


def test_a_built_case_equals_the_stored_one():
    np.testing.assert_allclose(domain.built_case(0.25)[1], domain.case(0.25)[1], atol=1e-5)
