"""The scripts in examples/ run, and show what they say that they show."""

import runpy
from itertools import product

import numpy as np
import pytest

from installed import ROOT
from rmpc_ros import load_problem

EXAMPLES = ROOT / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def test_each_script_has_a_test_here_and_a_line_in_the_manual():
    page = (ROOT / "docs" / "library.md").read_text("utf-8")
    scripts = sorted(EXAMPLES.glob("*.py"))
    assert len(scripts) >= 3
    assert [
        s.name for s in scripts if f"test_{s.stem}" not in globals() or s.name not in page
    ] == []


def test_from_python_control(capsys):
    pytest.importorskip("control")
    script = run("from_python_control")
    assert 1.99 < max(script["speeds"]) <= 2
    assert script["x"][0] == pytest.approx(3, abs=0.05)
    assert "certified steps: 80 of 80" in capsys.readouterr().out


def test_own_simulator(capsys):
    script = run("own_simulator")
    assert (np.abs(script["states"]) <= [0.5, 1]).all()
    assert script["x"][0] == pytest.approx(-0.2, abs=0.01)
    assert {"previous_plan", "terminal"} <= {step.source for step in script["steps"]}
    printed = capsys.readouterr().out
    assert "120 of 120" in printed and "model violations: 0" in printed


def test_against_nominal_mpc():
    pytest.importorskip("cvxpy")
    results = run("against_nominal_mpc")["results"]
    (nominal_speeds, nominal_cost), (speeds, cost) = results["nominal MPC"], results["rmpc_ros"]
    assert speeds.max() <= 1 < 1.05 < nominal_speeds.max()
    assert cost < 1.1 * nominal_cost


def test_mujoco_cart_pole(tmp_path):
    """The tutorial's test controls this rig. Here, its recording is shown to be a fair one."""
    pytest.importorskip("mujoco")
    script = runpy.run_path(str(EXAMPLES / "mujoco_cart_pole.py"))
    assert (
        script["main"](["record", str(tmp_path / "run.csv"), "--steps", "500", "--encoders"]) == 0
    )
    rows = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    assert len(rows) == 500 and 0.05 < np.abs(rows["angle"]).max() < 0.4
    counts = rows["angle"] / script["ENCODER_STEPS"][1]
    assert counts == pytest.approx(counts.round())
    rig = script["Rig"](np.random.default_rng(0), encoders=False)
    for force in [1.0] + [0.0] * 40:
        rig.push(force)
    assert abs(rig.state[1]) > 1, "left alone, the pole falls"


def test_mujoco_arm():
    """The shipped file's ranges cover MuJoCo's own mass matrix and forces, and not by much."""
    mujoco = pytest.importorskip("mujoco")
    path = EXAMPLES / "mujoco_arm.py"
    assert "import rmpc_ros" not in path.read_text("utf-8").replace("from ", "import ")
    make_arm = runpy.run_path(str(path))["make_arm"]
    problem = load_problem(ROOT / "config" / "integrations" / "arm.yaml")
    entries, torques, inverse = [], [], np.zeros((2, 2))
    for payload in np.linspace(0, 0.5, 4):
        model, data = make_arm(payload)
        for data.qpos[1], *data.qvel[:] in product(np.linspace(0.5, 2.1, 17), (-1, 1), (-1, 1)):
            mujoco.mj_forward(model, data)
            mujoco.mj_solveM(model, data, inverse, np.eye(2))
            entries.append(inverse[np.triu_indices(2)])
            torques.append(np.abs(data.qfrc_bias) + model.dof_frictionloss)
    stated = np.array([(each.low, each.high) for each in problem.parameters if each.uncertain]).T
    spare = np.array([np.min(entries, 0) - stated[0], stated[1] - np.max(entries, 0)])
    assert (spare >= 0).all() and (spare < 0.015).all()
    assert (np.max(torques, 0) <= problem.truth.stated.bound[0]).all()


def test_the_file_that_learns_covers_the_arm_at_each_payload():
    mujoco = pytest.importorskip("mujoco")
    make_arm = runpy.run_path(str(EXAMPLES / "mujoco_arm.py"))["make_arm"]
    problem = load_problem(ROOT / "config" / "integrations" / "arm_payload.yaml")
    shares, inverse = dict.fromkeys(problem.ranges, 0.0), np.zeros((2, 2))
    for payload in np.linspace(1e-9, 1.5, 7):
        model, data = make_arm(payload)
        G, widest = (
            problem.truth.stated_at(shares | more | {"payload": payload})[2:]
            for more in ({}, dict.fromkeys(shares, 1.0))
        )
        spare = widest - G
        turning = spare[:, 2:4] + spare[:, 4:6] * model.dof_damping
        for data.qpos[1], *data.qvel[:] in product(np.linspace(1.1, 1.6, 6), *[(-1, 0.3, 1)] * 2):
            mujoco.mj_forward(model, data)
            mujoco.mj_solveM(model, data, inverse, np.eye(2))
            assert (np.abs(inverse - G[:, 4:6]) <= spare[:, 4:6]).all()
            assert (np.abs(inverse @ data.qfrc_bias) <= turning @ np.abs(data.qvel)).all()
            assert (np.abs(inverse) @ model.dof_frictionloss <= problem.truth.stated.bound[0]).all()
