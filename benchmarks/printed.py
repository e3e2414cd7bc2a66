"""Theorems 1, 2, 4 and 5 as the paper prints them, in cvxpy, solved by Clarabel.

This is the yardstick for speed and an oracle for the tests. It reads a `Problem` and shares no
other code with the package: no reduced gain, no compressed cost, no truncation, no screening.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Block, Problem


@dataclass
class Result:
    """γ², the first input, and what a linearisation about this solution needs."""

    cost_bound: float
    u0: Array
    gain: Array
    T3: list[Array]
    seconds: float  # Clarabel's own count, without cvxpy's
    variables: int


def _root(M: Array) -> Array:
    values, vectors = np.linalg.eigh(M)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def _diagonal(parts: list[cp.Expression]) -> cp.Expression:
    return cp.bmat(
        [
            [a if i == j else np.zeros((a.shape[0], b.shape[1])) for j, b in enumerate(parts)]
            for i, a in enumerate(parts)
        ]
    )


def _lower_blocks(count: int, rows: int, columns: int, lag: int) -> cp.Expression:
    return cp.bmat(
        [
            [
                cp.Variable((rows, columns)) if i - j >= lag else np.zeros((rows, columns))
                for j in range(count)
            ]
            for i in range(count)
        ]
    )


class Printed:
    """The stacked signals of equation (4), each as its parts (constant, on u, on p)."""

    def __init__(self, problem: Problem, x0: Array) -> None:
        model, cost, N = problem.model, problem.cost, problem.horizon
        (n, m), nw, npp = model.B.shape, model.Bw.shape[1], model.Bp.shape[1]
        self.N, self.n, self.m = N, n, m
        final = bool(model.Cq_final.any())
        self.blocks = [*model.blocks, *[Block("scalar", 1, 1)] * nw] * N + [*model.blocks] * final
        eye = np.eye(1 + N * m + N * (npp + nw) + npp * final)
        one, u = eye[0], eye[1 : 1 + N * m].reshape(N, m, -1)
        pw = eye[1 + N * m :][: N * (npp + nw)].reshape(N, npp + nw, -1)
        p, w = pw[:, :npp], pw[:, npp:]
        p_final = eye[len(eye) - npp :] if final else np.zeros((npp, len(eye)))
        reference = np.broadcast_to(problem.reference, (N + 1, n))

        x, q, z, slack = [np.outer(x0, one)], [], [], []

        def add_limits(limits, k: int, f: Array) -> None:  # type: ignore[no-untyped-def]
            for row, low, high in zip(f, limits.lower[k], limits.upper[k]):
                scale = (high - low) / 2 if np.isfinite(high - low) else 1.0
                slack.extend([(high * one - row) / scale] if high < np.inf else [])
                slack.extend([(row - low * one) / scale] if low > -np.inf else [])

        for k in range(N):
            e, lim, sig = x[k] - np.outer(reference[k], one), problem.limits, cost.signal
            q += [model.Cq @ x[k] + model.Dqu @ u[k], np.outer(model.bound[k], one)]
            z += [_root(cost.Q) @ e, _root(cost.R) @ u[k]]
            z += [sig.C @ e + sig.Du @ u[k] + sig.Dp @ p[k] + sig.Dw @ w[k]]
            add_limits(lim, k, lim.C @ x[k] + lim.Du @ u[k] + lim.Dp @ p[k] + lim.Dw @ w[k])
            x.append(model.A @ x[k] + model.B @ u[k] + model.Bp @ p[k] + model.Bw @ w[k])
        e, lim, sig = x[N] - np.outer(reference[N], one), problem.final_limits, cost.final_signal
        q += [model.Cq_final @ x[N]] * final
        z += [_root(cost.P) @ e, sig.C @ e + sig.Dp @ p_final]
        add_limits(lim, 0, lim.C @ x[N] + lim.Dp @ p_final)

        self.q, self.z = np.vstack(q), np.vstack(z)
        self.slack = np.array([row for row in slack if row[1:].any()])  # the rest are constants
        self.Bp = np.vstack(x[1:])[:, 1 + N * m :]

    def _multipliers(self) -> tuple[cp.Expression, ...]:
        S, R, G = [], [], []
        for block in self.blocks:
            r = block.rows
            if block.kind == "full" or r == 1:
                scale = cp.Variable()
                S.append(scale * np.eye(r))
                R.append(scale * np.eye(block.columns))
                G.append(cp.Constant(np.zeros((block.columns, r))))
            else:
                S.append(cp.Variable((r, r), symmetric=True))
                R.append(S[-1])
                upper = cp.vec_to_upper_tri(cp.Variable(r * (r - 1) // 2), strict=True)
                G.append(upper - upper.T)
        return _diagonal(S), _diagonal(R), _diagonal(G)

    def _parts(self, H11: cp.Expression, H12: Array, one: int, v: cp.Expression) -> tuple:
        """Return T₁, T₂ and T₃ of Lemma 1. H12 holds its parts on u and on p."""
        S, R, G = self._multipliers()
        h, Nu, Np = len(H12), self.N * self.m, S.shape[0]
        Dqu, Dqp = self.q[:, 1 : 1 + Nu], self.q[:, 1 + Nu :]
        H21 = (self.q[:, :1] + Dqu @ v) @ np.eye(h)[one : one + 1]
        Hu, Hp = H12[:, 1 : 1 + Nu], H12[:, 1 + Nu :]
        top, middle = H21.T + Hp @ G.T, R + Dqp @ G.T + G @ Dqp.T
        T1 = cp.bmat([[H11, top, Hp @ S], [top.T, middle, Dqp @ S], [S @ Hp.T, S @ Dqp.T, S]])
        T2 = np.vstack((Hu, Dqu, np.zeros((Np, Nu))))
        return T1, T2, cp.hstack([np.zeros((Np, h)), G.T, S])

    def solve(
        self, grouping: str = "single", gain: Array | None = None, around: Result | None = None
    ) -> Result | None:
        """Solve at the fixed `gain` (zero by default), or linearised about the result `around`."""
        N, n, m = self.N, self.n, self.m
        v, gamma = cp.Variable((N * m, 1)), cp.Variable((1, 1))

        def nominal(signal: Array) -> cp.Expression:
            return signal[:, :1] + signal[:, 1 : 1 + N * m] @ v

        scale = np.linalg.norm(self.z[:, 0]) + np.linalg.norm(self.z[:, 1:], 2)
        z, Nf = self.z / scale, len(self.slack)
        H11 = cp.bmat([[np.eye(len(z)), nominal(z)], [nominal(z).T, gamma]])
        parts = [self._parts(H11, np.vstack((z, 0 * z[0])), len(z), v)]
        if grouping == "single":
            mu, M = cp.Variable((1, 1)), cp.Variable((Nf, 1))
            side = nominal(self.slack) - M - np.ones((Nf, 1)) @ mu
            H11 = cp.bmat([[2 * mu, side.T], [side, 2 * cp.diag(M[:, 0])]])
            parts.append(self._parts(H11, np.vstack((0 * z[0], self.slack)), 0, v))
        else:
            parts += [self._parts(nominal(f[None]), f[None] / 2, 0, v) for f in self.slack]

        gain = np.zeros((N * m, N * n)) if gain is None else gain
        K_bar, X = _lower_blocks(N, m, n, 1), _lower_blocks(N, n, n, 0)
        lmis = []
        for i, (T1, T2, T3) in enumerate(parts):
            if around is None:
                coupling = T2 @ gain @ self.Bp @ T3
                lmis.append(T1 + coupling + coupling.T)
            else:
                Y = self.Bp @ around.T3[i] + (T2 @ around.gain).T
                coupling, corner = T2 @ K_bar @ Y, self.Bp @ T3 - (T2 @ K_bar).T - X @ Y
                lmis.append(cp.bmat([[T1 + coupling + coupling.T, corner.T], [corner, X + X.T]]))
        program = cp.Problem(cp.Minimize(gamma[0, 0]), [F >> 0 for F in lmis])
        program.solve(solver=cp.CLARABEL, accept_unknown=True, max_threads=1)
        if gamma.value is None:
            return None
        if around is not None:
            gain = K_bar.value @ np.linalg.inv(X.value)
        return Result(
            float(gamma.value[0, 0]) * scale**2,
            v.value[:m, 0],
            gain,
            [T3.value for _, _, T3 in parts],
            program.solver_stats.solve_time,
            sum(variable.size for variable in program.variables()),
        )
