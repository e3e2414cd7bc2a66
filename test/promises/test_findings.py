"""`rmpc check`, `verify` and `table` say what they saw, and refuse what is too large."""

import json
import shlex
import shutil
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from installed import ROOT
from rmpc_ros import Controller, ProblemError, build_table, load_problem
from rmpc_ros.cli import main
from rmpc_ros.control.planner import Planner
from rmpc_ros.examples import example_path
from rmpc_ros.prediction.plan import no_plan
from rmpc_ros.prediction.step import Failure
from rmpc_ros.simulation.attacks.episodes import Episode, run_episode

CART = """\
format: 1
sample_time: 0.1
horizon: 4
states: [position, speed]
inputs: [force]
model: {A: [[1, 0.1], [0, 1]], B: [0, 0.1]}
constraints: {state: {min: [-1, -2], max: [1, 2]}, input: {min: -3, max: 3}}
cost: {Q: [1, 1], R: 0.1}
terminal: invariant
reference: [0.9, 0]
"""


@pytest.fixture
def rmpc(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, text=CART):
        if text:
            Path("plant.yaml").write_text(text, "utf-8")
        status = main(shlex.split(line))
        return status, "".join(capsys.readouterr())

    return run


def test_check_fails_if_its_own_run_loses_the_certificate(rmpc):
    text = (ROOT / "benchmarks/public/gepoc_ball.yaml").read_text("utf-8")
    text = text.replace("horizon: 15", "horizon: 4").replace("terminal: invariant", "")
    status, out = rmpc("check plant.yaml", text)
    assert status == 1 and "is certified" in out
    assert "NOT CERTIFIED in" in out and "limits VIOLATED in" in out and "infeasible" in out


def test_check_fails_if_the_plant_gets_nowhere(rmpc):
    assert rmpc("check plant.yaml --grouping tube")[0] == 0
    status, out = rmpc("check plant.yaml --grouping tube", CART.replace("[0.9, 0]", "[0, 0.5]"))
    assert status == 1 and "NO PROGRESS" in out and "not admissible" in out


def test_check_gives_up_at_its_time_limit(rmpc, monkeypatch):
    assert "the check ends within 90 s" in rmpc("check plant.yaml --grouping tube")[1]
    monkeypatch.setattr(Planner, "answers", lambda *_: time.sleep(600))
    status, out = rmpc("check plant.yaml --grouping tube --time-limit 0.5")
    assert status == 1 and "UNFINISHED    after 0.5 s it was still" in out


@pytest.mark.parametrize(("terminal", "warns"), [("none", True), ("invariant", False)])
def test_advice_that_costs_safety_says_so(rmpc, terminal, warns):
    text = CART.replace("sample_time: 0.1", "sample_time: 1e-9").replace("invariant", terminal)
    _, out = rmpc("check plant.yaml", text)
    assert "TOO SLOW" in out and "shorter horizon" in out
    assert ("LESS SAFE" in out) is warns


@pytest.mark.parametrize("fault", ["no plan", "a plan that stays put"])
def test_verify_fails_a_loop_that_stalls(rmpc, monkeypatch, fault):
    line, answers = "verify plant.yaml --episodes 1 --jobs 1 --grouping tube", Planner.answers
    status, out = rmpc(line)
    assert status == 0 and "no plan       0 solves" in out

    def faulty(self, request, *rest):
        if fault == "no plan":
            return [no_plan(request, Failure.NUMERICAL)]
        *_, answer = answers(self, replace(request, reference=0 * request.reference), *rest)
        return [replace(answer, step=replace(answer.step, equilibrium=request.reference[0]))]

    monkeypatch.setattr(Planner, "answers", faulty)
    status, out = rmpc(line)
    assert status == 1 and "the loop stalls from step 0" in out
    assert ("150 numerical failure" in out) is (fault == "no plan")


def test_size_limits_apply_at_once_to_tables_and_to_every_method(rmpc):
    text = example_path("mass_spring").read_text("utf-8").replace("horizon: 6", "horizon: 400")
    status, out = rmpc("table plant.yaml -o table.npz", text)
    assert status == 2 and "too large to solve" in out
    with pytest.raises(ProblemError, match="too large"):
        build_table(load_problem("plant.yaml"))
    with pytest.raises(ProblemError, match="too large"):
        Controller(load_problem("plant.yaml"), method="nl_rmpc")


@pytest.mark.parametrize("travels", ["alone", "with its problem"])
def test_a_counterexample_replays_on_another_machine(rmpc, tmp_path, monkeypatch, travels):
    Path("here/data").mkdir(parents=True)
    np.savez("here/data/plant.npz", A=[[1.5, 0.1], [0, 1]])
    text = CART.replace("[[1, 0.1], [0, 1]]", "{file: data/plant.npz}").replace("invariant", "none")
    Path("here/plant.yaml").write_text(text + "simulation: {initial_state: [0.15, 0]}", "utf-8")
    assert rmpc("verify here/plant.yaml --episodes 1 --jobs 1 -o here/found.json", "")[0] == 1
    assert str(tmp_path) not in Path("here/found.json").read_text("utf-8")

    Path("here").rename("there")
    if travels == "alone":
        Path("there/plant.yaml").unlink()
        shutil.rmtree("there/data")
    status, out = rmpc("simulate --replay there/found.json", "")
    assert status == 1 and "as recorded" in out
    assert ("the copy in the recording" in out) is (travels == "alone")


def test_an_old_counterexample_finds_its_problem_beside_it(rmpc):
    for name in ("fast.yaml", "fast.counterexample.json"):
        shutil.copy(ROOT / "test/data/format_1" / name, name)
    content = json.loads(Path("fast.counterexample.json").read_text("utf-8"))
    Path("moved.json").write_text(json.dumps(content | {"problem_file": "/elsewhere/fast.yaml"}))
    status, out = rmpc("simulate --replay moved.json", "")
    assert status == 1 and "VIOLATED" in out


def test_a_copy_cannot_write_outside_its_folder(rmpc, tmp_path):
    content = json.loads((ROOT / "test/data/format_1/fast.counterexample.json").read_bytes())
    content |= {"problem_file": "gone.yaml", "problem_copy": {str(tmp_path / "planted"): ""}}
    Path("odd.json").write_text(json.dumps(content))
    status, out = rmpc("simulate --replay odd.json", "")
    assert status == 2 and "odd.json: problem_copy" in out and not Path("planted").exists()


def test_a_plant_that_brakes_slowly_has_not_stalled():
    problem = load_problem(example_path("mass_spring"))
    run = run_episode(problem, Controller(problem), Episode(seed=0, index=4, steps=105))
    distances = np.abs(run.states[70:, 0] - run.steps[-1].equilibrium[0])
    assert distances[-1] > distances[0] and not run.failed
