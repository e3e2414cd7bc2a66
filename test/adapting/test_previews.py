"""Measured disturbances: plans against brute force, and what feeding them forward gains."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm

from adapting.carts import LIMITS, PUSH, cart, far_side, moved
from rmpc_ros import Controller

ACCURACY, GAINS = 0.02, (0.9, 1.1)
MEASURED = {"measured": {"push": {"accuracy": ACCURACY}}}


@pytest.fixture(scope="module")
def previewing():
    return Controller(cart(MEASURED, gain=GAINS))


@pytest.mark.parametrize("length", [0, 1, 3, 5, 9])
@pytest.mark.parametrize("seed", range(3))
def test_a_plan_holds_for_every_vertex_about_its_preview(previewing, seed, length):
    rng = np.random.default_rng(seed)
    preview, start = rng.choice([-1, 1], length) * (PUSH - ACCURACY), np.array([0.5, 0.9])
    previewing.reset()
    step = previewing.step(start, [2, 0], measured={"push": preview})
    assert step.certified
    pushes = [(each - ACCURACY, each + ACCURACY) for each in preview] + [(-PUSH, PUSH)] * 5
    vertices = np.array(list(itertools.product(*pushes[:5], *[GAINS] * 5)))
    policy, states = step.policy, np.zeros((len(vertices), 6, 2))
    states[:, 0] = start
    for k in range(5):
        u = policy.K0[k] @ start + states[:, 1:].reshape(-1, 10) @ policy.K[k] + policy.v[k]
        assert np.abs(u).max() <= 3
        states[:, k + 1] = moved(states[:, k].T, [u], vertices[:, 5 + k], vertices[:, k]).T
    assert (np.abs(states) <= LIMITS).all()
    assert (step.prediction.lower - 1e-12 <= states).all()
    assert (states <= step.prediction.upper + 1e-12).all()
    # The bound is tight at the first step, so only the stated error counts as unknown.
    assert step.prediction.upper[1, 1] == pytest.approx(states[:, 1, 1].max(), abs=1e-6)


def test_a_steady_push_leaves_no_offset_once_it_is_measured(previewing):
    def offset(measured):
        previewing.reset()
        x = np.zeros(2)
        for _ in range(80):
            x = moved(x, previewing.step(x, [0.5, 0], measured=measured).u, 1.0, 0.15)
        return abs(x[0] - 0.5)

    assert offset(None) > 0.01
    assert offset({"push": 0.15}) < 1e-4 and offset({"push": [0.15] * 5}) < 1e-4


def test_a_preview_that_proves_wrong_withdraws_the_plan_that_rests_on_it(previewing):
    for push, is_wrong in ((0.1 + 0.99 * ACCURACY, False), (-0.1, True)):
        previewing.reset()
        first = previewing.step([0, 0], [0, 0], measured={"push": [0.0, 0.1]})
        second = previewing.step(x := moved([0, 0], first.u, 1.0), deadline=0)
        third = previewing.step(moved(x, second.u, 1.0, push), deadline=0)
        assert second.certified
        assert (third.model_violation, third.certified) == (is_wrong, not is_wrong)


def test_a_preview_is_used_up_to_its_first_bad_value(previewing):
    def step(preview):
        previewing.reset()
        return previewing.step([0, 0], measured={"push": preview})

    cut, short = step([0.1, 0.1, 7.0, 0.1]), step([0.1, 0.1])
    assert (cut.prediction.upper == short.prediction.upper).all()
    assert "push at step 2 = 7 is out of range" in cut.detail and not short.detail


@pytest.mark.parametrize("timing", [{"delay": 2}, {"latency": [0.0, 0.02], "state_age": 0.05}])
def test_a_preview_holds_under_real_timing(timing):
    push = {"names": ["other", "push"], "Bw": [[0, 0], [1, 1]], "bound": [0.01, 2 * PUSH]}
    model = {"time": "continuous", "A": [[0, 1], [0, 0]], "B": [0, 1], "disturbance": push}
    controller = Controller(cart(MEASURED | model | timing, parameters={}, horizon=8))
    age, latency = timing.get("state_age", 0.0), timing.get("latency", [0.0, 0.0])
    rng, x, sent = np.random.default_rng(0), np.zeros(2), [0.0] * (1 + timing.get("delay", 0))
    measured, levels = (x, 0.0), 0.37 * np.sin(0.02 * np.arange(200) + 1)
    for k in range(100):
        preview = {"push": levels[k : k + 8]}
        step = controller.step(measured[0], far_side(k), age=measured[1], measured=preview)
        assert step.certified and not step.model_violation and (np.abs(x) <= LIMITS).all()
        sent = [*sent[-1 - timing.get("delay", 0) :], step.u[0]]
        late, old, w = rng.choice(latency), age, levels[k] + rng.choice([-0.01, 0.01])
        for u, seconds in ((sent[0], late), (sent[1], 0.1 - old - late), (sent[1], old)):
            measured = x, old
            x = (expm(np.array([[0, 1, 0], [0, 0, u + w], [0, 0, 0]]) * seconds) @ [*x, 1])[:2]
    assert np.abs(x[0]) > 0.5
