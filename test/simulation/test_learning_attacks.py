"""`verify` on problems that learn or measure: what it passes, what it catches, and its records."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest

from rmpc_ros import Controller
from rmpc_ros.prediction.step import Failure
from rmpc_ros.simulation import ControllerSettings, Plant, Tick, run_loop, verify
from rmpc_ros.simulation.attacks.audit import audit, keeps_to_its_file
from rmpc_ros.simulation.attacks.counterexample import Recording, load_recording
from rmpc_ros.simulation.attacks.episodes import Episode, run_episode
from simulation.adapting_plants import BANDED, LOAD, PREVIEWED, tank

TUBE = ControllerSettings(grouping="tube")


class OwnLearner:
    """Plans on the whole range, and claims the gains that a share of the load's bound explains."""

    def __init__(self, share):
        self.controller, self.load = Controller(tank(), grouping="tube"), share * LOAD

    def reset(self):
        self.controller.reset()
        self.range, self.last = (0.5, 1.5), None

    def step(self, x, **asked):
        if self.last is not None and abs(self.last[1]) > 1e-3:
            before, u = self.last
            low, high = sorted((x[0] - 0.6 * before + w) / u for w in (-self.load, self.load))
            self.range = max(self.range[0], low - 1e-9), min(self.range[1], high + 1e-9)
        step = self.controller.step(x, **asked)
        self.last = x[0], step.u[0]
        return step.but(ranges={"gain": self.range})


@dataclass(frozen=True)
class OwnSettings(ControllerSettings):
    share: float = 1.0

    def build(self, problem, table=None):
        return OwnLearner(self.share)


@pytest.mark.parametrize(("share", "caught"), [(1.0, 0), (0.999, 1)])
def test_a_learner_that_allows_a_thousandth_too_little_is_caught(share, caught):
    verdict = verify(
        tank(constant=["gain"]), OwnSettings(share=share), episodes=1, steps=30, jobs=1
    )
    assert verdict.outcomes[0].episode.adversary == "misleading"
    assert (verdict.exclusions, verdict.passed) == (caught, not caught)
    assert verdict.narrowed > 20 and verdict.violations == verdict.uncertified == 0


@pytest.mark.parametrize("model", [{"constant": ["gain"]}, {"measured": BANDED | PREVIEWED}])
def test_the_controller_passes_and_a_checkpoint_keeps_the_findings(model, tmp_path):
    sizes = {"episodes": 4, "steps": 40, "jobs": 1, "checkpoint": tmp_path / "kept"}
    verdict = verify(tank(**model), TUBE, **sizes)
    assert verdict.passed and verdict.narrowed > 40 and verdict.missed > 20
    assert verify(tank(**model), TUBE, **sizes).narrowed == verdict.narrowed


@pytest.mark.parametrize("model", [{"constant": ["gain"]}, {"measured": BANDED | PREVIEWED}])
def test_an_episode_is_independent_of_earlier_ones_and_replays_exactly(model, tmp_path):
    problem = tank(**model)
    controller, episode = TUBE.build(problem), Episode(0, 3, 30, "constant" in model)
    run_episode(problem, controller, replace(episode, index=0))
    run = run_episode(problem, controller, episode)
    Recording.of(run, TUBE).save(tmp_path / "run.json")
    again = load_recording(tmp_path / "run.json").replay(problem)
    assert keeps_to_its_file(run) and again.measurements == run.measurements
    assert np.array_equal(again.inputs, run.inputs) and np.array_equal(again.states, run.states)


@pytest.mark.parametrize("measured", [[1], {"gain": "fast"}, {"load": []}, {"load": [[0.0]]}])
def test_a_damaged_measurement_is_refused_by_its_key(measured, tmp_path):
    run, path = run_loop(OwnLearner(1), Plant(tank()), 1), tmp_path / "run.json"
    Recording.of(run, TUBE).save(path)
    data = json.loads(path.read_text())
    data["steps"][0]["measured"] = measured
    path.write_text(json.dumps(data))
    with pytest.raises(ValueError, match=r"steps\[1\]\.measured"):
        load_recording(path)


@pytest.fixture(scope="module")
def banded_run():
    problem = tank(measured=BANDED)
    return run_loop(TUBE.build(problem), Plant(problem), 5)


@pytest.mark.parametrize(
    ("covered", "deadline", "lapsed"), [(1, 0.0, True), (2, 0.0, False), (1, None, False)]
)
def test_only_a_missed_solve_after_the_certificate_excuses(banded_run, covered, deadline, lapsed):
    good, reference = banded_run.steps[0], banded_run.problem.reference
    lost = good.but(certified=False, certified_steps=0, failure=Failure.OUT_OF_TIME)
    values = banded_run.limit_values.copy()
    values[2, 0] = 3.0
    run = replace(
        banded_run,
        steps=(good.but(certified_steps=covered), lost, lost, good, good),
        ticks=(Tick(reference), Tick(reference, deadline), *banded_run.ticks[2:]),
        limit_values=values,
    )
    assert run.lapsed.tolist() == [False, lapsed, lapsed, False, False]
    assert run.failed != lapsed and len(run.violations()) == 1
    assert audit(run).broke_in_lapse == lapsed
    values[3, 0] = 3.0  # at a step that is certified again
    assert run.failed


def test_a_model_violation_fails_only_a_plant_that_keeps_to_its_file(banded_run):
    *earlier, last = banded_run.steps
    run = replace(banded_run, steps=(*earlier, last.but(model_violation=True)))
    assert audit(run).false_alarm == 4 and not audit(banded_run).failed
    leap = replace(run.realisations[0], Delta=0.1 * np.eye(2))
    assert audit(replace(run, realisations=(leap, *run.realisations[1:]))).false_alarm is None
