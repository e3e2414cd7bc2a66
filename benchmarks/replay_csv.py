"""Times the reading and the replay of long CSV files, and prints a Markdown table.

    ./run exec python -m benchmarks.replay_csv
    ./run exec python -m benchmarks.replay_csv --rows 100000 --only joint

Each case runs in a process of its own. It exits 1 if one takes over a minute or 1 GB, or if a
verdict is not the one that its log was made to get.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.linalg import expm, solve_discrete_are

from rmpc_ros import load_problem
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of

CONFIG = Path(__file__).parents[1] / "config"
SECONDS, BYTES = 60, 10**9
READ = """import sys
from rmpc_ros import load_problem
from rmpc_ros.recordings.data import read_streams
problem = load_problem(sys.argv[2])
read_streams(sys.argv[1], problem.states, problem.inputs, problem.sample_time)"""


@dataclass(frozen=True)
class Case:
    name: str
    file: str
    jitter: float = 0.0  # of each row's time, in sample times
    error: float = 0.0  # of each state, which the file does not admit
    excel: bool = False  # UTF-16, semicolons, decimal commas and dates


CASES = [
    Case("joint", "integrations/joint.yaml"),
    Case("joint, as Excel saves it", "integrations/joint.yaml", excel=True),
    Case("joint, uneven", "integrations/joint.yaml", jitter=0.1),
    Case("joint, uneven and outside", "integrations/joint.yaml", jitter=0.1, error=0.1),
    Case("servo", "servo.yaml"),
    Case("arm", "integrations/arm.yaml"),
    Case("quadrotor", "quadrotor.yaml"),
    Case("quadrotor, uneven stamps", "quadrotor.yaml", jitter=0.1),
]


def simulate(problem: Problem, case: Case, rows: int) -> np.ndarray:
    """Return rows of time, state and input: a plant within the ranges, under noisy feedback."""
    features, rng, model = features_of(problem), np.random.default_rng(0), problem.model
    (n, m), A, B = model.B.shape, model.A, model.B
    P = solve_discrete_are(A, B, np.eye(n), 10 * np.eye(m))
    gain = np.linalg.solve(10 * np.eye(m) + B.T @ P @ B, B.T @ P @ A)
    offsets, choice = np.linspace(-1, 1, 11) * case.jitter / 2, rng.integers(0, 11, rows + 1)
    steps = transitions(problem, offsets)

    table = np.empty((rows, 1 + n + m))
    table[:, 0] = problem.sample_time * (np.arange(rows) + offsets[choice[:-1]])
    table[:, 1 + n :] = 0.1 * rng.uniform(-1, 1, (rows, m)) * (problem.input_max - features.input)
    x, before = np.zeros(n), np.zeros(m)
    for k, row in enumerate(table):
        row[1 : 1 + n] = x
        row[1 + n :] -= gain @ x
        x, before = (
            steps[choice[k], choice[k + 1]] @ np.concatenate((row[1:], before)),
            row[1 + n :],
        )
    table[:, 1 : 1 + n] += case.error * rng.normal(size=(rows, n))
    table[:, 1:] += np.r_[features.state, features.input]
    return table


def transitions(problem: Problem, offsets: np.ndarray) -> np.ndarray:
    """Return a map from (x, u, the u before) to x⁺ for each pair of offsets. No two are alike."""
    timing, rng, model = features_of(problem).timing, np.random.default_rng(1), problem.model
    n, m = model.B.shape
    steps = np.zeros((len(offsets), len(offsets), n, n + 2 * m))
    for i, j in np.ndindex(steps.shape[:2]):
        if timing is None:
            step = np.hstack((model.A, model.B))
            for block, p, q in model.block_slices():
                if block.kind == "scalar":
                    size = rng.uniform(-1, 1)
                    step = step + size * model.Bp[:, p] @ np.hstack((model.Cq, model.Dqu))[q]
            steps[i, j, :, : n + m] = step
            continue
        rate = np.pad(problem.truth.plant.nominal[:, : n + m], ((0, m), (0, 0)))
        rate[:, n:] *= rng.uniform(0.92, 1.08)
        rest = problem.sample_time * (1 + offsets[j] - offsets[i]) - timing.middle
        early, late = expm(rate * timing.middle)[:n], expm(rate * rest)[:n]
        steps[i, j] = np.hstack(
            (late[:, :n] @ early[:, :n], late[:, n:], late[:, :n] @ early[:, n:])
        )
    return steps


def write(path: Path, case: Case, rows: int) -> None:
    problem = load_problem(CONFIG / case.file)
    table, names = simulate(problem, case, rows), ["time", *problem.states, *problem.inputs]
    if not case.excel:
        np.savetxt(path, table, "%.12g", ",", header=",".join(names), comments="")
        return
    stamps = np.datetime64("2025-01-01") + np.rint(1e3 * table[:, 0]).astype("timedelta64[ms]")
    with path.open("w", encoding="utf-16", newline="\r\n") as file:
        print("sep=;", ";".join(names).title(), sep="\n", file=file)
        for stamp, row in zip(stamps, table[:, 1:]):
            print(stamp, *(f"{value:.12g}".replace(".", ",") for value in row), sep=";", file=file)


def measured(*words: object) -> tuple[int, float, float, int]:
    """Run Python, and return its exit status, its seconds in all and of CPU, and its peak bytes."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, words)], stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    seconds = time.perf_counter() - start
    return process.returncode, seconds, usage.ru_utime + usage.ru_stime, 1024 * usage.ru_maxrss


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--only", default="", help="the cases whose name ends so")
    parser.add_argument("--write", metavar="CSV", type=Path, help="only write the first one's log")
    arguments = parser.parse_args()
    cases = [case for case in CASES if case.name.endswith(arguments.only)]
    if arguments.write:
        write(arguments.write, cases[0], arguments.rows)
        return 0

    print("| Log | File | Reading | `rmpc replay --plot` |\n|---|---|---|---|")
    failed = False
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            data, problem = Path(folder, "run.csv"), CONFIG / case.file
            # A child's peak memory starts at its parent's, so this process must stay small.
            options = ("--rows", arguments.rows, "--only", case.name, "--write", data)
            measured("-m", "benchmarks.replay_csv", *options)
            plot = ("--plot", Path(folder, "run.png"))
            reading = measured("-c", READ, data, problem)
            replay = measured("-m", "rmpc_ros.cli", "replay", data, problem, *plot)
            cells = [case.name, f"{data.stat().st_size / 1e6:.0f} MB"]
        for (status, seconds, cpu, peak), due in ((reading, 0), (replay, int(case.error > 0))):
            cells.append(f"{seconds:.1f} s ({cpu:.1f} s of CPU), {peak / 1e6:.0f} MB")
            cells[-1] += f", exit {status}" * (status != due)
            failed |= status != due or seconds > SECONDS or peak > BYTES
        print(f"| {' | '.join(cells)} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
