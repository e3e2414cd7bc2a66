"""The set-up time and the peak memory of our controller, in a new process that holds no peer."""

from __future__ import annotations

import subprocess
import sys
import time
from pathlib import Path

from benchmarks.loops import STEPS, off_centre, ours, run
from rmpc_ros import load_problem, sdp


def footprint(file: Path) -> tuple[float, float]:
    """Return the seconds to read the file and build the controller, and the peak resident MB."""
    command = [sys.executable, "-m", "benchmarks.footprint", str(file.resolve())]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    seconds, megabytes = map(float, output.split()[-2:])
    return seconds, megabytes


def _measure_here(file: Path) -> tuple[float, float]:
    started = time.perf_counter()
    problem = load_problem(file)
    law = ours(problem)
    set_up = time.perf_counter() - started
    run(problem, law, STEPS, budget=30, parameters=off_centre(problem)[0], disturbance="vertex")
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return set_up, 1024 * peak / 1e6


if __name__ == "__main__":
    with sdp.one_thread():
        print(*_measure_here(Path(sys.argv[1])))
