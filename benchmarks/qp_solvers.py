"""DAQP, PIQP and ProxQP on the QPs that the tube form solves in the off-centre runs.

Each QP is to minimise ‖x‖² subject to A x ≤ b. Its rows are new, so set-up is part of the time.
The three start cold. The project's own call, with the warm start that it had, stands beside them.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.optimize import linprog

from benchmarks import page
from benchmarks.loops import Law, off_centre_runs, ours
from rmpc_ros import Problem, load_problem, qp
from rmpc_ros.arrays import Array

VIOLATION = 1e-8  # the most by which an answer may exceed a row
TOLERANCE = 1e-9  # that each solver is asked for
MOST = 200  # QPs that are timed for one plant, evenly spread over its runs


@dataclass(frozen=True, eq=False)
class Program:
    """The arguments of one call of `qp.least_norm`."""

    A: Array
    b: Array
    start: Array | None

    def is_met_by(self, x: Array | None) -> bool:
        return x is not None and bool((self.A @ x - self.b <= VIOLATION).all())

    def has_a_point(self) -> bool:
        """Ask HiGHS, which is none of the solvers compared."""
        cost, options = np.zeros(self.A.shape[1]), {"primal_feasibility_tolerance": TOLERANCE}
        return bool(linprog(cost, self.A, self.b, bounds=(None, None), options=options).success)


def record(problem: Problem) -> list[Program]:
    """Return the QPs of every step, without those of the set-up."""
    programs, least_norm = [], qp.least_norm

    def recording(A: Array, b: Array, start: Array | None = None) -> qp.Solution:
        programs.append(Program(A.copy(), b.copy(), None if start is None else start.copy()))
        return least_norm(A, b, start)

    def build(problem: Problem) -> Law:
        law = ours(problem, grouping="tube")

        def recorded_law(x: Array) -> tuple[Array, bool]:
            with mock.patch.object(qp, "least_norm", recording):
                return law(x)

        return recorded_law

    off_centre_runs(problem, build)
    return programs


def _as_called(program: Program) -> Array | None:
    return qp.least_norm(program.A, program.b, program.start).x


def _daqp(program: Program) -> Array | None:
    import daqp

    n = program.A.shape[1]
    x, _, flag, _ = daqp.solve(np.eye(n), np.zeros(n), program.A, program.b, primal_tol=TOLERANCE)
    return x if flag > 0 else None


def _piqp(program: Program) -> Array | None:
    import piqp

    n, solver = program.A.shape[1], piqp.DenseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel = TOLERANCE, 0.0
    solver.setup(np.eye(n, order="F"), np.zeros(n), G=np.asfortranarray(program.A), h_u=program.b)
    return solver.result.x.copy() if solver.solve() == piqp.PIQP_SOLVED else None


def _proxqp(program: Program) -> Array | None:
    from proxsuite import proxqp

    rows, n = program.A.shape
    solver = proxqp.dense.QP(n, 0, rows, False, proxqp.dense.HessianType.Diagonal)
    solver.settings.eps_abs, solver.settings.eps_rel = TOLERANCE, 0.0
    # With the default limits, a QP that it cannot solve takes minutes.
    solver.settings.max_iter, solver.settings.max_iter_in = 200, 100
    solver.init(np.eye(n), np.zeros(n), None, None, program.A, np.full(rows, -np.inf), program.b)
    solver.solve()
    solved = solver.results.info.status == proxqp.QPSolverOutput.PROXQP_SOLVED
    return solver.results.x.copy() if solved else None


Solver = Callable[[Program], Array | None]
SOLVERS: dict[str, Solver] = {
    "As called": _as_called,
    "DAQP": _daqp,
    "PIQP": _piqp,
    "ProxQP": _proxqp,
}


def _try(solver: Solver, programs: Sequence[Program]) -> tuple[float, list[bool]]:
    """Return the median seconds, and whether each program was answered."""
    solver(programs[0])  # the import is not timed
    seconds, answered = [], []
    for program in programs:
        started = time.perf_counter()
        x = solver(program)
        seconds.append(time.perf_counter() - started)
        answered.append(program.is_met_by(x))
    return float(np.median(seconds)), answered


def _cells(programs: Sequence[Program]) -> list[object]:
    """Return the typical size, the count of feasible programs, and each solver's result."""
    results = [_try(solver, programs) for solver in SOLVERS.values()]
    by_any = np.any([answered for _, answered in results], axis=0)
    feasible = sum(known or program.has_a_point() for known, program in zip(by_any, programs))
    rows, variables = np.median([program.A.shape for program in programs], axis=0)
    outcomes = (f"{page.ms(median)} ({sum(answered)})" for median, answered in results)
    return [f"{rows:.0f} × {variables:.0f}", feasible, *outcomes]


def compare(files: Sequence[Path]) -> str:
    """Return a table with a row for each plant."""
    header = ["Plant", "QPs", "Timed", "Median rows × variables", "Feasible"]
    header += [f"{name}: ms (answered)" for name in SOLVERS]
    rows = []
    for file in files:
        print(f"{file.stem}...", file=sys.stderr, flush=True)
        programs = record(load_problem(file))
        # Where x = 0 meets every row, the project calls no solver.
        timed = [program for program in programs if (program.b < 0).any()]
        if len(timed) > MOST:
            timed = [timed[i] for i in np.linspace(0, len(timed) - 1, MOST, dtype=int)]
        row = [f"`{file.stem}`", len(programs), len(timed), *(_cells(timed) if timed else [])]
        rows.append(row + [""] * (len(header) - len(row)))
    return page.table(header, rows)
