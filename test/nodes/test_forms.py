"""Both nodes on a plant that is given by its vertices, or by a transfer function."""

import numpy as np
import pytest
import yaml

from nodes.harness import SLOW
from nodes.test_closed_loop import assert_guarantee_held, wait_for_ticks
from rmpc_ros.problem import load_problem

VERTICES = [{"A": [[1.8, 0.2], [0, a]], "B": [0.4, b]} for a, b in ((0.5, 1), (0.6, 1), (0.5, 1.1))]
TRANSFER = {"numerator": "z + 0.5", "denominator": "z*(2*z - 1.5)", "output": "level"}
FORMS = {
    "vertices": (
        {"states": ["level", "flow"], "inputs": ["u"]},
        {"vertices": VERTICES, "M": [[2, 0], [0, 1]], "disturbance": {"norm": 2, "bound": 0.002}},
        {"parameters": ["vertex=3"], "disturbance": "vertex"},
    ),
    "transfer": ({}, {"transfer": TRANSFER}, {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_output_reaches_its_reference_with_every_tick_certified(bench, tmp_path, form):
    names, model, simulator = FORMS[form]
    content = names | {
        "format": 1,
        "sample_time": SLOW,
        "horizon": 4,
        "model": model,
        "constraints": {"state": {"max": {"level": 1.2}}, "input": {"min": -1, "max": 1}},
        "cost": {"Q": {"level": 10}, "R": 0.1},
        "terminal": "invariant",
        "reference": {"level": 1},
    }
    path = tmp_path / "plant.yaml"
    path.write_text(yaml.safe_dump(content))
    options = {"use_sim_time": True, "solver_timeout": 600, "grouping": "tube"}
    bench.start("controller", problem_file=path, **options)
    bench.bring_up()
    clock = {"publish_clock": True, "real_time_factor": SLOW / 0.03}
    bench.start("simulator", problem_file=path, **simulator | clock)
    bench.wait(lambda: bench.states, "the first state")
    wait_for_ticks(bench, 30)
    assert_guarantee_held(bench, load_problem(path))
    assert np.isclose(bench.states[-1].x[0], 1, atol=0.05)
