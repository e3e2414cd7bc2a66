"""Outputs and values by name in the command, in plots and in recorded runs."""

import csv

import numpy as np
import pytest

from rmpc_ros import load_problem
from rmpc_ros.cli import main
from rmpc_ros.simulation import Plant, Tick, run_loop
from rmpc_ros.simulation.attacks.counterexample import Recording, load_recording
from rmpc_ros.simulation.settings import ControllerSettings

FILE = """\
format: 1
sample_time: 1
horizon: 4
states: [a, b]
inputs: [p]
outputs: {total: a + 2*b + 100, power: 3*p}
model: {A: [[0.8, 0], [0.1, 0.7]], B: {a: 0.5}}
constraints: {state: {max: {total: 104}}, input: {min: -2, max: 2}}
cost: {Q: {total: 1, power: 0.1}, R: 0}
terminal: invariant
reference: {total: 102}
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.yaml").write_text(FILE)
    return "p.yaml"


def test_check_shows_the_outputs_and_what_is_tracked(file, capsys):
    assert main(["check", file, "--grouping", "tube"]) == 0
    shown = capsys.readouterr().out
    for text in ("total = a + 2*b + 100", "power = 3*p", "total = 102; the rest is free"):
        assert text in shown


@pytest.mark.parametrize(
    ("words", "total"),
    [([], 102), (["--reference", "total=103"], 103), (["--reference", "{total: 99}"], 99)],
)
def test_a_run_saves_its_outputs_and_leaves_free_references_empty(file, words, total):
    options = ["--steps", "50", "--initial-state", "b=1", "--csv", "run.csv", "--grouping", "tube"]
    assert main(["simulate", file, *options, *words]) == 0
    with open("run.csv") as saved:
        first, *_, last = csv.DictReader(saved)
    assert (first["state.a"], first["output.total"]) == ("0.0", "102.0")
    assert (float(last["reference.total"]), last["reference.a"]) == (total, "")
    assert float(last["output.total"]) == pytest.approx(total, abs=1e-4)
    assert float(last["output.power"]) == 3 * float(last["input.p"])


def test_a_plot_draws_an_output_with_its_reference_and_its_limit(file, monkeypatch):
    figures = []
    monkeypatch.setattr("rmpc_ros.simulation.plots.save_figure", lambda f, _: figures.append(f))
    assert main(["simulate", file, "--steps", "5", "--plot", "p.png", "--grouping", "tube"]) == 0
    drawn = {
        axes.get_title("left"): {line.get_label(): line.get_ydata()[0] for line in axes.lines}
        for axes in figures[0].axes
    }
    assert (drawn["total"]["reference"], drawn["total"]["limit"]) == (102, 104)
    assert "reference" not in drawn["a"] and "power" in drawn


def test_a_replay_draws_an_output_with_its_limit(file, monkeypatch):
    figures = []
    monkeypatch.setattr("rmpc_ros.recordings.plot.save_figure", lambda f, _: figures.append(f))
    options = ["--steps", "9", "--initial-state", "b=1", "--csv", "run.csv", "--grouping", "tube"]
    assert main(["simulate", file, *options]) == 0
    assert main(["replay", "run.csv", file, "--plot", "p.png"]) == 0
    (total,) = (axes for axes in figures[0].axes if axes.get_title("left") == "total")
    assert [line.get_ydata()[0] for line in total.lines] == [102, 104]


@pytest.mark.parametrize(
    ("option", "words", "message"),
    [
        ("--reference", "totl=1", "did you mean 'total'"),
        ("--reference", "total=soon", "expected a finite number"),
        ("--reference", "total=1,5", "expected NAME=VALUE"),
        ("--reference", "a=1 a=2", "a is given twice"),
        ("--reference", "1, b=2", "expected a name for every value"),
        ("--initial-state", "total=1", "unknown name 'total'"),
    ],
)
def test_bad_words_are_refused(file, capsys, option, words, message):
    assert main(["simulate", file, option, words]) == 2
    assert message in capsys.readouterr().err


def test_a_recorded_run_with_references_by_name_replays(file):
    problem, settings = load_problem(file), ControllerSettings(grouping="tube")
    references = [{"total": 103}, [1, 0], {"b": np.linspace(0, 1, 5)}, [{"a": 1}] * 5]
    run = run_loop(settings.build(problem), Plant(problem), [Tick(each) for each in references])
    Recording.of(run, settings).save("run.json")
    assert (load_recording("run.json").replay(problem).inputs == run.inputs).all()
    np.testing.assert_allclose(run.references, [[1.8, 0.6], [1, 0], [0, 0], [1, 1 / 3]], atol=1e-12)


def test_the_cost_of_a_run_has_its_weighted_outputs(file):
    problem = load_problem(file)
    ticks = [Tick({"total": 105 - 5 / 3, "power": 2.4})] * 6
    run = run_loop(ControllerSettings(grouping="tube").build(problem), Plant(problem), ticks)
    total, power = run.states[:-1] @ [1, 2] - 10 / 3, 3 * run.inputs[:, 0] - 2.4
    assert run.cost == pytest.approx(total @ total + 0.1 * power @ power)
