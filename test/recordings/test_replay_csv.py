"""`rmpc replay` on CSV files of a joint, which is integrated here apart from the package."""

import re
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from installed import ROOT
from rmpc_ros import load_problem
from rmpc_ros.cli import main
from rmpc_ros.cli.replay import _as_the_node_ran_it
from rmpc_ros.prediction.carry import Carrier
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.recordings.bag import read_parameters
from rmpc_ros.recordings.streams import Streams
from rmpc_ros.recordings.ticks import ticks_of_log
from rmpc_ros.signals.settings import with_state_ages

T = 0.05
JOINT = """
format: 1
sample_time: 0.05
horizon: 12
states: [angle, rate]
inputs: [torque]
parameters: {inertia: [0.4, 0.6]}
model:
  time: continuous
  A: [[0, 1], [0, -0.3/inertia]]
  B: [0, 1/inertia]
  disturbance: {Bw: [0, 1], bound: 0.2}
  TIMING
constraints: {state: {min: [-2, -3], max: [2, 3]}, input: {min: -3, max: 3}}
cost: {Q: [100, 1], R: 0.05}
"""
SAMPLED = expm(T * np.array([[0, 1, 0], [0, -0.6, 2], [0, 0, 0]]))[:2]
DISCRETE = JOINT.replace("  time: continuous\n", "").replace("Bw: [0, 1]", "Bw: BW")
DISCRETE = DISCRETE.replace("[[0, 1], [0, -0.3/inertia]]", str(SAMPLED[:, :2].tolist()))
DISCRETE = DISCRETE.replace("[0, 1/inertia]", str(SAMPLED[:, 2].tolist()))
DISCRETE = DISCRETE.replace("BW", str((SAMPLED[:, 2] / 2).tolist()))
TIMINGS = {  # what the file states, and the true time from a row to the effect of its input
    "plain": ("", 0.0),
    "delay": ("delay: 2", 2 * T),
    "latency": ("latency: [0.01, 0.03]", 0.028),
    "state_age": ("latency: [0, 0.015]\n  state_age: 0.085", 0.014),
}


def log(times, hold=1, lag=0.0, inertia=0.4, push=0.2, seed=0):
    """Rows of (time, angle, rate, torque), in which the torque changes in every `hold`-th."""
    rng = np.random.default_rng(seed)
    torques = np.repeat(rng.uniform(-2, 2, len(times)), hold)[: len(times)]
    rate = np.array([[0, 1, 0, 0], [0, -0.3 / inertia, 1 / inertia, 1], [0] * 4, [0] * 4])
    events = sorted(
        [(t, 0, k) for k, t in enumerate(times)] + [(t + lag, 1, k) for k, t in enumerate(times)]
    )
    z, now, rows = np.array([0, 0, 0, push], dtype=float), times[0], []
    for time, acts, k in events:
        z, now = expm(rate * (time - now)) @ z, time
        if acts:
            z[2] = torques[k]
        else:
            rows.append([time, z[0], z[1], torques[k]])
    return np.array(rows)


def jittered(rows, step, share, seed=1):
    return step * (np.arange(rows) + np.random.default_rng(seed).uniform(-share, share, rows))


@pytest.fixture
def replay(tmp_path, capsys):
    def run(rows, timing="", *words, problem=JOINT):
        (tmp_path / "joint.yaml").write_text(problem.replace("TIMING", timing))
        data = tmp_path / "run.csv"
        np.savetxt(data, rows, delimiter=",", header="time,angle,rate,torque")
        code = main(["replay", str(data), str(tmp_path / "joint.yaml"), *map(str, words)])
        return code, "".join(capsys.readouterr())

    return run


def judged(text):
    return int(re.search(r"transitions +([\d,]+) judged", text)[1].replace(",", ""))


LOGS = {  # the times, and the rows for which an input is held
    "even": (T * np.arange(120), 1),
    "fast": (T / 5 * np.arange(600), 5),
    "fast_input": (T / 4 * np.arange(480), 1),
    "not_a_multiple": (T / 2.5 * np.arange(300), 1),
    "slightly_uneven": (jittered(120, T, 0.01), 1),
    "uneven": (jittered(120, T, 0.2), 1),
    "fast_and_uneven": (jittered(600, T / 5, 0.4), 5),
    "slow_clock": (1.1 * T * np.arange(120), 1),
}


@pytest.mark.parametrize("kind", LOGS)
@pytest.mark.parametrize("timing", TIMINGS)
def test_an_extreme_admissible_plant_fits_and_a_pushed_one_is_a_model_fault(replay, timing, kind):
    (stated, lag), (times, hold) = TIMINGS[timing], LOGS[kind]
    code, text = replay(log(times, hold, lag), stated)
    assert code == 0 and judged(text) > 90, text
    assert ("uneven" in text) == (kind not in ("even", "fast")), text
    if kind in ("fast_input", "uneven"):
        code, text = replay(log(times, hold, lag, push=10.0), stated)
        assert code == 1 and "model fault" in text and "timing fault" not in text, text


@pytest.mark.parametrize("kind", ["fast_input", "slightly_uneven", "uneven", "fast_and_uneven"])
@pytest.mark.parametrize("delay", [0, 1])
def test_a_discrete_model_is_not_blamed_for_the_times_of_a_log(replay, delay, kind):
    for push, due in ((0.2, 0), (1.0, 1)):
        rows = log(*LOGS[kind], lag=delay * T, inertia=0.5, push=push)
        code, text = replay(rows, f"delay: {delay}", problem=DISCRETE)
        assert code == due and judged(text) > 90, text


@pytest.mark.parametrize(("mass", "due"), [(0.9, 0), (1.1, 0), (2.0, 1)])
def test_a_nonlinear_arm_is_judged_at_uneven_times(replay, mass, due):
    def motion(_, x, torque):
        return x[1], (torque - mass * 4.905 * np.sin(x[0]) - 0.1 * x[1]) / (0.05 + mass / 4)

    times, rng, x, rows = jittered(150, 0.02, 0.2), np.random.default_rng(0), [0, 0], []
    for since, until in pairwise(times):
        torque = 10 * (1.2 - x[0]) - 5 * x[1] + rng.uniform(-2, 2) - 3 * (x[1] > 1)
        rows.append([since, *x, torque])
        x = solve_ivp(motion, (since, until), x, args=(torque,), rtol=1e-10, atol=1e-12).y[:, -1]
    code, text = replay(rows, problem=(ROOT / "config" / "gravity_arm.yaml").read_text("utf-8"))
    assert code == due and judged(text) == 148, text


def test_the_growth_is_that_of_the_true_disturbance(replay):
    _, text = replay(log(*LOGS["fast"], inertia=0.5, push=0.5), problem=DISCRETE)
    assert float(re.search(r"growth +(\S+) times", text)[1]) == pytest.approx(2.5, rel=2e-3)


def test_even_samples_with_uneven_stamps_fit(replay):
    rows = log(*LOGS["even"])
    rows[:, 0] = jittered(len(rows), T, 0.2)
    code, text = replay(rows)
    assert code == 0 and judged(text) == len(rows) - 1, text


def test_a_fast_log_is_sampled_in_step_with_its_inputs(replay):
    code, text = replay(log(*LOGS["fast"])[2:])
    assert code == 0 and "uneven" not in text and judged(text) == 118, text


@pytest.mark.parametrize(
    ("timing", "kind"),
    [("plain", "fast"), ("delay", "uneven"), ("latency", "even"), ("state_age", "uneven")],
)
def test_lost_rows_and_cells_are_skipped(replay, timing, kind):
    (stated, lag), (times, hold) = TIMINGS[timing], LOGS[kind]
    whole = log(times, hold, lag)
    rows = whole.copy()
    rows[20 * hold, 1], rows[40 * hold, 3] = np.nan, np.nan
    code, text = replay(np.delete(rows, [60 * hold, *range(80 * hold, 84 * hold)], axis=0), stated)
    assert code == 0 and 75 < judged(text) < judged(replay(whole, stated)[1]) - 2, text


def test_a_delay_that_the_file_does_not_state_is_a_timing_fault(replay):
    code, text = replay(log(*LOGS["fast"], lag=0.03, inertia=0.5, push=0.1))
    assert code == 1 and "model fault" not in text
    assert float(re.search(r"act about (\S+) ms", text)[1]) == pytest.approx(30, abs=2)


def test_states_that_come_more_seldom_than_the_file_states_are_a_timing_fault(replay):
    code, text = replay(log(1.4 * T * np.arange(50)), "latency: [0, 0.015]\n  state_age: 0.055")
    assert code == 1 and "model fault" not in text
    assert "two states were measured 70 ms apart" in text


def test_one_misfit_in_a_long_log_is_found_blamed_on_the_model_and_plotted(replay, tmp_path):
    rng, x, rows = np.random.default_rng(0), np.zeros(2), []
    for k in range(12_000):
        u = rng.uniform(-1, 1) - x.sum()
        rows.append([k * T, *x, u])
        x = SAMPLED @ np.r_[x, u + (1.0 if k == 7001 else rng.uniform(-0.1, 0.1))]
    code, text = replay(rows, "", "--plot", tmp_path / "run.svg", problem=DISCRETE)
    assert code == 1 and "1 of 11,999 are outside" in text and "model fault" in text
    assert "at 350.1 s" in text
    assert (tmp_path / "run.svg").stat().st_size < 2_000_000


def test_what_simulate_saves_fits_its_own_problem(tmp_path, capsys):
    joint, saved = str(ROOT / "config" / "integrations" / "joint.yaml"), str(tmp_path / "run.csv")
    assert main(["simulate", joint, "--steps", "12", "--csv", saved]) == 0
    assert main(["replay", saved, joint]) == 0
    assert judged(capsys.readouterr().out) >= 6


def test_the_estimates_are_the_controllers_own():
    problem = load_problem(ROOT / "config" / "integrations" / "joint.yaml")
    rng, ticks = np.random.default_rng(0), T * np.arange(60)
    measured = np.cumsum(rng.uniform(0.01, 0.07, 90)) - 0.2
    x, u = rng.normal(size=(90, 2)), rng.normal(size=(60, 1))
    found, carrier = ticks_of_log(problem, Streams(0, measured, x, ticks, u)), Carrier(problem)
    for k in range(3, 60):
        for time, state in zip(measured, x):
            if time <= ticks[k]:
                carrier.take(state, ticks[k] - time)
        estimate = carrier.estimate(u[k - 3 : k][::-1])
        assert found.timing_fault[k] == bool(estimate.fault)
        assert estimate.fault or found.x[k] == pytest.approx(estimate.x, abs=1e-10)
    assert 0 < found.timing_fault.sum() < 20


def test_an_open_state_age_is_the_widest_that_has_a_plan(tmp_path):
    path, ages = tmp_path / "joint.yaml", []
    for start in (0.0, 1.98):
        text = JOINT.replace("TIMING", "latency: [0, 0.015]").replace("bound: 0.2", "bound: 2")
        path.write_text(f"{text}simulation: {{initial_state: [{start}, 0]}}\n")
        problem = load_problem(path)
        core_of(with_state_ages(problem)[0])  # the widest loads in both cases
        ages.append(_as_the_node_ran_it(problem, read_parameters(None)).features.timing.state_age)
    assert ages[0] == pytest.approx(1.3 * T) and ages[1] < T
