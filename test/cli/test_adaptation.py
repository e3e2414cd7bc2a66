"""Each subcommand on files that learn or measure."""

import csv
from pathlib import Path

import pytest
import yaml

from rmpc_ros import load_problem
from rmpc_ros.cli import main
from simulation.adapting_plants import BANDED, PREVIEWED, tank_file


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, **model):
        if model:
            Path("tank.yaml").write_text(yaml.safe_dump(tank_file(**model)))
        status = main(line.split())
        shown = "".join(capsys.readouterr())
        assert status == 0, shown
        return shown

    return run


@pytest.mark.parametrize(
    ("model", "texts"),
    [
        ({"constant": ["gain"]}, ["learns        gain", "not announced", "final ranges  gain in"]),
        (
            {"measured": BANDED | PREVIEWED},
            [
                "gain to within 0.02",
                "0.03 a second, in 3 bands",
                "load to within 0.01",
                "each band",
            ],
        ),
        ({"measured": {"gain": {"bands": 2}}}, ["NO RATE", "for at least 1 step, with gain in"]),
    ],
)
def test_check_says_what_is_learnt_measured_and_promised(command, model, texts):
    shown = command("check tank.yaml --grouping tube", **model)
    assert [text for text in texts if text not in shown] == []


def test_simulate_saves_the_ranges_in_force(command):
    options = "--steps 30 --set gain=0.7 --grouping tube --csv run.csv --plot run.svg"
    shown = command(f"simulate tank.yaml {options}", constant=["gain"], measured=PREVIEWED)
    with open("run.csv") as saved:
        *_, last = csv.DictReader(saved)
    low, true, high = (float(last[f"{key}.gain"]) for key in ("low", "true", "high"))
    assert low <= true == pytest.approx(0.7) and true <= high < 1.2
    assert abs(float(last["measured.load"])) <= 0.05
    assert f"gain in [{low:.6g}, {high:.6g}] of [0.5, 1.5]; its true value is 0.7" in shown
    assert "range of gain" in Path("run.svg").read_text()


def test_verify_reports_the_narrowed_steps(command):
    options = "--episodes 1 --steps 20 --jobs 1 --grouping tube"
    shown = command(f"verify tank.yaml {options}", constant=["gain"])
    assert "steps rested on less than" in shown and "narrowed      0" not in shown


def test_replay_says_what_it_leaves_out_and_identify_keeps_the_keys(command):
    options = "--steps 300 --variation sine --grouping tube --csv run.csv"
    command(f"simulate tank.yaml {options}", measured=BANDED | PREVIEWED)
    assert "nothing learnt or measured" in command("replay run.csv tank.yaml")
    command("identify run.csv tank.yaml -o fitted.yaml")
    assert load_problem("fitted.yaml").adaptation.measured == ("gain", "load")
