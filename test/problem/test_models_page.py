"""Each file on the page about the forms of a model gives a certified closed loop."""

import re
from pathlib import Path

import pytest

from rmpc_ros import Controller, load_problem
from rmpc_ros.cli.support.model_lines import show_model
from rmpc_ros.simulation import Plant, run_loop

PAGE = (Path(__file__).parents[2] / "docs" / "models.md").read_text("utf-8")
FILES = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
SHOWN = ["cart in [0.95, 1.05]", "the convex hull of 3 vertices", "gain in [1.9, 2.1]"]


@pytest.mark.parametrize(("text", "shown"), list(zip(FILES, SHOWN, strict=True)), ids=SHOWN)
def test_the_file_is_described_and_controlled(tmp_path, capsys, text, shown):
    (tmp_path / "plant.yaml").write_text(text, "utf-8")
    problem = load_problem(tmp_path / "plant.yaml")
    show_model(problem)
    assert shown in capsys.readouterr().out
    run = run_loop(Controller(problem, grouping="tube"), Plant(problem, variation="jumping"), 15)
    assert run.certified.all() and not run.violations()
    assert not any(step.model_violation for step in run.steps)
