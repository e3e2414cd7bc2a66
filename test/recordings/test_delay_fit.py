"""The delay that a replay names, on closed loops whose plant is not the file's nominal one."""

import numpy as np
import pytest

from installed import ROOT
from rmpc_ros import load_problem
from rmpc_ros.recordings.streams import Streams
from rmpc_ros.recordings.timing import fit_timing

JOINT = ROOT / "config" / "integrations" / "joint.yaml"
SPRING = """
format: 1
name: spring
sample_time: 0.1
horizon: 6
states: [position_1, position_2, velocity_1, velocity_2]
inputs: [force]
parameters: {k: [0.5, 10]}
model:
  time: continuous
  A: [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]]
  B: [[0], [0], [1], [0]]
constraints:
  state: {min: [-1.5, -1.5, -1, -1], max: [1.5, 1.5, 1, 1]}
  input: {min: [-1], max: [1]}
cost: {Q: [25, 25, 25, 25], R: [1]}
"""
TICKS, SUBSTEPS = 60, 50


def fitted(problem, rates, law, delay):
    """Run `law(tick, x)` on noisy states, with commands that act late, and fit their delay."""
    rng, dt = np.random.default_rng(0), problem.sample_time / SUBSTEPS
    x, lag = np.zeros(len(problem.states)), round(delay / dt)
    states, commands = [], []
    for k in range(TICKS * SUBSTEPS):
        states.append(x + rng.uniform(-5e-4, 5e-4, len(x)))
        if k % SUBSTEPS == 0:
            commands.append(law(k // SUBSTEPS, states[-1]))
        u = commands[(k - lag) // SUBSTEPS] if k >= lag else 0.0
        x = x + dt * rates(x + dt / 2 * rates(x, u), u)
    times = dt * np.arange(len(states))
    streams = Streams(0, times, np.array(states), times[::SUBSTEPS], np.c_[commands])
    return fit_timing(problem, streams).delay


def joint(inertia, friction):
    return lambda x, u: np.array([x[1], (u - 0.3 * x[1] - friction * np.tanh(10 * x[1])) / inertia])


def swinging(tick):
    return 0.3 * (-1) ** (tick // 9)


@pytest.mark.parametrize("delay", [0.02, 0.06])
@pytest.mark.parametrize("inertia", [0.41, 0.59])
def test_friction_and_a_payload_do_not_pass_for_a_delay(inertia, delay):
    def law(tick, x):
        return np.clip(6 * (swinging(tick) - x[0]) - 2 * x[1], -3, 3)

    found = fitted(load_problem(JOINT), joint(inertia, 0.05), law, delay)
    assert found == pytest.approx(delay, abs=1e-3)


@pytest.mark.parametrize("delay", [0.04, 0.12])
@pytest.mark.parametrize("k", [1, 9])
def test_a_spring_anywhere_in_its_range_does_not_pass_for_a_delay(tmp_path, k, delay):
    def rates(x, u):
        return np.array([x[2], x[3], u - k * (x[0] - x[1]), k * (x[0] - x[1])])

    def law(tick, x):
        return np.clip(2 * (swinging(tick) - x[0]) - 2.5 * x[2], -1, 1)

    (tmp_path / "spring.yaml").write_text(SPRING, "utf-8")
    found = fitted(load_problem(tmp_path / "spring.yaml"), rates, law, delay)
    assert found == pytest.approx(delay, abs=1e-3)


@pytest.mark.parametrize("delay", [0.02, 0.06])
def test_the_nominal_plant_decides_where_a_linear_loop_only_settles(delay):
    def law(tick, x):
        return 6 * (0.5 - x[0]) - 2 * x[1]

    found = fitted(load_problem(JOINT), joint(0.48, 0.0), law, delay)
    assert found == pytest.approx(delay, abs=3e-3)
