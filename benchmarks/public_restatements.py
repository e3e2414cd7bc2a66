"""The public plants in their authors' own terms, against the files that were worked out by hand.

Both controllers run the same true plant, which is the first file's, and J is that file's cost.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

from benchmarks import page
from benchmarks.loops import STEPS, Ours, Trace, off_centre, run
from rmpc_ros import Problem, load_problem, problem_from_dict

FOLDER = Path(__file__).parent / "public_restated"
# A number that a first file rounded, and its formula. The controller's choices can hinge on less.
ROUNDED = {"7.0071429": "9.81/1.4"}
FAR = 1.75  # times the file's start: from there, the limits tell a ball from the box inside it


class Comparison(NamedTuple):
    steps: int
    certified: int  # of the restated file's controller, as are the `violations`
    violations: int
    input_difference: float  # the largest, as a share of that input's largest size
    first_cost: float
    restated_cost: float


def compared(first: Problem, restated: Problem, steps: int = STEPS, runs: int = 2) -> Comparison:
    """Run both controllers on the off-centre plants of `first`, under a vertex disturbance."""

    def loops(problem: Problem) -> tuple[list[Trace], int]:
        law, traces = Ours(problem), []
        for seed, true in enumerate(off_centre(first)[:runs]):
            law.controller.reset()
            traces.append(run(first, law, steps, parameters=true, disturbance="vertex", seed=seed))
        return traces, law.certified

    (before, _), (after, certified) = loops(first), loops(restated)
    old, new = (np.vstack([trace.inputs for trace in traces]) for traces in (before, after))
    return Comparison(
        steps=len(new),
        certified=certified,
        violations=sum(trace.violations for trace in after),
        input_difference=float((np.abs(new - old).max(axis=0) / np.abs(old).max(axis=0)).max()),
        first_cost=sum(trace.cost for trace in before),
        restated_cost=sum(trace.cost for trace in after),
    )


def cases(file: Path) -> dict[str, tuple[Problem, Problem]]:
    """Return the pairs to compare, by a note on each. The first pair is the same problem."""
    first, restated = load_problem(file), load_problem(FOLDER / file.name)
    text = file.read_text("utf-8")
    for number in filter(text.__contains__, ROUNDED):
        unrounded = problem_from_dict(yaml.safe_load(text.replace(number, ROUNDED[number])))
        return {f", with {number} unrounded": (unrounded, restated), "": (first, restated)}
    if not restated.model.ball:
        return {"": (first, restated)}

    def far(problem: Problem) -> Problem:
        start = FAR * problem.simulation.initial_state
        return replace(problem, simulation=replace(problem.simulation, initial_state=start))

    def disturbed_as(problem: Problem, other: Problem) -> Problem:
        model = replace(problem.model, bound=other.model.bound, ball=other.model.ball)
        return replace(problem, model=model, truth=None, folding=None)

    return {
        ", both with the box": (first, disturbed_as(restated, first)),
        ", both with the ball": (disturbed_as(first, restated), restated),
        ", the ball against the box": (first, restated),
        f", the same from {FAR} times as far": (far(first), far(restated)),
    }


def compare(files: Sequence[Path]) -> str:
    """Return a table with a row for each of the `files` that has been restated."""
    rows = []
    for file in (file for file in files if (FOLDER / file.name).is_file()):
        for note, pair in cases(file).items():
            found = compared(*pair)
            rows.append(
                [
                    f"`{file.stem}`{note}",
                    f"{found.certified} of {found.steps}",
                    found.violations,
                    f"{found.input_difference:.1e}",
                    f"{found.first_cost:.6g}",
                    f"{found.restated_cost / found.first_cost - 1:+.1e}",
                ]
            )
    header = ["Plant", "Certified", "Broken", "Largest input difference", "J", "Change in J"]
    return page.table(header, rows)
