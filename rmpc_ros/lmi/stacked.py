"""Equation (4): every signal over the horizon as a matrix on the columns (1, x₀, d, p).

The decision d is (v, θ, α, t): the scaled inputs, the terminal set's centre and sizes, and
t = β − 1, by which every limit is relaxed. Feedback makes the inputs v + K V p.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.prediction.sides import sides_of
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.model import Block, Problem
from rmpc_ros.terminal.ellipsoid import Ellipsoid
from rmpc_ros.terminal.family import HANDOVER_MARGIN, Terminal


@dataclass(frozen=True)
class Row:
    """One side of one limit at one step. Its slack times `scale` is in the user's units."""

    name: str
    step: int
    scale: float


class Stacked:
    """The stacked prediction of one problem."""

    def __init__(self, problem: Problem, terminal: Terminal | None = None) -> None:
        self.problem, self.terminal = problem, terminal
        self.stage = stage = Stage(problem)
        (n, m), N = stage.B.shape, problem.horizon
        centres = 0 if terminal is None else terminal.Ex.shape[1]

        # Places in d, and in the columns.
        self.v, self.theta = slice(0, N * m), slice(N * m, N * m + centres)
        sizes = 1 if terminal is None else terminal.conditions.reach.shape[1]
        self.alpha, self.t = self.theta.stop, self.theta.stop + sizes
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
        self.balls: dict[str, Array] = {}  # signals whose norm must stay below α
        slack = self._limit_slacks()
        self.limit_rows = len(self.rows)
        self.slack = slack if terminal is None else np.vstack((slack, self._end_in(terminal)))
        self._trace_dependence()
        # Widening lets x_N stray from the set, too. A row on θ and α alone is never widened.
        reads_state = self.slack[:, self.x0_columns.start : self.v_columns.stop].any(axis=1)
        self.slack[reads_state | (np.arange(len(self.rows)) < self.limit_rows)] += self.d[self.t]
        # A plausible feedback that owes nothing to the cost, by which to judge sizes.
        everything = np.vstack((*(self.x / stage.scales.x[:, None]), self.d[self.v]))
        self.typical_KV = self.least_squares_gain(everything) @ self.V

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

    def _limit_slacks(self) -> Array:
        """Record the rows of the limits, and return their scaled slacks f̄ − f."""
        problem, N, slack = self.problem, self.problem.horizon, []
        for side in sides_of(problem, self.stage.scales, self.terminal is not None):
            k, i = side.step, side.limit
            limits = problem.limits if k < N else problem.final_limits
            f = limits.C[i] @ self.x[k] + self.stage.fold(limits.Dp[i], limits.Dw[i]) @ self.p[k]
            if k < N:
                f += limits.Du[i] @ self.u[k]
            self.rows.append(Row(side.name, k, side.scale))
            slack.append(side.sign * (side.bound * self.one - f) / side.scale)
        return np.array(slack).reshape(len(slack), len(self.one))

    def _end_in(self, terminal: Terminal) -> Array:
        """Record the rows and balls that put x_N in the terminal set, and return the rows."""
        conditions, theta, N = terminal.conditions, self.d[self.theta], self.problem.horizon
        point = np.vstack((self.one, theta, self.x[N] - terminal.Ex @ theta))
        sizes, gauges = self.d[self.alpha : self.t], conditions.gauges @ point
        reach, names = conditions.reach * (1 + HANDOVER_MARGIN), list(conditions.names)
        slack = [conditions.rows @ point - reach @ sizes]
        if isinstance(terminal, Ellipsoid):  # tables know its two gauges by these names
            floor, self.balls["terminal"] = np.split(gauges, [len(gauges) - len(terminal.Ex)])
            if floor.any():
                self.balls["floor"] = floor
        else:  # a norm over k entries is at most √k times the largest, which two rows bound
            groups = conditions.entries_of_gauge
            gauges *= np.sqrt(groups.lengths)[groups.of_entry, None]
            size = sizes[conditions.gauges_of_size.of_entry[groups.of_entry]]
            slack += [size - gauges, size + gauges]
            names += ["a size"] * (2 * len(gauges))
        self.rows += [Row(f"{name} in the terminal set", N, 1.0) for name in names]
        return np.vstack(slack)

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
