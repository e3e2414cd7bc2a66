"""What users have stored keeps working. The files under data/ are never rebuilt."""

from pathlib import Path

import numpy as np
import pytest

from oracles import assert_certificate_is_true
from rmpc_ros import Controller, load_problem, load_table
from rmpc_ros.simulation.attacks.counterexample import load_recording

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    "name", ["format_1/unstable", "format_1/mass_spring", "format_1/phantom", "format_2/rank2"]
)
def test_every_certified_cell_of_a_stored_table_still_answers(name):
    problem = load_problem(DATA / f"{name}.yaml")
    table = load_table(DATA / f"{name}.table.npz", problem)
    controller = Controller(problem, table)
    certified = [cell for cell in table.cells if cell.certified]
    assert certified
    for cell in certified:
        x = np.linalg.solve(table.axes, 0.9 * cell.lower + 0.1 * cell.upper)
        controller.reset()
        step = controller.step(x, deadline=0)
        assert step.source == "table"
        assert_certificate_is_true(problem, x, step)


def test_a_recording_with_the_default_grouping_replays_as_it_ran():
    problem = load_problem(DATA / "format_1/fast.yaml")
    recording = load_recording(DATA / "format_1/fast.counterexample.json")
    assert Controller(problem).grouping == "tube"
    run = recording.replay(problem)
    assert run.failed
    np.testing.assert_allclose(run.inputs, recording.inputs, atol=1e-3)
