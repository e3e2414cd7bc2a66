"""Equation (4): every signal over the horizon as a matrix on the columns (1, x₀, d, p).

The decision d is (v, θ, α, t): the scaled inputs, the terminal set's centre and radius, and
t = β − 1, by which every limit is relaxed. Feedback makes the inputs v + K V p.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.lmi.stage import Stage
from rmpc_ros.lmi.terminal import HANDOVER_MARGIN, TerminalSet
from rmpc_ros.problem.model import Block, Limits, Problem


@dataclass(frozen=True)
class Row:
    """One side of one limit at one step. Its slack times `scale` is in the user's units."""

    name: str
    step: int
    scale: float


class Stacked:
    """The stacked prediction of one problem."""

    def __init__(self, problem: Problem, terminal: TerminalSet | None = None) -> None:
        self.problem, self.terminal = problem, terminal
        self.stage = stage = Stage(problem)
        (n, m), N = stage.B.shape, problem.horizon
        centres = 0 if terminal is None else terminal.Ex.shape[1]

        # Places in d, and in the columns.
        self.v, self.theta = slice(0, N * m), slice(N * m, N * m + centres)
        self.alpha, self.t = self.theta.stop, self.theta.stop + 1
        self.decisions = self.t + 1
        self.x0_columns = slice(1, 1 + n)
        self.d_columns = slice(1 + n, 1 + n + self.decisions)
        self.v_columns = slice(1 + n, 1 + n + N * m)
        self.p_columns = slice(self.d_columns.stop, None)

        kept_p, kept_q = self._keep_blocks()
        identity = np.eye(self.d_columns.stop + int(kept_p.sum()))
        self.one, self.d = identity[0], identity[self.d_columns]
        self.u = self.d[self.v].reshape(N, m, -1) * stage.scales.u[:, None]
        self.p = np.zeros((*kept_p.shape, len(identity)))
        self.p[kept_p] = identity[self.p_columns]
        x = [identity[self.x0_columns]]
        for k in range(N):
            x.append(stage.A @ x[k] + stage.B @ self.u[k] + stage.Bp @ self.p[k])
        self.x = np.array(x)
        q = stage.Cq @ self.x[:N] + stage.Dqu @ self.u + stage.offset[..., None] * self.one
        self.q = np.concatenate((q, [stage.Cq_final @ self.x[N]]))[kept_q]

        # K maps the innovations of steps 0 … N−2 to the inputs of later steps.
        self.rank = rank = len(stage.V)
        self.V = (stage.V @ self.p[: N - 1]).reshape(-1, len(identity))[:, self.p_columns]
        self.input_step = np.repeat(np.arange(N), m)
        self.innovation_step = np.repeat(np.arange(N - 1), rank)
        self.causal: Mask = self.input_step[:, None] > self.innovation_step

        self.rows: list[Row] = []
        slack = [self._slack(problem.limits, k, k, self.u[k]) for k in range(N)]
        slack.append(self._slack(problem.final_limits, 0, N, np.zeros_like(self.u[0])))
        self.limit_rows = len(self.rows)
        if terminal is not None:
            self.rows += [Row(f"{name} in the terminal set", N, 1.0) for name in terminal.names]
            reach = np.outer(terminal.reach * (1 + HANDOVER_MARGIN), self.d[self.alpha])
            slack.append(self.on_centre(terminal.rows) - reach)
        self.slack = np.concatenate(slack)
        self._trace_dependence()
        self.slack[: self.limit_rows] += self.d[self.t]
        # A plausible feedback that owes nothing to the cost, by which to judge sizes.
        everything = np.vstack((*(self.x / stage.scales.x[:, None]), self.d[self.v]))
        self.typical_KV = self.least_squares_gain(everything) @ self.V

    def on_centre(self, matrix: Array) -> Array:
        """Return the signal matrix · (1, θ)."""
        return matrix @ np.vstack((self.one, self.d[self.theta]))

    def _keep_blocks(self) -> tuple[Mask, Mask]:
        """List the blocks whose q is not identically zero, and mark their entries of p and q."""
        stage, N = self.stage, self.problem.horizon
        live = np.vstack(
            (stage.Cq.any(1) | stage.Dqu.any(1) | (stage.offset != 0), stage.Cq_final.any(1))
        )
        rows = np.array([block.rows for block in stage.blocks], dtype=np.int64)
        columns = np.array([block.columns for block in stage.blocks], dtype=np.int64)
        kept = np.zeros((N + 1, len(rows)), dtype=bool)
        for j, end in enumerate(columns.cumsum()):
            kept[:, j] = live[:, end - columns[j] : end].any(axis=1)
        which = np.nonzero(kept)[1]
        self.blocks: list[Block] = [stage.blocks[j] for j in which]
        self.block_of_p: Indices = np.repeat(np.arange(len(which)), rows[which])
        self.block_of_q: Indices = np.repeat(np.arange(len(which)), columns[which])
        return np.repeat(kept, rows, axis=1), np.repeat(kept, columns, axis=1)

    def _slack(self, limits: Limits, index: int, k: int, u: Array) -> Array:
        """Record the rows of step k, and return their scaled slacks f̄ − f."""
        f = limits.C @ self.x[k] + limits.Du @ u + self.stage.fold(limits.Dp, limits.Dw) @ self.p[k]
        scale = self.stage.scales.of_rows(limits)[index]
        slack = [np.zeros((0, len(self.one)))]
        # A plan that must outlive its solver meets, at step k, the limits of every earlier step.
        steps = slice(index if self.terminal is None else 0, index + 1)
        upper, lower = limits.upper[steps].min(axis=0), limits.lower[steps].max(axis=0)
        for i, name in enumerate(limits.names):
            for side, sign, bound in (("max", 1, upper), ("min", -1, lower)):
                if np.isfinite(bound[i]):
                    self.rows.append(Row(f"{name}.{side}", k, float(scale[i])))
                    slack.append(sign * (bound[i] * self.one - f[i : i + 1]) / scale[i])
        return np.concatenate(slack)

    def _direct_blocks(self, signal: Array) -> Mask:
        """Return (rows, blocks): which blocks enter each row, at once or through some gain."""
        through_gain = (signal[:, self.v_columns] != 0) @ self.causal @ (self.V != 0)
        entries = (signal[:, self.p_columns] != 0) | through_gain
        return entries @ (self.block_of_p[:, None] == np.arange(len(self.blocks)))

    def _trace_dependence(self) -> None:
        """Find the blocks behind each block, and the rows that no decision can affect."""
        count = len(self.blocks)
        member = self.block_of_q == np.arange(count)[:, None]
        direct = member @ self._direct_blocks(self.q)
        self._behind = np.eye(count, dtype=bool)
        for j in range(count):  # a block depends on earlier ones only
            self._behind[j] |= self._behind[direct[j]].any(axis=0)
        known = ~direct.any(axis=1) & ~(member @ self.q[:, self.d_columns].any(axis=1))
        blocks = self._direct_blocks(self.slack)
        # Such a row's worst case follows exactly from x₀, so it is checked and never solved for.
        self.uncontrolled: Mask = ~self.slack[:, self.d_columns].any(axis=1) & ~(blocks @ ~known)
        self.certain: Mask = np.asarray(~blocks.any(axis=1))

    def blocks_behind(self, signal: Array) -> Mask:
        """Mark the blocks on which `signal` can depend. By causality, none comes after it."""
        return self._direct_blocks(signal).any(axis=0) @ self._behind

    def least_squares_gain(self, signal: Array) -> Array:
        """Return the causal gain that minimises the effect of each innovation on `signal`."""
        gain = np.zeros(self.causal.shape)
        if gain.size:
            effect = signal[:, self.p_columns] @ np.linalg.pinv(self.V)
            for step in range(self.problem.horizon - 1):
                later, now = self.input_step > step, self.innovation_step == step
                inputs = signal[:, self.v_columns][:, later]
                gain[np.ix_(later, now)] = -np.linalg.lstsq(inputs, effect[:, now], rcond=1e-6)[0]
        return gain

    def shifted(self, d: Array, gain: Array) -> tuple[Array, Array]:
        """Return a plan's decision and gain as seen one step later. The last step is repeated."""
        m, d, gain = len(self.stage.scales.u), d.copy(), gain.copy()
        d[: self.v.stop - m] = d[m : self.v.stop]
        gain[:-m, : gain.shape[1] - self.rank] = gain[m:, self.rank :]
        return d, gain

    def gain_of_law(self, K: Array) -> Array:
        """Return the gain on the innovations that the state feedback u = K x amounts to."""
        stage, N = self.stage, self.problem.horizon
        m, rank = len(K), self.rank
        gain, response = np.zeros((N, m, N - 1, rank)), stage.U
        for lag in range(1, N):
            later = np.arange(lag, N)
            gain[later, :, later - lag] = K @ response / stage.scales.u[:, None]
            response = (stage.A + stage.B @ K) @ response
        return gain.reshape(self.causal.shape)
