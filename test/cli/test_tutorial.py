"""Follows docs/tutorial.md, taking the problem file and every command from the page."""

import re
import runpy
import shlex
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np
import pytest

from rmpc_ros import Controller, load_problem
from rmpc_ros.cli import main

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")


def file_and_commands(half):
    (problem,) = re.findall(r"```yaml\n(.*?)```", half, re.DOTALL)
    script = "".join(re.findall(r"```sh\n(.*?)```", half, re.DOTALL))
    return problem, [shlex.split(line) for line in script.splitlines()]


FIRST_HALF, SECOND_HALF = PAGE.split("\n# ")
PROBLEM, COMMANDS = file_and_commands(FIRST_HALF)


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    """What the `rmpc` commands print. The module's tests run in their folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("tutorial"))
        patch.setenv("LOKY_MAX_CPU_COUNT", "1")
        Path("motor.yaml").write_text(PROBLEM, encoding="utf-8")
        with redirect_stdout(StringIO()) as text:
            statuses = [main(words[1:]) for words in COMMANDS if words[0] == "rmpc"]
        assert statuses == [0, 0, 0, 0], text.getvalue()
        yield text.getvalue()


def test_the_commands_print_what_the_page_quotes(printed):
    for quoted in ("an invariant set was found", "is certified", "all held", "PASSED"):
        assert f"`{quoted}`" in PAGE and quoted in printed
    assert Path("motor.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("ohms", "arm"), [(2.3, 0.02), (2.8, 0.03)])
def test_the_file_keeps_the_motor_of_the_data_sheet_within_its_limits(printed, ohms, arm):
    controller = Controller(load_problem("motor.yaml"), method="fixed_gain")
    lag = ohms * (arm + 400 * 10e-7) / 0.5**2
    angle, rate, currents = 0.0, 0.0, []
    for _ in range(30):
        step = controller.step([angle, rate])
        currents.append((step.u[0] - 0.5 * rate) / ohms)
        free, decay = step.u[0] / 0.5, np.exp(-0.1 / lag)
        angle += 0.1 * free + (rate - free) * lag * (1 - decay)
        rate = free + (rate - free) * decay
        assert step.certified and not step.model_violation and angle <= 1.5
    assert angle == pytest.approx(1.4, abs=0.01) and 1.5 < np.abs(currents).max() <= 2


def test_the_nodes_turn_the_arm(printed):
    """ros2cli is not always installed, so the rig starts and calls what each command names."""
    from nodes.harness import Bench

    def arrive(angle):
        bench.wait(lambda: bench.states and abs(bench.states[-1].x[0] - angle) < 0.02, "the arm")

    with Bench() as bench:
        for words in COMMANDS:
            match words:
                case ["ros2", "run", "rmpc_ros", executable, "--ros-args", *options]:
                    assert set(options[::2]) == {"-p"}
                    bench.start(executable, **dict(pair.split(":=") for pair in options[1::2]))
                case ["ros2", "lifecycle", "set", "/rmpc_controller", transition]:
                    assert bench.transition(transition), bench.output
                case ["ros2", "param", "set", "/rmpc_controller", name, value]:
                    arrive(1.4)
                    assert bench.set(**{name: value}).successful
                case _:
                    assert words[0] == "rmpc"
        arrive(-1)
        assert any(status.certified for status in bench.statuses)


@pytest.mark.parametrize("sensors", [[], ["--encoders"]])
def test_a_recording_alone_gives_a_controller_that_keeps_mujoco_within_its_limits(
    sensors, tmp_path, monkeypatch, capsys
):
    pytest.importorskip("mujoco")
    monkeypatch.chdir(tmp_path)
    problem, commands = file_and_commands(SECOND_HALF)
    Path("rig.yaml").write_text(problem, encoding="utf-8")
    assert "model" not in problem
    for program, *words in commands:
        if program == "python":
            shorter = ["1000" if word == "10000" else word for word in words[1:]]
            assert runpy.run_path(str(ROOT / words[0]))["main"](shorter + sensors) == 0
        else:
            assert program == "rmpc" and main(words) == 0
    printed = capsys.readouterr().out
    for quoted in ("an invariant set was found", "steps beyond a limit: 0", "evidence, not proof"):
        assert f"`{quoted}`" in SECOND_HALF and quoted in printed

    def figure(label):
        return float(re.search(rf"{label}:? +([\d.,]+)", printed)[1].replace(",", ""))

    assert figure("explained") > 99 and figure("certified steps") >= 990
    assert figure("model violations") <= 10 and figure("distance from a goal") < 0.05
    assert figure("limit: +position") > 80 and figure("limit: .*angle") > 95
    assert ("estimation_error" in Path("fitted.yaml").read_text("utf-8")) == bool(sensors)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
