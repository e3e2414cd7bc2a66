"""Runs, their files and the search for violations, with the real controller."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rmpc_ros.control import Controller
from rmpc_ros.files import write_atomically
from rmpc_ros.problem import load_problem, problem_from_dict
from rmpc_ros.simulation import Plant
from rmpc_ros.simulation.attacks.counterexample import Recording, load_recording
from rmpc_ros.simulation.attacks.episodes import Episode, run_episode
from rmpc_ros.simulation.attacks.verification import verify
from rmpc_ros.simulation.loop import run_loop
from rmpc_ros.simulation.plots import plot_run
from rmpc_ros.simulation.run import Tick
from rmpc_ros.simulation.settings import ControllerSettings

CONFIG = Path(__file__).parents[2] / "config"
AWKWARD = "=1+1, $\\oops{$"


def tank(**changes):
    base = {
        "name": AWKWARD,
        "sample_time": 0.5,
        "horizon": 2,
        "states": [AWKWARD],
        "inputs": ["time"],
        "parameters": {"a": [1.1, 1.3]},
        "model": {"A": "a", "B": 1, "disturbance": {"Bw": 1, "bound": 0.05}},
        "constraints": {
            "state": {"min": -2, "max": 2},
            "input": {"min": -1, "max": 1},
            "linear": [{"name": "_load", "state": "a", "input": 1, "max": 3}],
        },
        "cost": {"Q": 1, "R": 2},
        "terminal": "invariant",
        "simulation": {"initial_state": 1},
    }
    return problem_from_dict(base | changes)


@pytest.fixture(scope="module")
def run():
    problem = tank()
    return run_loop(Controller(problem), Plant(problem, parameters={"a": 1.25}), 6)


def test_a_run_records_the_true_motion_cost_and_margins(run):
    x, u = run.states[:, 0], run.inputs[:, 0]
    assert_allclose(x[1:], 1.25 * x[:-1] + u)
    assert run.cost == pytest.approx(sum(x[:-1] ** 2 + 2 * u**2))
    margins = {margin.limit: margin for margin in run.margins()}
    assert len(margins) == 5 and not run.failed
    assert margins["_load.max"].margin == pytest.approx(3 - x[1:].max())
    assert margins[f"{AWKWARD}.min"].step == np.argmin(x)


def test_a_violation_in_the_last_state_counts():
    problem = tank()
    run = run_loop(Controller(problem), Plant(problem, parameters={"a": 3.5}), 1)
    (violation,) = run.violations()
    assert (violation.limit, violation.step) == (f"{AWKWARD}.max", 1) and run.failed


def test_a_runaway_plant_ends_the_run():
    problem = tank(terminal="none")
    ticks = [Tick(problem.reference, 0.0)] * 500
    run = run_loop(Controller(problem), Plant(problem, initial_state=[50]), ticks)
    assert run.diverged and len(run.steps) < 500 and np.isfinite(run.states).all()


def test_the_csv_reads_back_exactly_and_holds_no_formula(run, tmp_path):
    run.write_csv(tmp_path / "run.csv")
    with (tmp_path / "run.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert all(column[0].isalpha() for column in rows[0])
    assert [float(row[f"state.{AWKWARD}"]) for row in rows] == list(run.states[:-1, 0])
    assert [float(row["input.time"]) for row in rows] == list(run.inputs[:, 0])
    assert [row["time"] for row in rows[:3]] == ["0", "0.5", "1"]
    assert (rows[0]["source"], rows[0]["certified"]) == (run.steps[0].source.value, "1")


def test_a_plot_shows_names_as_they_were_typed(run, tmp_path):
    plot_run(
        run.problem,
        tmp_path / "run.svg",
        times=run.times,
        states=run.states,
        inputs=run.inputs,
        sources=[step.source for step in run.steps],
        solve_times=run.solve_times,
        references=run.problem.reference,
        predictions=[step.prediction for step in run.steps],
    )
    picture = (tmp_path / "run.svg").read_text(encoding="utf-8")
    assert all(text in picture for text in (AWKWARD, "_load", "predicted worst case"))


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    write_atomically(tmp_path / "out", b"old")
    with pytest.raises(TypeError):
        write_atomically(tmp_path / "out", "not bytes")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_an_episode_does_not_depend_on_the_one_before():
    problem = tank()
    controller = Controller(problem)
    first, _, again = (run_episode(problem, controller, Episode(5, i, 12)) for i in (14, 3, 14))
    assert_array_equal(first.states, again.states)


def test_an_episode_can_miss_every_solve_but_the_first_while_the_reference_jumps():
    problem = tank()
    run = run_episode(problem, Controller(problem), Episode(0, 1, 130))
    assert [tick.deadline for tick in run.ticks] == [None] + [0] * 129
    assert len(np.unique(run.references)) > 1


def test_the_verdict_does_not_depend_on_the_number_of_processes():
    one, two = (verify(tank(), episodes=8, steps=10, jobs=jobs) for jobs in (1, 2))
    assert one.passed and (one.steps, one.uncertified) == (80, 0) and one.missed >= 18
    assert (one.margins, one.sources) == (two.margins, two.sources)


def test_a_start_that_is_not_certified_fails():
    verdict = verify(tank(simulation={"initial_state": 2.5}), episodes=1, steps=2)
    assert not verdict.passed and not verdict.counterexample.start_certified


def test_the_guarantee_withstands_the_attack_that_breaks_the_published_controller(tmp_path):
    published = load_problem(CONFIG / "mass_spring_published.yaml")
    found = verify(published, episodes=1, steps=80).counterexample
    assert found.start_certified and found.missed == 0 and found.violation.margin < 0

    found.recording.save(tmp_path / "found.json")
    recording = load_recording(tmp_path / "found.json")
    assert recording.replay(published).violations()[0] == found.violation
    assert not recording.replay(load_problem(CONFIG / "mass_spring.yaml")).failed


def test_a_plant_without_uncertainty_or_limits_is_recorded_too(tmp_path):
    problem = tank(model={"A": 0.5, "B": 1}, constraints=None, terminal="none")
    run = run_episode(problem, Controller(problem), Episode(0, 1, 4))
    Recording.of(run, ControllerSettings()).save(tmp_path / "run.json")
    assert_array_equal(load_recording(tmp_path / "run.json").replay(problem).states, run.states)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "format"),
        ({"steps": []}, "steps: expected at least one"),
        ({"steps": [3]}, r"steps\[1\].deadline"),
        ({"initial_state": [float("nan")]}, "initial_state: expected finite"),
        ({"initial_state": [{}]}, "initial_state: expected finite"),
        ({"settings": {}}, "settings.method"),
    ],
)
def test_a_damaged_recording_is_refused(run, tmp_path, change, message):
    path = tmp_path / "run.json"
    Recording.of(run, ControllerSettings()).save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=f"run.json: {message}"):
        load_recording(path)
