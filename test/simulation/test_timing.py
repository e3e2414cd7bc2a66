"""The true plant under a latency, and the attack on it."""

import numpy as np
import pytest

from installed import ROOT
from rmpc_ros import Controller, load_problem, problem_from_dict
from rmpc_ros.simulation import ControllerSettings, Plant, Realisation, run_loop, verify
from rmpc_ros.simulation.attacks.adversaries import make_adversary
from rmpc_ros.simulation.attacks.counterexample import Recording, load_recording
from rmpc_ros.simulation.free_running import FreeRunning

JOINT = ROOT / "config" / "integrations" / "joint.yaml"


def mass(**timing):
    model = {"time": "continuous", "A": [[0, 1], [0, 0]], "B": [0, 1]} | timing
    names = {"format": 1, "sample_time": 1, "horizon": 4, "states": ["p", "v"], "inputs": ["u"]}
    limits = {"input": {"min": -2, "max": 2}}
    return problem_from_dict(
        names | {"model": model, "constraints": limits, "cost": {"Q": [1, 1], "R": 1}}
    )


def test_a_command_acts_after_its_latency_and_a_state_is_as_it_was_when_measured():
    plant = Plant(mass(latency=[0.2, 1.5], state_age=0.5), initial_state=[0, 0])

    def step(u, latency, ages):
        return plant.step([u], Realisation(np.zeros((0, 0)), np.zeros(0), None, latency, ages))

    assert step(2, 0.25, (0.5, 0.25)) == pytest.approx([0.25, 1]) and plant.age == 0.25
    assert plant.earlier[0][0] == pytest.approx([0.0625, 0.5])
    assert step(-1, 1.5, (0.0,))[1] == pytest.approx(3.5)
    assert step(1, 0.2, (0.0,))[1] == pytest.approx(3.5 + 0.5 * 2 + 0.5 * 1)  # it cannot overtake


def test_a_free_running_plant_takes_a_command_when_it_comes():
    plant = Plant(mass(), initial_state=[0, 0])
    running = FreeRunning(plant, delay=0.1)
    running.advance(10**9)
    running.send(np.array([2.0]), 1_400_000_000)
    running.advance(3_500_000_000)
    assert plant.state == pytest.approx([4, 4]) and plant.steps == 2


def test_a_run_with_drawn_timing_replays_exactly_from_its_file(tmp_path):
    problem, path = load_problem(JOINT), tmp_path / "run.json"
    plant = Plant(problem, initial_state=[0.8, 0])
    adversary = make_adversary(problem, "jumping", np.random.default_rng(0))
    run = run_loop(Controller(problem), plant, 30, adversary=adversary)
    assert run.certified.all() and not any(step.model_violation for step in run.steps)
    assert {each.latency for each in run.realisations} == {0, 0.015}
    assert len({len(each.ages) for each in run.realisations}) > 2
    Recording.of(run, ControllerSettings()).save(path)
    assert load_recording(path).replay(problem).states == pytest.approx(run.states, abs=1e-9)
    path.write_text(path.read_text("utf-8").replace('"latency": 0.015', '"latency": -1'), "utf-8")
    with pytest.raises(ValueError, match=r"run.json: steps\[\d+\].latency: expected seconds"):
        load_recording(path)


def test_the_attack_finds_nothing_against_the_joint():
    verdict = verify(load_problem(JOINT), ControllerSettings(), episodes=6, steps=40, jobs=1)
    assert verdict.passed
