"""Other controllers. The robust ones need a `Problem` whose stated blocks are all scalar."""

from __future__ import annotations

import itertools
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.loops import Law
from benchmarks.nominal import Commands, plain_core
from benchmarks.nominal import nominal as nominal
from rmpc_ros import Problem
from rmpc_ros.arrays import Array, Mask
from rmpc_ros.problem.analysis import root
from rmpc_ros.problem.enclosing.lifting import REMAINDER
from rmpc_ros.problem.features import features_of

LARGEST_TREE = 10_000  # variables; IPOPT takes seconds a step on more


class NotApplicableError(ValueError):
    """A peer cannot control this problem. The message says why, for a table."""


def _vertices(problem: Problem) -> list[tuple[Array, Array]]:
    model, found = problem.model, []
    for signs in itertools.product((-1, 1), repeat=len(model.blocks)):
        Bp = model.Bp * np.repeat(signs, [block.rows for block in model.blocks])
        found.append((model.A + Bp @ model.Cq, model.B + Bp @ model.Dqu))
    return found


def infinite_horizon(problem: Problem, per_vertex: bool) -> Law:
    """Kothare et al. (1996), or with a Lyapunov matrix `per_vertex`, Cuzzola et al. (2002).

    Both keep an ellipsoid about the reference within the limits, so they take each limit as
    symmetric about it. One that the start state then breaks is left out. Neither knows of a
    disturbance. When the LMIs have no solution, the last gain stays.
    """
    vertices, limits, r = _vertices(problem), problem.limits, problem.reference
    n, m = problem.model.B.shape
    room = np.minimum(limits.upper[0] - limits.C @ r, limits.C @ r - limits.lower[0])
    kept = np.abs(limits.C @ (problem.simulation.initial_state - r)) <= room
    # The LMIs are homogeneous, so they are solved for a state of unit length.
    direction, length, gamma = cp.Parameter((n, 1)), cp.Parameter(nonneg=True), cp.Variable()
    Y, G = cp.Variable((m, n)), cp.Variable((n, n), symmetric=not per_vertex)
    weight = np.linalg.norm(problem.cost.Q, 2) * 100
    z = cp.vstack([root(problem.cost.Q / weight) @ G, root(problem.cost.R / weight) @ Y])
    none, lmis = np.zeros((z.shape[0], n)), []
    for A, B in vertices:
        Q = cp.Variable((n, n), symmetric=True) if per_vertex else G
        corner, following = G + G.T - Q, A @ G + B @ Y
        lmis.append(cp.bmat([[np.ones((1, 1)), direction.T], [direction, Q]]))
        lmis.append(
            cp.bmat(
                [
                    [corner, following.T, z.T],
                    [following, Q, none.T],
                    [z, none, gamma * np.eye(len(none))],
                ]
            )
        )
        for C, Du, size in zip(limits.C[kept], limits.Du[kept], room[kept]):
            row = length / size * (Du[None] @ Y if Du.any() else C[None] @ following)
            lmis.append(cp.bmat([[np.ones((1, 1)), row], [row.T, corner]]))
    program, gain = cp.Problem(cp.Minimize(gamma), [F >> 0 for F in lmis]), np.zeros((m, n))

    def law(x: Array) -> tuple[Array, bool]:
        length.value = max(np.linalg.norm(x - r), 1e-12)
        direction.value = (x - r)[:, None] / length.value
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                program.solve(solver=cp.CLARABEL, max_threads=1)
            solved = program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        except cp.SolverError:
            solved = False
        if solved:
            gain[:] = Y.value @ np.linalg.pinv(G.value)
        return gain @ (x - r), solved

    law(problem.simulation.initial_state)  # cvxpy compiles the program here, outside the timing
    return law


def multi_stage(problem: Problem, robust_horizon: int = 2, corners_only: bool = False) -> Law:
    """do-mpc's scenario tree on IPOPT, which branches over the first `robust_horizon` steps.

    A branch has each δ and w at an end or the middle of its range. With `corners_only`, the
    branches are the mid-range plant and those with all at an end. The tree covers what the file
    states, and not the remainder of an enclosure.
    """
    core, point, commands = plain_core(problem), features_of(problem).state, Commands(problem)
    plant, cost, (n, m) = core.model, core.cost, core.model.B.shape
    blocks = [each for each in plant.block_slices() if each[0].name != REMAINDER]
    if any(block.kind == "full" for block, _, _ in blocks):
        raise NotApplicableError("a full block has no finite set of scenarios")
    disturbances = (problem.truth.stated if problem.truth else problem.model).Bw.shape[1]
    branches = _branches(core, len(blocks) + disturbances, robust_horizon, corners_only)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about optional features that are not installed
        import casadi
        import do_mpc
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")

    # The plant, with one parameter in [−1, 1] for each block and each disturbance.
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (n, 1)), model.set_variable("_u", "u", (m, 1))
    dials = [model.set_variable("_p", f"d{i}") for i in range(branches.shape[1])]
    p, w = casadi.SX.zeros(plant.Bp.shape[1]), casadi.SX.zeros(plant.Bw.shape[1])
    for delta, (_, rows, columns) in zip(dials, blocks):
        p[rows] = delta * (plant.Cq[columns] @ x + plant.Dqu[columns] @ u)
    for i, share in enumerate(dials[len(blocks) :]):
        w[i] = share * plant.bound[0, i]

    def signal(C: Array, Du: Array, Dp: Array, Dw: Array) -> casadi.SX:
        terms = (casadi.DM(M) @ v for M, v in ((C, x), (Du, u), (Dp, p), (Dw, w)) if M.size)
        return sum(terms, casadi.SX.zeros(len(C)))

    limits, z = core.limits, cost.signal
    reference = np.atleast_2d(core.reference)[0]
    model.set_rhs("x", signal(plant.A, plant.B, plant.Bp, plant.Bw))
    model.set_expression("limits", signal(limits.C, limits.Du, limits.Dp, limits.Dw))
    model.set_expression(
        "signal_cost", casadi.sumsqr(signal(z.C, z.Du, z.Dp, z.Dw) - z.C @ reference)
    )
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.n_robust = problem.horizon, robust_horizon
    mpc.settings.t_step, mpc.settings.use_terminal_bounds = problem.sample_time, True
    mpc.settings.supress_ipopt_output()
    e, u = model.x["x"] - reference, model.u["u"]
    P = cost.P + cost.final_signal.C.T @ cost.final_signal.C
    stage_cost = e.T @ cost.Q @ e + u.T @ cost.R @ u + model.aux["signal_cost"]
    mpc.set_objective(mterm=e.T @ P @ e, lterm=stage_cost)
    mpc.set_rterm(u=0.0)  # a rate cost is in the core problem's signal
    _set_limits(mpc, core)
    scenarios = mpc.get_p_template(len(branches))
    scenarios.master = casadi.DM(branches.ravel())
    mpc.set_p_fun(lambda _: scenarios)
    mpc.setup()
    mpc.x0 = core.simulation.initial_state
    mpc.set_initial_guess()

    def law(state: Array) -> tuple[Array, bool]:
        planned = mpc.make_step(np.r_[state - point, commands.past][:, None])[:, 0]
        return commands.send(planned), bool(mpc.solver_stats["success"])

    return law


def _branches(core: Problem, unknowns: int, robust_horizon: int, corners_only: bool) -> Array:
    """Return a row of values in [−1, 1] for each branch, the mid-range plant first."""
    scenarios = (2**unknowns + 1 if corners_only else 3**unknowns) ** robust_horizon
    if scenarios * core.horizon * sum(core.model.B.shape) > LARGEST_TREE:
        raise NotApplicableError(f"{unknowns} unknowns make a tree of {scenarios:,} scenarios")
    if corners_only and unknowns:
        return np.array([(0,) * unknowns, *itertools.product((-1, 1), repeat=unknowns)], float)
    return np.array(list(itertools.product((0, -1, 1), repeat=unknowns)), float)


def _set_limits(mpc: Any, core: Problem) -> None:
    """Give do-mpc a limit on one variable as a bound, and any other as a constraint."""
    limits, n = core.limits, len(core.states)
    lower, upper, is_box = _box(core)
    for side, bounds in (("lower", lower), ("upper", upper)):
        mpc.bounds[side, "_x", "x"], mpc.bounds[side, "_u", "u"] = bounds[:n], bounds[n:]
    for row in np.flatnonzero(~is_box).tolist():
        for sign, bound in ((1, limits.upper[0, row]), (-1, limits.lower[0, row])):
            if np.isfinite(bound):
                value = sign * mpc.model.aux["limits"][row]
                mpc.set_nl_cons(f"limit_{row}_{sign}", value, ub=sign * bound)


def _box(core: Problem) -> tuple[Array, Array, Mask]:
    """Return the lower and upper bounds on (x, u), and which limit rows they stand for."""
    limits, size = core.limits, sum(core.model.B.shape)
    rows = np.hstack((limits.C, limits.Du, limits.Dp, limits.Dw))
    is_box = (np.count_nonzero(rows, axis=1) == 1) & (rows[:, :size] == 1).any(axis=1)
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    np.maximum.at(lower, rows[is_box].argmax(axis=1), limits.lower[0, is_box])
    np.minimum.at(upper, rows[is_box].argmax(axis=1), limits.upper[0, is_box])
    return lower, upper, is_box


def tiny(problem: Problem) -> Law:
    """TinyMPC, a nominal MPC on ADMM, with its default penalty, tolerances and iteration limit.

    Its terminal cost is always the LQR's. It prints a line for every solve.
    """
    model, cost, n = problem.model, problem.cost, len(problem.states)
    lower, upper, is_box = _box(problem)
    if problem.features is not None or cost.signal.C.size or not is_box.all():
        raise NotApplicableError("it is set up here for box limits, Q and R only")
    if any((np.diag(W.diagonal()) != W).any() for W in (cost.Q, cost.R)):
        raise NotApplicableError("it needs diagonal weights")
    try:
        import tinympc
    except ImportError:
        raise NotApplicableError("not installed; see requirements/benchmarks.txt") from None

    solver = tinympc.TinyMPC()
    solver.setup(model.A, model.B, cost.Q, cost.R, problem.horizon + 1)
    solver.set_bound_constraints(lower[:n], upper[:n], lower[n:], upper[n:])
    solver.set_x_ref(np.atleast_2d(problem.reference)[0].copy())

    def law(x: Array) -> tuple[Array, bool]:
        solver.set_x0(x)
        u = solver.solve()["controls"].copy()
        return u, bool(solver._solver.solution.solved)  # the public interface has no status

    return law
