"""Our controller beside do-mpc's multi-stage controller and TinyMPC, on the off-centre runs."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from benchmarks import figures, page, peers
from benchmarks.loops import Law, off_centre_runs, ours
from benchmarks.nominal import nominal
from rmpc_ros import Problem, load_problem

BUDGET = 20.0  # seconds of computing for each run; a slower controller's run is cut short


def _controllers(problem: Problem) -> dict[str, Callable[[Problem], Law]]:
    found = {
        "this project": ours,
        "do-mpc, multi-stage": partial(peers.multi_stage, robust_horizon=1, corners_only=True),
    }
    if problem.name == "quadrotor":  # TinyMPC's own example
        found["TinyMPC"] = peers.tiny
    return found


def compare(files: Sequence[Path]) -> str:
    """Return a table with a row for each plant and controller, and say which do not apply."""
    rows, notes = [], []
    for file in files:
        print(f"{file.stem}...", file=sys.stderr, flush=True)
        problem = load_problem(file)
        yardsticks = off_centre_runs(problem, nominal)
        results = {"nominal MPC, OSQP": yardsticks}
        for label, build in _controllers(problem).items():
            try:
                with _without_output():
                    results[label] = off_centre_runs(problem, build, budget=BUDGET)
            except peers.NotApplicableError as error:
                notes.append(f"- Not run on `{file.stem}`: {label}. The reason: {error}.")
        for label, runs in results.items():
            cells = [
                page.ms(figures.step_time(runs)),
                figures.cost_ratio(runs, yardsticks),
                figures.solved_share(runs),
                figures.broken(runs),
                figures.step_count(runs),
            ]
            rows.append([f"`{file.stem}`" if runs is yardsticks else "", label, *cells])
    header = ["Plant", "Controller", "Median, ms", "J ratio", "Solved", "Broken", "Steps"]
    return "\n".join([page.table(header, rows), "", *notes]).strip()


@contextmanager
def _without_output() -> Iterator[None]:
    """Discard what compiled code prints, so that no peer is timed writing to a terminal."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
