"""What the `rmpc` command says of numba, and how it stops while numba compiles."""

import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest

from installed import ROOT
from rmpc_ros.cli.support import time_limit
from rmpc_ros.sdp import warm_up

RMPC = "import sys; from rmpc_ros.cli import main; sys.exit(main())"
WITHOUT_NUMBA = f"import sys; sys.modules['numba'] = None; {RMPC}"
HURRIED = """\
format: 1
sample_time: 1e-9
horizon: 2
states: [level]
inputs: [flow]
parameters: {a: [1.1, 1.3]}
model: {A: a, B: 1}
constraints: {state: {min: -2, max: 2}, input: {min: -1, max: 1}}
cost: {Q: 1, R: 1}
terminal: invariant
simulation: {initial_state: 1}
"""


@pytest.fixture
def check(tmp_path):
    """The command line that checks a problem whose every step is too slow."""
    (tmp_path / "tank.yaml").write_text(HURRIED)

    def command(program, grouping="single"):
        words = ["check", tmp_path / "tank.yaml", "--grouping", grouping]
        return [sys.executable, "-c", program, *words]

    return command


def run(command):
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT], ids=lambda stop: stop.name)
def test_a_compilation_is_announced_and_can_be_stopped(check, tmp_path, stop, children_hear_ctrl_c):
    pytest.importorskip("numba")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen(
        check(RMPC), cwd=ROOT, env=environment, stderr=subprocess.PIPE, text=True
    ) as process:
        first = process.stderr.readline()
        process.send_signal(stop)
        rest = process.stderr.read()
    assert first.startswith("rmpc: compiling the solver")
    assert (process.returncode, rest) == (-stop, "")
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_solver_from_the_cache_is_not_mentioned(check):
    pytest.importorskip("numba")
    warm_up()
    result = run(check(RMPC))
    assert result.stderr == ""
    assert "a shorter horizon" in result.stdout and "with numba" not in result.stdout


def test_slow_lmis_are_put_down_to_a_missing_numba_and_a_slow_tube_is_not(check):
    out = run(check(WITHOUT_NUMBA)).stdout
    assert "TOO SLOW" in out and "numba is not installed" in out
    assert "a shorter horizon" not in out
    out = run(check(WITHOUT_NUMBA, "tube")).stdout
    assert "a shorter horizon" in out and "numba is not installed" not in out


def test_the_time_limit_of_a_check_stands_still_during_a_pause(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time_limit, "time", SimpleNamespace(monotonic=lambda: now[0]))
    with time_limit.TimeLimit(90) as limit:
        now[0] = 10.0
        with limit.paused():
            assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)
            now[0] = 500.0
        assert limit.left == 80
        assert signal.getitimer(signal.ITIMER_REAL) != (0, 0)
