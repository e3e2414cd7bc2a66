"""The lines of a report about what is learnt and measured."""

from __future__ import annotations

import math
from collections.abc import Iterator

from rmpc_ros.cli.support.report import count, show
from rmpc_ros.problem import Problem
from rmpc_ros.problem.definition import Adaptation
from rmpc_ros.simulation.run import Run, adapted_parameters


def show_adaptation(problem: Problem) -> None:
    """Say what the file lets the controller come to know, and what is then promised."""
    adaptation = problem.adaptation
    if adaptation is None:
        return
    if adaptation.constant:
        show("learns", f"{', '.join(adaptation.constant)}: constant, so plans narrow to what fits")
        show("", "a change that is not announced is outside the guarantee")
    for number, line in enumerate(_measured(problem, adaptation)):
        show("" if number else "measures", line)
    for each in adaptation.parameters:
        if math.isinf(each.rate):
            show("NO RATE", f"{each.name} may jump, so a certificate covers one step only")
            show("", f"state its greatest change in a second as model.measured.{each.name}.rate")


def _measured(problem: Problem, adaptation: Adaptation) -> Iterator[str]:
    for each in adaptation.parameters:
        rate = f"changing by at most {each.rate:g} a second"
        rate = "at any rate" if math.isinf(each.rate) else rate
        yield f"{each.name} {_within(each.accuracy)}, {rate}, in {count(each.bands, 'band')}"
    if adaptation.parameters:
        span = "" if problem.terminal == "invariant" else " over its horizon"
        yield f"a certified step keeps the limits{span} while each parameter stays in its band"
    for push in adaptation.disturbances:
        yield (
            f"{push.name} {_within(push.accuracy)}, fed forward; "
            f"beyond its preview it is at most {push.bound:g}"
        )


def _within(accuracy: float) -> str:
    return f"to within {accuracy:g}" if accuracy else "exactly"


def show_final_ranges(run: Run) -> None:
    """Give the ranges in force at the last step, beside the file's and the true values."""
    stated = run.problem.ranges
    for number, name in enumerate(adapted_parameters(run.problem)):
        low, high = run.steps[-1].ranges.get(name, stated[name])
        show(
            "" if number else "final ranges",
            f"{name} in [{low:.6g}, {high:.6g}] of [{stated[name][0]:g}, {stated[name][1]:g}]; "
            f"its true value is {run.true_parameters[name][-1]:.6g}",
        )
