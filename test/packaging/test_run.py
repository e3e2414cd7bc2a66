"""`./run test` fails if any of its overlapping parts does, and leaves none of them running."""

import os
import signal
import subprocess

import pytest

from installed import ROOT

# The script's own scheduling, around parts that only do what each test says.
STAND_INS = """
work=$PWD venv=$PWD PATH=$PWD/bin:$PATH
install_packages() { :; }
build_package_and_solver() { :; }
test_on_ubuntu_libraries() { python ubuntu; }
test_everything
"""


def start(folder, python, *descriptors):
    (folder / "bin").mkdir()
    (folder / "bin" / "python").write_text(f"#!/bin/sh\n{python}\n")
    (folder / "bin" / "python").chmod(0o755)
    functions, found, _ = (ROOT / "run").read_text().partition("\naction=")
    assert found
    (folder / "run").write_text(functions + STAND_INS)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "pass_fds": descriptors}
    return subprocess.Popen(["bash", "run"], cwd=folder, text=True, start_new_session=True, **pipes)


@pytest.mark.parametrize(
    ("word", "failed"),
    [
        ("nothing", []),
        ("ubuntu", ["Ubuntu 24.04's libraries"]),
        ("mypy", ["mypy"]),
        ("worksteal", ["the library"]),
        ("loadfile", ["the nodes and the installs"]),
        ("pytest test/cli", ["the command and the watchdog"]),
    ],
)
def test_a_part_that_fails_is_named_and_fails_the_run(tmp_path, word, failed):
    with start(tmp_path, f'echo ran; case "$*" in *"{word}"*) exit 1;; esac') as run:
        lines = run.stdout.read().splitlines()
    assert run.returncode == len(failed)
    assert [line.partition("FAILED: ")[2] for line in lines if "FAILED" in line] == failed
    assert lines.count("ran") == 6  # ruff and the five parts
    assert not list(tmp_path.glob("*.log"))


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT], ids=lambda stop: stop.name)
def test_a_stopped_run_ends_its_background_parts(tmp_path, stop, children_hear_ctrl_c):
    heard, told = os.pipe()
    python = f'case "$*" in *ruff*) exit;; esac; exec >/dev/fd/{told}; echo; sleep 60; echo alive'
    with open(heard) as parts, start(tmp_path, python, told) as run:
        os.close(told)
        assert parts.read(4) == "\n" * 4  # three in the background, and one in front
        os.killpg(run.pid, stop)
        assert parts.read() == ""  # which returns once every process has let go of the pipe
    assert run.returncode != 0
