"""From what a file states to a `Problem`: the steps of this package, in their order."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.definition import Folding, Limits, Problem, Scenario, UncertainParts
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.problem.enclosing.enclosure import Enclosure, enclose, input_sizes, sampled
from rmpc_ros.problem.enclosing.folding import (
    added_disturbances,
    same_parts,
    uncertain_parts,
    with_folded_disturbances,
)
from rmpc_ros.problem.enclosing.lifting import lift
from rmpc_ros.problem.errors import ProblemError, quote
from rmpc_ros.problem.features import tightened
from rmpc_ros.problem.model import AffineMatrix
from rmpc_ros.problem.names import with_whole_reference
from rmpc_ros.problem.reading.sections.statement import Statement
from rmpc_ros.problem.sizing import sizes_of
from rmpc_ros.problem.truth import Truth


def assemble(statement: Statement) -> Problem:
    """Return the problem whose model encloses the stated plant. Raises ProblemError."""
    problem = _timed_problem(statement)
    if problem.named_reference is None:
        return problem
    return with_whole_reference(problem, sizes_of(core_of(problem)))


def _timed_problem(statement: Statement) -> Problem:
    features = statement.features
    if features is None or not features.between_ticks:
        return _sampled_problem(statement)

    # The timing enters only the core problem, but one that cannot be enclosed is refused now.
    untimed = replace(statement, features=replace(features, timing=None))
    problem = replace(_sampled_problem(untimed), features=features)
    try:
        core_of(problem)
    except ProblemError as error:
        statement.plant.entry.mapping()[error.key.removeprefix("model.")].fail(error.cause)
    return problem


def _sampled_problem(statement: Statement) -> Problem:
    # 1. Sample the plant, if it is continuous.
    sample = sampled(statement.plant, statement.sample_time, statement.sway)

    # 2. Enclose it, with the inputs' limits as a first guess of how large the signals are.
    low, high = _input_limits(statement)
    at_rest = 0.0 if statement.features is None else statement.features.input
    enclosure, untrimmed = enclose(sample, input_sizes(low - at_rest, high - at_rest))
    model, limits, final_limits, _ = lift(
        *untrimmed, statement.limits, statement.cost, _term_names(statement)
    )
    before_folding = uncertain_parts(model, limits, final_limits)
    problem = _problem_of(statement, enclosure)

    # 3. Where the blocks' shapes are a matter of choice, choose again by the typical sizes.
    added = problem.model.blocks[len(statement.plant.model.blocks) :]
    if enclosure.remainder.Bw.size or any(b.rows > 1 or b.kind == "full" for b in added):
        u, x = _plant_sizes(problem)
        enclosure, _ = enclose(sample, u, x)
        problem = _problem_of(statement, enclosure, np.r_[x, u])

    # 4. Fold the negligible disturbances that the enclosure added into the others.
    return _folded(problem, before_folding)


def _input_limits(statement: Statement) -> tuple[Array, Array]:
    """Return the lower and the upper limit of each input at step 0."""
    sides = {limit.name: (limit.lower[0], limit.upper[0]) for limit in statement.limits}
    low, high = np.array([sides.get(name, (-np.inf, np.inf)) for name in statement.inputs]).T
    return low, high


def _term_names(statement: Statement) -> list[str]:
    """Return the order of the blocks: the parameters as they were listed, then products of them."""
    return list(dict.fromkeys([*statement.parameters, *sorted(statement.terms)]))


def _problem_of(statement: Statement, enclosure: Enclosure, sizes: Array | None = None) -> Problem:
    """Turn each uncertain term into a block of Δ, and put the problem together."""
    model, limits, final_limits, cost = lift(
        *enclosure, statement.limits, statement.cost, _term_names(statement), sizes
    )
    input_min, input_max = _input_limits(statement)
    features = statement.features
    soft = [] if features is None else [limits.names[each.row] for each in features.soft]
    problem = Problem(
        name=statement.name,
        sample_time=statement.sample_time,
        horizon=statement.horizon,
        states=statement.states,
        inputs=statement.inputs,
        model=model,
        limits=_without_bounds(limits, soft),
        final_limits=_without_bounds(final_limits, soft),
        input_min=input_min,
        input_max=input_max,
        cost=cost,
        terminal=statement.terminal,
        reference=statement.reference,
        table=statement.table,
        simulation=statement.simulation,
        source=statement.document.source,
        parameters=tuple(statement.parameters.values()),
        truth=_truth(statement),
        matrix_files=statement.matrix_files,
        features=features,
        outputs=statement.outputs,
        named_reference=statement.named_reference,
        adaptation=statement.adaptation,
    )
    if features is not None and features.error.any():
        _require_room_for_error(statement, problem, features.error)
    return problem


def _without_bounds(limits: Limits, names: list[str]) -> Limits:
    """Return `limits` with no hard bounds on the rows of these names."""
    soft = np.array([name in names for name in limits.names], dtype=bool)
    lower, upper = np.where(soft, -np.inf, limits.lower), np.where(soft, np.inf, limits.upper)
    return replace(limits, lower=lower, upper=upper)


def _require_room_for_error(statement: Statement, problem: Problem, error: Array) -> None:
    model = problem.model
    for limits, Cq in ((problem.limits, model.Cq), (problem.final_limits, model.Cq_final)):
        left = tightened(model, limits, Cq, error)
        for _, row in np.argwhere(left.lower >= left.upper):
            statement.document.mapping()["estimation_error"].fail(
                f"it leaves no room within the limit {quote(limits.names[row])}; "
                "expected an error below half of that limit's width"
            )


def _truth(statement: Statement) -> Truth | None:
    """Return the plant as it was stated, or None if the model is exactly that plant."""
    plant = statement.plant
    affine = statement.terms.keys() <= statement.parameters.keys() and not plant.Bw.slopes
    if affine and not plant.continuous and not (statement.dynamics or statement.adaptation):
        return None
    no_rows = [AffineMatrix(np.zeros((0, size))) for size in plant.model.B.shape]
    rows = [[limit.C, limit.Du] for limit in statement.limits if limit.staged]
    return Truth(
        stated=statement.equations.stated if statement.equations else plant.model,
        plant=plant.stacked(),
        limits=AffineMatrix.block([no_rows, *rows]),
        terms=statement.terms,
        hold=statement.sample_time if plant.continuous else None,
        dynamics=statement.dynamics,
        nonlinear=statement.equations.nonlinear if statement.equations else None,
    )


def _plant_sizes(problem: Problem) -> tuple[Array, Array]:
    """Size the inputs and states by the plant and its limits, which are all that a table knows."""
    core, (n, m) = core_of(problem), problem.model.B.shape
    origin, cost = np.zeros(len(core.states)), core.cost
    unweighted = replace(cost, Q=0 * cost.Q, R=0 * cost.R)
    sizes = sizes_of(replace(core, reference=origin, simulation=Scenario(origin), cost=unweighted))
    return sizes.u[:m], sizes.x[:n]


def _folded(problem: Problem, before: UncertainParts) -> Problem:
    """Fold the negligible disturbances, and record how to undo that if it changes anything."""
    plain = with_folded_disturbances(problem, added_disturbances(problem))
    after = uncertain_parts(plain.model, plain.limits, plain.final_limits)
    recorded = replace(plain, folding=Folding(before, after))
    if not same_parts(before, after):
        return recorded
    if added_disturbances(plain) and core_of(recorded).model.Bw.size < core_of(plain).model.Bw.size:
        return recorded
    return plain
