"""Other controllers, on a `Problem` whose uncertainty has scalar blocks only."""

from __future__ import annotations

import itertools
import warnings

import cvxpy as cp
import numpy as np

from benchmarks.loops import Law
from benchmarks.nominal import nominal as nominal
from rmpc_ros import Problem
from rmpc_ros.arrays import Array
from rmpc_ros.lmi.cost import root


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


def multi_stage(problem: Problem, robust_horizon: int = 2) -> Law:
    """do-mpc's scenario tree on IPOPT: each δ and w at its ends and middle, for the first steps."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about optional features that are not installed
        import casadi
        import do_mpc
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")

    plant, cost, limits = problem.model, problem.cost, problem.limits
    n, m = plant.B.shape
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (n, 1)), model.set_variable("_u", "u", (m, 1))
    directions = [
        plant.Bp[:, p] @ (plant.Cq[q] @ x + plant.Dqu[q] @ u) for _, p, q in plant.block_slices()
    ] + [casadi.DM(column) for column in (plant.Bw * plant.bound[0]).T]
    pushes = [model.set_variable("_p", f"d{i}") * d for i, d in enumerate(directions)]
    model.set_rhs("x", plant.A @ x + plant.B @ u + sum(pushes))
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.n_robust = problem.horizon, robust_horizon
    mpc.settings.t_step, mpc.settings.use_terminal_bounds = problem.sample_time, True
    mpc.settings.supress_ipopt_output()
    e, u = model.x["x"] - problem.reference, model.u["u"]
    mpc.set_objective(mterm=e.T @ cost.P @ e, lterm=e.T @ cost.Q @ e + u.T @ cost.R @ u)
    mpc.set_rterm(u=0.0)
    for side, bounds in (("lower", limits.lower[0]), ("upper", limits.upper[0])):
        mpc.bounds[side, "_x", "x"], mpc.bounds[side, "_u", "u"] = bounds[:n], bounds[n:]
    mpc.set_uncertainty_values(**{f"d{i}": np.array([0, -1, 1]) for i in range(len(pushes))})
    mpc.setup()
    mpc.x0 = problem.simulation.initial_state
    mpc.set_initial_guess()

    def law(state: Array) -> tuple[Array, bool]:
        return mpc.make_step(state[:, None])[:, 0], bool(mpc.solver_stats["success"])

    return law
