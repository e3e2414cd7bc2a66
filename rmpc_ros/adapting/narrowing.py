"""A problem on narrower ranges: what its file would give, had it stated those."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from rmpc_ros.checkpoint import digest
from rmpc_ros.prediction.plan import Narrowing
from rmpc_ros.problem import Problem, ProblemError
from rmpc_ros.problem.enclosing.assembly import assemble
from rmpc_ros.problem.enclosing.lifting import refitted
from rmpc_ros.problem.features import features_of
from rmpc_ros.problem.reading.sections.statement import read_statement


def narrowed(problem: Problem, narrowing: Narrowing) -> Problem:
    """Return a problem that learns or measures, on these ranges. Raises ProblemError.

    Its cost, reference, start and timing are those of `problem`, which a caller may have changed.
    """
    assert problem.adaptation is not None
    document = problem.adaptation.document
    sections = {key: entry for key, entry in document.value.items() if key != "table"}
    for name, *ends in narrowing:
        stated = sections["parameters"]
        entry = replace(stated.value[name], tight_commas=0)
        entry = replace(entry, value=[replace(entry, value=float(end)) for end in ends])
        sections["parameters"] = replace(stated, value=stated.value | {name: entry})
    made = assemble(read_statement(replace(document, value=sections), problem.name, Path()))

    features = problem.features or made.features
    if features is not None:  # under `model.dynamics`, the equilibrium follows the parameters
        features = replace(features, state=features_of(made).state, input=features_of(made).input)
    assert made.adaptation is not None
    return replace(
        made,
        cost=refitted(problem.cost, made.model),
        terminal=problem.terminal,
        reference=problem.reference,
        named_reference=problem.named_reference,
        completion=problem.completion,
        simulation=problem.simulation,
        features=features,
        adaptation=replace(made.adaptation, parameters=()),  # it is cut into no further bands
    )


def require_as_stated(problem: Problem) -> None:
    """Raise ProblemError if `narrowed` would undo a change to the problem's plant or limits."""

    def promised(each: Problem) -> str:
        limits = each.limits, each.final_limits, each.input_min, each.input_max
        return digest((each.sample_time, each.horizon, each.parameters, each.model, limits))

    if promised(narrowed(problem, ())) != promised(problem):
        raise ProblemError(
            "its plant, horizon or limits were replaced after it was read, so narrower ranges "
            "cannot be worked out; expected such a change in the file or the mapping",
            problem.source,
            key="model",
        )
