"""The `rmpc` command, as a user types it."""

import csv
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from installed import ROOT
from rmpc_ros.cli import main
from rmpc_ros.examples import example_names, example_path

TANK = """\
format: 1
sample_time: 1
horizon: 2
states: [level]
inputs: [flow]
parameters: {a: [1.1, 1.3]}
model: {A: a, B: 1, disturbance: {Bw: 1, bound: 0.05}}
constraints: {state: {min: -2, max: 2}, input: {min: -1, max: 1}}
cost: {Q: 1, R: 1}
terminal: invariant
table: {region: {min: -1, max: 1}}
simulation: {initial_state: 1}
"""


@pytest.fixture
def rmpc(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("tank.yaml").write_text(TANK)

    def run(line):
        status = main(shlex.split(line))
        return status, *capsys.readouterr()

    return run


def test_check_explains_a_sound_problem(rmpc):
    status, out, _ = rmpc("check tank.yaml --ros-args -r __ns:=/robot")
    assert status == 0
    for fact in ("a in [1.1, 1.3], rank 1", "invariant set was found", "[1] is certified", " ms"):
        assert fact in out


def test_check_says_which_grouping_was_chosen_and_why(rmpc):
    assert "tube: by their size, the LMIs" in rmpc("check cart_pole")[1]
    assert "adaptive: the LMIs fit the sample time" in rmpc("check unstable")[1]
    out = rmpc("check tank.yaml --grouping single")[1]
    assert "single: as asked" in out and "it is an ellipsoid" in out


def test_check_says_when_the_tube_outgrows_its_horizon(rmpc):
    text = (Path(__file__).parents[2] / "benchmarks/public/bujarbaruah.yaml").read_text("utf-8")
    Path("long.yaml").write_text(text.replace("horizon: 3", "horizon: 15"))
    status, out, _ = rmpc("check long.yaml")
    assert status == 1 and "a shorter horizon may fit" in out


def test_table_says_why_a_large_plant_needs_none(rmpc):
    status, out, _ = rmpc("table quadrotor -o quadrotor.npz")
    assert status == 0 and "not needed" in out and "tube form" in out
    assert not list(Path().glob("quadrotor*"))


def test_check_explains_the_enclosure_of_a_continuous_plant(rmpc):
    status, out, _ = rmpc("check servo --no-solve")
    facts = {line[:14].strip(): line[14:] for line in out.splitlines()}
    assert status == 0 and facts["enclosure"].startswith("1/load_inertia in [0.03333, 0.05]")
    assert "zero-order hold" in facts["sampling"] and "% wider" in facts["slack"]
    assert facts["sizes"].startswith("x 4, u 1, p 5, q 4") and "u [220]" in facts["scaling"]
    assert "NOT" not in out
    Path("tank.yaml").write_text(TANK.replace("initial_state: 1", "dynamics: {level: 0.5*level}"))
    assert "as far as the model covers" in rmpc("check tank.yaml --no-solve")[1]


def test_check_names_the_slack_of_equations_and_what_the_safe_input_does(rmpc):
    status, out, _ = rmpc("check gravity_arm --no-solve")
    assert status == 0 and "as far as the model covers" not in out
    shown = (
        (ROOT / "docs" / "nonlinear.md").read_text("utf-8").split("```text\n")[1].split("```")[0]
    )
    assert shown in out and "SAFE INPUT    under the safe input that holds" in out


def test_check_says_when_solving_outlasts_the_sample(rmpc):
    Path("tank.yaml").write_text(TANK.replace("sample_time: 1", "sample_time: 1e-9"))
    assert "TOO SLOW in 20 of 20" in rmpc("check tank.yaml")[1]


def test_init_writes_a_problem_that_runs_with_or_without_its_optional_lines(rmpc):
    status, out, _ = rmpc("init 'my cart.yaml'")
    assert status == 0 and "rmpc check 'my cart.yaml'" in out
    path, line = Path("my cart.yaml"), "simulate 'my cart.yaml' --steps 5 --method fixed_gain"
    assert "5 of 5 steps" in rmpc(line)[1]
    text = path.read_text()
    for start in ("disturbance:", "linear:", "  - {name"):
        text = text.replace(f"# {start}", start)
    path.write_text(text)
    out = rmpc(line)[1]
    assert "5 of 5 steps" in out and "stopping_point.max" in out
    for key in ("delay", "rate", "soft", "operating_point", "estimation_error", "offset_free"):
        text = text.replace(f"# {key}:", f"{key}:")
    path.write_text(text.replace("horizon: 10", "horizon: 5"))
    out = rmpc(line)[1]
    assert "5 of 5 steps" in out and "force.rate.max" in out and "soft limits" in out
    assert "1 step, or 0.1 s" in rmpc("check 'my cart.yaml' --no-solve")[1]
    for old, new in (
        ("  delay", "  # delay"),
        ("# latency", "latency"),
        ("# state_age", "state_age"),
    ):
        text = text.replace(f"{old}:", f"{new}:")
    path.write_text(text)
    assert "up to 0.02 s at a tick" in rmpc("check 'my cart.yaml' --no-solve")[1]


def test_a_matrix_file_is_never_overwritten(rmpc):
    np.savez("plant.npz", B=1)
    Path("tank.yaml").write_text(TANK.replace("B: 1", "B: {file: plant.npz}"))
    for line in ("table tank.yaml -o", "verify tank.yaml -o", "simulate tank.yaml --csv"):
        status, _, err = rmpc(f"{line} plant.npz")
        assert status == 2 and "is an input" in err


def test_check_names_the_limit_that_blocks_the_start(rmpc):
    Path("tank.yaml").write_text(TANK.replace("initial_state: 1", "initial_state: 3"))
    status, out, _ = rmpc("check tank.yaml")
    assert status == 1 and "NOT certified" in out and "level.max" in out


def test_check_says_when_there_is_no_terminal_set(rmpc):
    Path("tank.yaml").write_text(TANK.replace("B: 1", "B: 0"))
    status, out, _ = rmpc("check tank.yaml")
    assert status == 1 and "NOT stabilisable" in out and "FAILED" in out


def test_simulate_runs_the_chosen_plant_and_saves_its_files(rmpc):
    status, out, err = rmpc(
        "simulate tank.yaml --steps 4 --set a=1.25 --disturbance none --initial-state=-0.5 "
        "--reference 0.25 --method fixed_gain --csv 'my run.csv' --plot run.png"
    )
    assert (status, err) == (0, "") and "all held" in out and "fixed_gain" in out
    rows = list(csv.DictReader(Path("my run.csv").read_text().splitlines()))
    assert len(rows) == 4 and rows[3]["reference.level"] == "0.25"
    assert float(rows[1]["state.level"]) == pytest.approx(-0.625 + float(rows[0]["input.flow"]))
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("grouping", ["tube", "single", "adaptive"])
def test_each_form_drives_the_mass_spring_and_is_plotted(rmpc, grouping):
    status, out, _ = rmpc(f"simulate mass_spring --steps 4 --grouping {grouping} --plot run.png")
    assert status == 0 and "all held" in out and "certified     4 of 4 steps" in out
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_warns_of_a_plant_outside_the_model(rmpc):
    _, out, err = rmpc("simulate tank.yaml --steps 3 --set a=4")
    assert "VIOLATED" in out and "outside the stated uncertainty" in err


def test_a_table_is_built_used_and_refused_for_another_plant(rmpc):
    status, out, _ = rmpc("table tank.yaml -o tank.npz --budget 4 -j 1 -q")
    assert status == 0 and "100.0% of the region" in out
    assert rmpc("plot tank.npz -o cells.svg")[0] == 0 and "#009e73" in Path("cells.svg").read_text()
    assert rmpc("simulate tank.yaml --table tank.npz --steps 2")[0] == 0
    Path("tank.yaml").write_text(TANK.replace("1.3", "1.35"))
    status, _, err = rmpc("simulate tank.yaml --table tank.npz")
    assert status == 2 and "tank.npz" in err


def test_verify_passes_a_guaranteed_controller_and_writes_nothing(rmpc):
    status, out, _ = rmpc("verify tank.yaml --episodes 4 --steps 8 -j 1 -q")
    assert status == 0 and "PASSED" in out and "level.max" in out
    assert os.listdir() == ["tank.yaml"]


def test_verify_prints_a_command_that_repeats_its_counterexample(rmpc):
    weak = TANK.replace("invariant", "none").replace(
        "min: -1, max: 1}}\nc", "min: -.1, max: .1}}\nc"
    )
    Path("it's $weak.yaml").write_text(weak)
    status, out, _ = rmpc('verify "it\'s $weak.yaml" --episodes 1 --steps 12 -q')
    facts = {line[:14].strip(): line[14:] for line in out.splitlines()}
    assert status == 1 and facts["FAILED"].startswith("level.max is exceeded")

    status, out, _ = rmpc(facts["to repeat it"].removeprefix("rmpc "))
    assert status == 1 and "as recorded" in out and facts["FAILED"] in out
    status, _, err = rmpc(facts["to repeat it"].removeprefix("rmpc ") + " mass_spring")
    assert status == 2 and "initial_state: expected the shape (4,)" in err


def test_examples_are_listed_used_by_name_and_copied_once(rmpc):
    assert [line.split()[0] for line in rmpc("examples")[1].splitlines()] == example_names()
    assert "k in [0.5, 10]" in rmpc("check mass_spring --no-solve")[1]
    assert rmpc("examples antenna")[0] == 0
    assert Path("antenna.yaml").read_bytes() == example_path("antenna").read_bytes()
    Path("antenna.yaml").write_text(TANK)
    assert rmpc("examples antenna")[0] == 2
    assert "level" in rmpc("check antenna.yaml --no-solve")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("check absent.yaml", "absent.yaml: no such file"),
        ("check .", "found a folder"),
        ("check tank.yaml --table absent.npz", "absent.npz"),
        ("check tank.yaml --method mpc", "--method"),
        ("simulate", "expected a problem FILE"),
        ("simulate tank.yaml --steps 0", "--steps: expected a whole number"),
        ("simulate tank.yaml --set a", "NAME=VALUE"),
        ("simulate tank.yaml --set a=1,2", "like 0.5"),
        ("simulate tank.yaml --set b=1", "no uncertain parameter 'b'"),
        ("simulate tank.yaml --reference 1,2", "reference: expected 1"),
        ("simulate tank.yaml --csv ./tank.yaml", "is an input"),
        ("simulate tank.yaml --csv link.yaml", "is an input"),
        ("simulate tank.yaml --csv a.png --plot a.png", "is another output"),
        ("simulate tank.yaml --csv nowhere/a.csv", "does not exist"),
        ("simulate tank.yaml --plot a.gif", ".png"),
        ("simulate --replay tank.yaml", "expected JSON"),
        ("simulate --replay absent.json", "absent.json: No such file"),
        ("simulate --replay absent.json --steps 3", "--steps cannot change"),
        ("table tank.yaml -o tank.yaml", "is an input"),
        ("table tank.yaml -o .", "found a folder"),
        ("verify tank.yaml -o tank.yaml", "is an input"),
        ("init tank.yaml", "the file exists"),
        ("init nowhere/a.yaml", "does not exist"),
        ("plot tank.yaml -o a.png", "is no table file"),
        ("plot unstable -o a.gif", ".png"),
        ("plot unstable -o a.png --through 0", "through: expected 2"),
        ("plot unstable -o a.png --through 0,99", "found 99"),
        ("examples pendulum", "no example"),
    ],
)
def test_bad_input_gets_one_line_and_harms_no_file(rmpc, line, message):
    Path("link.yaml").symlink_to("tank.yaml")
    status, _, err = rmpc(line)
    assert status == 2 and message in err
    assert err.startswith("rmpc: error: ") and err.count("\n") == 1
    assert Path("tank.yaml").read_text() == TANK and len(os.listdir()) == 2


@pytest.mark.parametrize(
    "command", ["", "init", "check", "table", "plot", "simulate", "verify", "examples"]
)
def test_help_is_shown(rmpc, command):
    status, out, _ = rmpc(f"{command} --help")
    assert status == 0 and out.startswith(f"usage: rmpc {command}")


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    (tmp_path / "tank.yaml").write_text(TANK.replace("[level]", "[θ]"), encoding="utf-8")
    out = subprocess.check_output(
        [sys.executable, "-m", "rmpc_ros.cli", "check", tmp_path / "tank.yaml", "--no-solve"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert b"\\u03b8" in out
