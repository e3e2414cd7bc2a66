"""`model.latency` and `model.state_age`, against a plant that this file integrates by itself."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from rmpc_ros import Controller, ProblemError, problem_from_dict
from rmpc_ros.offline.table import fingerprint
from rmpc_ros.prediction.carry import Carrier
from rmpc_ros.problem.enclosing.core import core_of

T, CELLS = 0.05, 50  # the sample time, and the cells into which the oracle cuts it


def statement(A=((0, 1), (0, "-0.3*g")), B=((0,), ("g",)), error=(0.0005, 0.002), **model):
    return {
        "format": 1,
        "sample_time": T,
        "horizon": 8,
        "states": ["p", "v"],
        "inputs": ["u"],
        "parameters": {"g": [1.7, 2.5], "k": [-1, 3]},
        "model": {"time": "continuous", "A": A, "B": B}
        | ({} if "time" in model else {"varying": ["g", "k"]})
        | {"disturbance": {"Bw": [[0], [1]], "bound": [0.2]}}
        | model,
        "estimation_error": list(error),
        "constraints": {
            "state": {"min": [-1.2, -1], "max": [1.2, 1]},
            "input": {"min": [-3], "max": [3]},
        },
        "cost": {"Q": [100, 1], "R": [0.05]},
        "terminal": "invariant",
    }


class World:
    """A plant at its extremes, whose every choice may flip in any cell. Times count cells."""

    def __init__(self, matrices, low, high, age, error, rng, flips):
        self.matrices, self.rng, self.flips, self.error = matrices, rng, flips, np.array(error)
        self.latencies, self.age, self.longest = (low, high), age, max(age, CELLS)
        self.x, self.u, self.now, self.coming = np.zeros(2), 0.0, 0, []
        self.signs, self.steps = rng.choice([0, 1], 3), {}
        self.samples, self.last_sample = [(self.x, 0)], 0
        self.wait = self.longest

    def step(self, u):
        """Run one sample time, and return the measurements with their ages in seconds."""
        arrival = self.now + self.latencies[self.rng.integers(2)]
        self.coming.append((max([arrival, *(time for time, _ in self.coming)]), u))
        tick, self.samples = self.now + CELLS, self.samples[-1:]
        last_chance = tick - self.rng.choice([0, min(self.age, CELLS - 1)])
        while self.now < tick:
            while self.coming and self.coming[0][0] <= self.now:
                self.u = self.coming.pop(0)[1]
            self.signs ^= self.rng.uniform(size=3) < self.flips
            self.x = self.cell(*self.signs[:2]) @ np.r_[self.x, self.u, 0.4 * self.signs[2] - 0.2]
            self.now += 1
            too_old = self.now == last_chance and tick - self.last_sample > self.age
            if too_old or self.now - self.last_sample >= self.wait:
                self.samples.append((self.x + self.error * self.rng.choice([-1, 1], 2), self.now))
                self.last_sample = self.now
                self.wait = self.rng.choice([self.longest, self.rng.integers(1, self.longest)])
        return [(x, (tick - time) * T / CELLS) for x, time in self.samples]

    def cell(self, g, k):
        if (g, k) not in self.steps:
            A, B = self.matrices((1.7, 2.5)[g], (-1, 3)[k])
            square = np.zeros((4, 4))
            square[:2] = np.hstack((A, B, [[0], [1]]))
            self.steps[g, k] = expm(square * T / CELLS)[:2]
        return self.steps[g, k]


PLANTS = {
    "joint": ([[0, 1], [0, "-0.3*g"]], [[0], ["g"]]),
    "lag": ([[0, 1], [0, "-2*g"]], [[0], ["2*g"]]),
    "spring": ([[0, 1], ["-4*k", -0.1]], [[0], ["g"]]),
    "coupled": ([["k", 1], [-9, 0.5]], [["0.2*k"], ["g"]]),
}


def world_of(plant, low, high, age, error, seed, flips):
    A, B = PLANTS[plant]
    timing = {"latency": [low * T / CELLS, high * T / CELLS], "state_age": age * T / CELLS}
    problem = problem_from_dict(statement(A, B, error, **timing))

    def matrices(g, k):
        return [[[eval(str(v), {"g": g, "k": k}) for v in row] for row in M] for M in (A, B)]

    return problem, World(matrices, low, high, age, error, np.random.default_rng(seed), flips)


def shares_used(plant, low, high, age, error=(0, 0), seed=0, flips=0.02, steps=40):
    """Return the most of its bound that a step, and that the true state's distance, takes up."""
    problem, world = world_of(plant, low, high, age, error, seed, flips)
    core, carrier, rng = core_of(problem), Carrier(problem), np.random.default_rng(seed)
    model, limits, blocks = core.model, core.limits, list(core.model.block_slices())
    angles = np.linspace(0, np.pi, 60)
    directions = np.column_stack((np.cos(angles) / T, np.sin(angles)))
    past, samples = np.zeros((problem.features.memory, 1)), [(np.zeros(2), 0.0)]
    used, last = np.zeros(2), None
    for _ in range(steps):
        for sample in samples:
            carrier.take(*sample)
        estimate = carrier.estimate(past)
        assert not estimate.fault
        z, u = np.r_[estimate.x, past.ravel()], rng.choice([-3, 3, past[0, 0], past[0, 0]], 1)
        q = np.abs(model.Cq @ z + model.Dqu @ u)
        if last is not None:
            predicted, bound = last
            used[0] = max(used[0], (np.abs(directions @ (z - predicted)[:2]) / bound).max())
        bound = np.abs(directions @ model.Bw[:2]) @ model.bound[0] + 1e-12
        room = problem.limits.upper[0, :2] - limits.upper[0, :2] + 1e-12
        for _, p, own in blocks:
            bound += np.linalg.norm(directions @ model.Bp[:2, p], axis=1) * q[own]
            room += np.linalg.norm(limits.Dp[:2, p], axis=1) * q[own]
        used[1] = max(used[1], (np.abs(world.x - estimate.x) / room).max())
        last, samples = (model.A @ z + model.B @ u, bound), world.step(u[0])
        past = np.vstack((u, past))[:-1]
    return used


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    plant=st.sampled_from(list(PLANTS)),
    low=st.integers(0, 70),
    width=st.integers(1, 60),
    age=st.sampled_from([0, 4, 20, 50, 65, 110]),
    noisy=st.booleans(),
    seed=st.integers(0, 1000),
    flips=st.sampled_from([0.0, 0.02, 0.1]),
)
def test_every_step_and_every_true_state_is_enclosed(plant, low, width, age, noisy, seed, flips):
    error = (0.001 * noisy, 0.004 * noisy)
    assert (shares_used(plant, low, low + width, age, error, seed, flips) <= 1).all()


@pytest.mark.parametrize(("age", "least"), [(0, 0.9), (20, 0.75), (65, 0.7)])
def test_the_enclosure_of_the_joint_is_nearly_reached(age, least):
    step, carry = np.max([shares_used("joint", 0, 15, age, seed=k, flips=0) for k in range(8)], 0)
    assert least < step <= 1
    assert least * bool(age) <= carry <= 1


@pytest.mark.parametrize(
    ("low", "high", "age"), [(0, 20, 0), (30, 40, 10), (45, 60, 0), (0, 15, 65)]
)
def test_the_loop_keeps_its_limits_under_the_worst_timing(low, high, age):
    problem, world = world_of("joint", low, high, age, (0.0005, 0.002), 0, 0.005)
    controller, samples = Controller(problem, grouping="tube"), [(np.zeros(2), 0.0)]
    path = []
    for goal in [3] * 70 + [-3] * 110:
        for sample in samples[:-1]:
            controller.measure(*sample)
        step = controller.step(samples[-1][0], [goal, 0], age=samples[-1][1])
        assert step.certified and not step.model_violation, step.detail
        samples = world.step(step.u[0])
        path.append(world.x)
    peaks = np.abs(path).max(axis=0)
    assert (peaks <= [1.2, 1]).all() and (peaks > [0.9, 0.7]).all()


def test_without_a_latency_the_same_timing_breaks_a_limit():
    _, world = world_of("joint", 15, 20, 0, (0.0005, 0.002), 0, 0.005)
    controller, x, rates = Controller(problem_from_dict(statement()), grouping="tube"), [0, 0], []
    for _ in range(20):
        x = world.step(controller.step(x, [3, 0]).u[0])[-1][0]
        rates.append(world.x[1])
    assert max(rates) > 1.02


def test_a_latency_of_whole_steps_is_a_delay():
    delayed, late = (
        problem_from_dict(statement(**key)) for key in ({"delay": 2}, {"latency": [0.1, 0.1]})
    )
    assert fingerprint(delayed) == fingerprint(late)


def test_a_state_that_is_too_old_or_too_long_after_the_last_is_named_and_not_certified():
    controller = Controller(
        problem_from_dict(statement(latency=[0, 0.01], state_age=0.02)), grouping="tube"
    )
    ages = [0.01, 0.01, 0.03, 0.02, 0.02, 0.0, 0.0]
    steps = [controller.step([0.1, 0], [0.1, 0], age=age) for age in ages]
    assert [step.certified for step in steps] == [True, True, False, True, True, False, True]
    assert "the newest state is 30 ms old, and model.state_age covers 20 ms" in steps[2].detail
    assert "measured 70 ms apart" in steps[5].detail
    assert not any(step.model_violation for step in steps)
    for age in (-0.01, np.nan, "1", True):
        with pytest.raises(ValueError, match="age must be"):
            controller.step([0, 0], age=age)


def test_a_plan_from_before_a_timing_fault_certifies_nothing_after_it():
    problem = problem_from_dict(statement(latency=[0, 0.01], state_age=0.02))
    controller = Controller(problem, grouping="tube")
    steps = [controller.step([0, 0], age=0.02), controller.step([0, 0], age=0.021)]
    steps.append(controller.step([0, 0], age=0.02, deadline=0))
    assert not steps[1].certified and steps[2].source != "previous_plan"


def test_a_problem_that_states_no_age_certifies_no_old_state():
    step = Controller(problem_from_dict(statement()), grouping="tube").step([0, 0], age=0.004)
    assert not step.certified and "4 ms old" in step.detail


def test_a_hiccup_with_no_time_to_solve_brakes_and_does_not_cut_the_power():
    controller = Controller(
        problem_from_dict(statement(latency=[0, 0.01], state_age=0.02)), grouping="tube"
    )
    step = controller.step([0.5, 0.8], age=0.04, deadline=0)
    assert not step.certified and step.u[0] < -0.5


@pytest.mark.parametrize(
    ("model", "key", "cause"),
    [
        ({"latency": [0.01, 0.02], "time": "discrete"}, "latency", "nothing of the plant within"),
        ({"latency": [T, T], "state_age": 0.01, "time": "discrete"}, "state_age", "cannot carry"),
        ({"latency": [0.02, 0.01]}, "latency", "low <= high"),
        ({"latency": [-0.01, 0.01]}, "latency", "0 <= low"),
        ({"latency": [0, 15]}, "latency", "expected seconds, and at most 0.35"),
        ({"latency": [0, 0.01, 0.02]}, "latency", "expected"),
        ({"latency": [0, 0.01], "delay": 1}, "latency", "not both"),
        ({"state_age": 0.01}, "state_age", "model.latency beside it"),
        ({"latency": [0, 0.01], "state_age": 65}, "state_age", "expected seconds from 0 to 0.5"),
        ({"delay": 0.02}, "delay", "state model.latency"),
        (
            {"latency": [0, 0.01], "state_age": 0.1, "A": [[0, 1], [0, "-900*g"]]},
            "state_age",
            "must be followed",
        ),
    ],
)
def test_a_timing_that_cannot_be_covered_is_refused_with_the_reason(model, key, cause):
    with pytest.raises(ProblemError, match=cause) as refusal:
        problem_from_dict(statement(**model))
    assert refusal.value.key.startswith(f"model.{key}")
