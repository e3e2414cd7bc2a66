"""A closed loop that plans on the band about a measurement."""

import math

import numpy as np
import pytest

from adapting.carts import PUSH, assert_covers, cart, far_side, moved
from rmpc_ros import Controller, ProblemError, problem_from_dict
from rmpc_ros.problem.terms import Term

ACCURACY, RATE, WHOLE = 0.02, 0.3, {"gain": (0.6, 2.0)}


@pytest.fixture(scope="module")
def measuring():
    stated = {"gain": {"accuracy": ACCURACY, "rate": RATE, "bands": 4}}
    return Controller(cart({"measured": stated}), grouping="tube")


def sweep(k):
    """Return a gain that moves from end to end at its greatest rate."""
    return 0.6 + abs((0.1 * RATE * k) % 2.8 - 1.4)


def test_it_moves_through_every_band_and_keeps_each_promise(measuring):
    measuring.reset()
    x, rng, promised, bands = np.zeros(2), np.random.default_rng(0), 0, set()
    for k in range(200):
        measured = {"gain": sweep(k) + ACCURACY * rng.choice([-1, 1])}
        step = measuring.step(x, far_side(k), 0 if k % 3 == 2 else None, measured=measured)
        assert_covers(step, x, sweep(k))
        low, high = step.ranges["gain"]
        assert all(low <= sweep(k + j) <= high for j in range(int(min(step.certified_steps, 99))))
        if step.source == "previous_plan":
            assert step.certified_steps >= promised - 1
        promised, x = step.certified_steps, moved(x, step.u, sweep(k), PUSH * rng.choice([-1, 1]))
        bands.add((low, high))
    assert len(bands) == 4 and all(high - low < 0.75 for low, high in bands)


def test_with_no_solve_the_certificate_lasts_as_long_as_it_said_and_no_longer(measuring):
    measuring.reset()
    x = np.zeros(2)
    first = step = measuring.step(x, [2, 0], measured={"gain": 1.1})
    assert 4 <= first.certified_steps < math.inf
    for left in reversed(range(first.certified_steps)):
        x = moved(x, step.u, 1.1)
        step = measuring.step(x, deadline=0)
        assert (step.ranges == first.ranges) == bool(left)
        assert not left or (step.certified and step.certified_steps == left)


@pytest.mark.parametrize(
    ("measured", "cause"),
    [
        (None, "gain has no recent measurement"),
        ({"gain": None}, "gain has no recent measurement"),
        ({"gain": math.nan}, "gain has no recent measurement"),
        ({"gain": 2.5}, "gain = 2.5 is out of range"),
        ({"gain": -math.inf}, "gain = -inf is out of range"),
    ],
)
def test_without_a_usable_measurement_it_falls_back_and_says_so(measuring, measured, cause):
    measuring.reset()
    first = measuring.step([0, 0], [0.5, 0], measured={"gain": 1.1})
    step = measuring.step(x := moved([0, 0], first.u, 1.1), measured=measured)
    assert step.certified and step.ranges == WHOLE and cause in step.detail
    back = measuring.step(moved(x, step.u, 1.1), measured={"gain": 1.1})
    assert back.ranges == first.ranges != WHOLE and not back.detail


def test_an_old_measurement_promises_less(measuring):
    def step(age):
        measuring.reset()
        request = measuring._ladder.observe([0, 0], None, 0.0, {"gain": 1.1}, {"gain": age})
        *_, answer = measuring._planner.answers(request, "fixed_gain", None)
        return measuring._ladder.decide(answer)

    assert step(0.3).certified_steps == step(0.0).certified_steps - 3
    assert step(2.0).ranges == WHOLE and "too old" in step(2.0).detail


def test_a_jump_beyond_the_rate_is_a_model_violation(measuring):
    measuring.reset()
    first = measuring.step([0, 0], measured={"gain": 1.1})
    step = measuring.step(moved([0, 0], first.u, 1.1), deadline=0, measured={"gain": 1.2})
    assert step.model_violation and not step.certified and "faster than" in step.detail


@pytest.mark.parametrize(("rate", "steps"), [(None, 1), (0, math.inf)])
def test_the_rate_decides_how_long_a_certificate_lasts(rate, steps):
    controller = Controller(
        cart({"measured": {"gain": {"rate": rate, "bands": 2}}}), grouping="tube"
    )
    assert controller.step([0, 0], measured={"gain": 0.8}).certified_steps == steps


def unstable(bands, rate=0.02):
    """No one law holds x⁺ = a x + u for every a in [0, 2.4]."""
    return problem_from_dict(
        {
            "sample_time": 1,
            "horizon": 3,
            "states": ["x"],
            "inputs": ["u"],
            "parameters": {"a": [0, 2.4]},
            "model": {"A": "a", "B": 1, "measured": {"a": {"rate": rate, "bands": bands}}},
            "constraints": {"state": {"min": -1, "max": 1}, "input": {"min": -3, "max": 3}},
            "cost": {"Q": 1, "R": 0.1},
            "terminal": "invariant",
        }
    )


def test_bands_may_have_terminal_sets_where_the_whole_range_has_none():
    controller = Controller(unstable(4), grouping="tube")
    assert controller.terminal is None
    step = controller.step([0.5], measured={"a": 2.1})
    assert step.certified and step.certified_steps > 3
    blind = controller.step([2.1 * 0.5 + step.u[0]])
    assert blind.ranges == {"a": (0, 2.4)} and blind.certified_steps == 3


def test_a_parameter_that_is_too_fast_for_its_bands_is_refused():
    with pytest.raises(ProblemError, match=r"for the band with a in \[0, 2\.26\].*More bands"):
        Controller(unstable(2, rate=0.25), grouping="tube")


def test_a_term_s_move_within_a_sample_is_bounded_by_the_rate():
    inverse, box = Term((("v", -1),)), {"v": (1.0, 5.0)}
    bound, starts = inverse.sway_within(box, {"v"}, {"v": 0.2}), np.linspace(1, 4.8, 1000)
    assert (1 / starts - 1 / (starts + 0.2)).max() / 2 <= bound < inverse.sway(box, {"v"}) / 3
