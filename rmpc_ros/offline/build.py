"""Algorithm 1 over a region: which cells to examine, under a budget, on all cores."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rmpc_ros import sdp
from rmpc_ros.batch import Batch
from rmpc_ros.lmi.size import require_solvable
from rmpc_ros.offline.cells import Box, CellSolver, Examined
from rmpc_ros.offline.region import region_of
from rmpc_ros.offline.table import Table, fingerprint, terminal_set_for
from rmpc_ros.offline.table_content import Cell
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem import Problem, ProblemError
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.problem.sizing import sizes_of
from rmpc_ros.terminal.cost import terminal_cost_for

DEFAULT_BUDGET = 400
_WAVE = 16  # cells cut at once; fixed, so that the table does not depend on the number of cores
_DEEPEST = 8  # halvings of one axis


def _examiner(*inputs: Any) -> Callable[[Box], Examined]:
    with sdp.one_thread():
        solver = CellSolver(*inputs)

    def examine(box: Box) -> Examined:
        with sdp.one_thread():
            return solver(box)

    return examine


def _promise(examined: Examined, region: Box) -> float:
    """Rate an uncertified cell by the volume that cutting it is soon likely to certify."""
    cell = examined.cell
    share = (cell.upper - cell.lower) / (region.upper - region.lower)
    if cell.certified or share[examined.blame.argmax()] <= 0.5**_DEEPEST:
        return -np.inf
    # β grows about linearly with a cell's size, which tells how far it must shrink.
    shrink = max(1 - examined.centre_beta, 0.02) / max(cell.beta - examined.centre_beta, 0.02)
    excess = 4 * max(examined.centre_beta - 1, 0) / max(cell.beta - examined.centre_beta, 0.02)
    return float(np.log(share).sum() + len(share) * (np.log(min(shrink, 1)) - excess))


def _halves(examined: Examined) -> list[Box]:
    cell, axis = examined.cell, examined.blame.argmax()
    lower, upper = cell.lower.copy(), cell.upper.copy()
    lower[axis] = upper[axis] = (cell.lower[axis] + cell.upper[axis]) / 2
    return [Box(cell.lower, upper, cell.gain), Box(lower, cell.upper, cell.gain)]


def build_table(
    problem: Problem,
    *,
    budget: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Table:
    """Build a look-up table by the paper's Algorithm 1.

    It takes the cells that the problem states, or else halves the most promising cells of its
    region again and again. The result does not depend on where the work runs.

    Args:
        problem: Its `table` section gives the region. Without one, the state limits do.
        budget: The most cells to examine, by default 400.
        jobs: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask cluster, to use in place of local processes.
        checkpoint: A file that keeps the finished work, so that a later call resumes from it.
        progress: Whether to show a progress bar.

    Returns:
        The table. `Table.certified_share` says how much of the region it certifies.

    Raises:
        ProblemError: The problem is too large, or has no bounded region or no ellipsoid.
        ValueError: Some other argument is not valid.

    Example:
        >>> from rmpc_ros import build_table, problem_from_dict
        >>> tank = problem_from_dict({
        ...     "sample_time": 1, "horizon": 3, "states": ["level"], "inputs": ["flow"],
        ...     "parameters": {"leak": [0.1, 0.3]},
        ...     "model": {"A": "1 - leak", "B": 1},
        ...     "constraints": {"state": {"min": -2, "max": 2}, "input": {"min": -1, "max": 1}},
        ...     "cost": {"Q": 1, "R": 0.1},
        ... })
        >>> build_table(tank, budget=5, jobs=1).certified_share
        1.0
    """
    if budget is not None and not (isinstance(budget, int) and budget >= 1):
        raise ValueError(f"budget must be a whole number of at least 1, not {budget!r}")
    require_solvable(core_of(problem), "single")
    spec, problem = region_of(problem), core_of(problem)
    given = math.prod(len(edges) - 1 for edges in spec.edges)
    if budget is not None and given > budget:
        cause = f"its {given} cells are more than the budget of {budget}"
        raise ProblemError(cause, problem.source, key="table.edges")
    budget = (budget or max(DEFAULT_BUDGET, given)) if spec.subdivide else given
    spans = itertools.product(*(itertools.pairwise(edges) for edges in spec.edges))
    boxes = [Box(*np.array(span, dtype=np.float64).T) for span in spans]
    region = Box(boxes[0].lower, boxes[-1].upper)

    corners = np.linalg.solve(spec.axes, np.column_stack((region.lower, region.upper))).T
    problem = replace(problem, sizes=sizes_of(problem, corners.astype(np.float64)))
    sdp.warm_up()  # once, and not in every worker at the same time
    terminal = terminal_set_for(problem, None)
    cost = terminal_cost_for(problem, Stage(problem), terminal, problem.cost) if terminal else None
    leaves: list[Examined] = []
    with Batch(
        _examiner,
        (replace(problem, source="", matrix_files=()), spec.axes, terminal, cost),
        classes=(Examined, Cell),
        total=budget,
        unit="cell",
        jobs=jobs,
        scheduler=scheduler,
        checkpoint=checkpoint,
        progress=progress,
    ) as batch:
        while boxes:
            leaves += batch.map(boxes)
            budget -= len(boxes)
            leaves.sort(key=lambda leaf: _promise(leaf, region))
            boxes, most = [], min(budget // 2, _WAVE, 1 + len(leaves) // 3)
            while leaves and len(boxes) < 2 * most and _promise(leaves[-1], region) > -np.inf:
                boxes += _halves(leaves.pop())
    cells = tuple(sorted((leaf.cell for leaf in leaves), key=lambda cell: tuple(cell.lower)))
    P = cost.P if cost else None
    return Table(fingerprint(problem), spec.axes, spec.names, cells, terminal, P, "", problem.sizes)
