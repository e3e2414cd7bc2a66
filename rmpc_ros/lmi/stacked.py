"""Equation (4): every signal over the horizon as a matrix on the columns (1, x₀, d, p).

The decision d is (v, θ, α, t): the scaled inputs, the terminal set's centre and sizes, and
t = β − 1, by which every limit is relaxed. Feedback makes the inputs v + K V p.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.prediction.riccati import even_weight, stationary
from rmpc_ros.prediction.sides import sides_of
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.analysis import UNSTABLE, spectral_radius
from rmpc_ros.problem.model import Block, Problem
from rmpc_ros.terminal.ellipsoid import Ellipsoid
from rmpc_ros.terminal.family import HANDOVER_MARGIN, Terminal

# Each row keeps this much slack for each step ahead, in which a plan's feedback may magnify the
# rounding of the measured states. It grows, so that the next tick has room where this had none.
_SPARE_A_STEP = 4e-6


@dataclass(frozen=True)
class Row:
    """One side of one limit at one step. Its slack times `scale` is in the user's units."""

    name: str
    step: int
    scale: float
    distant: bool = False  # see `sizing.distant_sides`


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
        self.unseen_gain = self._unseen_gain()
        self.u = self.u + self._unseen_inputs()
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
        self.spare = _SPARE_A_STEP * np.array([row.step for row in self.rows], np.float64)
        if not stage.scales.first_format:  # a row on θ and α alone is never moved by rounding
            moved = self.slack[:, self.v_columns].any(axis=1)
            self.slack[moved, 0] -= self.spare[moved]
        # Widening lets x_N stray from the set, too. A row on θ and α alone is never widened.
        reads_state = self.slack[:, self.x0_columns.start : self.v_columns.stop].any(axis=1)
        self.slack[reads_state | (np.arange(len(self.rows)) < self.limit_rows)] += self.d[self.t]
        # A plausible feedback that owes nothing to the cost, by which to judge sizes.
        everything = np.vstack((*(self.x / stage.scales.x[:, None]), self.d[self.v]))
        self.typical_KV = self.least_squares_gain(everything) @ self.V

    def _unseen_gain(self) -> Array:
        """Return the scaled inputs as a matrix on what the innovations miss of each step's error.

        That is rounding, and any part of Bp that U leaves out. An unstable plant would magnify it
        at every step, so a fixed law acts on it.
        """
        stage, kept = self.stage, ~self.stage.scales.drifting
        growth = spectral_radius(stage.A[kept][:, kept])
        law = stationary(stage, even_weight(stage)) if growth > UNSTABLE else None
        K = np.zeros(stage.B.T.shape) if law is None or len(stage.V) == kept.sum() else law[0]
        return self._gain_on(np.eye(len(stage.A)) - stage.U @ stage.U_inverse, K)

    def _unseen_inputs(self) -> Array:
        """Return what `unseen_gain` adds to each input, (N, m, columns)."""
        stage, N = self.stage, self.problem.horizon
        effect = self.unseen_gain @ np.kron(np.eye(N - 1), stage.Bp)
        # Under the first format U spans Bp, and tables count on the zeros.
        effect[(np.abs(effect) < 1e-12) | stage.scales.first_format] = 0.0
        inputs = effect @ self.p[: N - 1].reshape(-1, len(self.one))
        return inputs.reshape(self.u.shape) * stage.scales.u[:, None]  # type: ignore[no-any-return]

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
            self.rows.append(Row(side.name, k, side.scale, side.distant))
            slack.append(side.sign * (side.bound * self.one - f) / side.scale)
        return np.array(slack).reshape(len(slack), len(self.one))

    def _end_in(self, terminal: Terminal) -> Array:
        """Record the rows and balls that put x_N in the terminal set, and return the rows."""
        conditions, theta, N = terminal.conditions, self.d[self.theta], self.problem.horizon
        point = np.vstack((self.one, theta, self.x[N] - terminal.Ex @ theta))
        sizes, gauges = self.d[self.alpha : self.t], conditions.gauges @ point
        reach, names = conditions.reach * (1 + HANDOVER_MARGIN), list(conditions.names)
        slack, distant = [conditions.rows @ point - reach @ sizes], conditions.distant.tolist()
        if isinstance(terminal, Ellipsoid):  # tables know its two gauges by these names
            floor, ball = np.split(gauges, [len(gauges) - len(terminal.Ex)])
            self.balls["terminal"] = ball[~terminal.drifting]
            if floor.any():
                self.balls["floor"] = floor
        else:  # a norm over k entries is at most √k times the largest, which two rows bound
            groups = conditions.entries_of_gauge
            gauges *= np.sqrt(groups.lengths)[groups.of_entry, None]
            size = sizes[conditions.gauges_of_size.of_entry[groups.of_entry]]
            slack += [size - gauges, size + gauges]
            names += ["a size"] * (2 * len(gauges))
        for name, far in zip_longest(names, distant, fillvalue=False):
            self.rows.append(Row(f"{name} in the terminal set", N, 1.0, far))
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
        return self._gain_on(self.stage.U, K)

    def _gain_on(self, pushes: Array, K: Array) -> Array:
        """Return the scaled inputs with which u = K x answers each of `pushes` at each step."""
        stage, N = self.stage, self.problem.horizon
        m, count = len(K), pushes.shape[1]
        gain, response = np.zeros((N, m, N - 1, count)), pushes
        for lag in range(1, N):
            later = np.arange(lag, N)
            gain[later, :, later - lag] = K @ response / stage.scales.u[:, None]
            response = (stage.A + stage.B @ K) @ response
        return gain.reshape(N * m, (N - 1) * count)
