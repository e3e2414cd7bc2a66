"""Equation (4): every signal over the horizon as a matrix on the columns (1, x₀, d, p).

x₀ is the start state, and p stacks the uncertainty's outputs over all steps. The *decision* is

    d = (v, θ, α, t),

where v holds the nominal inputs in units of their typical sizes, θ is the centre of the terminal
set and α its sizes. t = β − 1 widens every limit, so a plan keeps the true limits if t ≤ 0.

Feedback cannot see p itself, but only the *innovations* V p, which are the part of each measured
state that the nominal plant did not predict. With the gain K, the inputs are v + K V p.
"""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.lmi.slacks import limit_slacks, terminal_slacks
from rmpc_ros.prediction.riccati import even_weight, stationary
from rmpc_ros.prediction.sides import FLOAT32
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.analysis import UNSTABLE, spectral_radius
from rmpc_ros.problem.definition import Problem
from rmpc_ros.problem.model import Block
from rmpc_ros.terminal.family import Terminal

# Each row keeps this much slack for each step ahead, in which a plan's feedback may magnify the
# rounding of the measured states. It grows, so that the next tick has room where this had none.
_SPARE_A_STEP = 4e-6


class Stacked:
    """The stacked prediction of one core problem. Each step below explains what it sets."""

    def __init__(self, problem: Problem, terminal: Terminal | None = None) -> None:
        self.problem, self.terminal, self.stage = problem, terminal, Stage(problem)
        self._number_the_columns()
        kept_p, kept_q = self._keep_live_blocks()
        self._predict(kept_p, kept_q)
        self._find_innovations()
        self._list_rows()
        self._trace_dependence()
        self._leave_room_for_rounding()
        self._let_t_widen_the_rows()

        # A plausible feedback K V that owes nothing to the cost, by which to judge sizes.
        states_and_inputs = np.vstack((*(self.x / self.stage.scales.x[:, None]), self.d[self.v]))
        self.typical_KV = self.least_squares_gain(states_and_inputs) @ self.V

    def _number_the_columns(self) -> None:
        """Set the places of v, θ, α and t within d, and of x₀, d, v and p among the columns."""
        (n, m), N, terminal = self.stage.B.shape, self.problem.horizon, self.terminal
        centres = 0 if terminal is None else terminal.Ex.shape[1]
        sizes = 1 if terminal is None else terminal.conditions.reach.shape[1]
        self.v, self.theta = slice(0, N * m), slice(N * m, N * m + centres)
        self.alpha, self.t = self.theta.stop, self.theta.stop + sizes
        self.decisions = self.t + 1  # the length of d

        self.x0_columns = slice(1, 1 + n)
        self.d_columns = slice(1 + n, 1 + n + self.decisions)
        self.v_columns = slice(1 + n, 1 + n + N * m)
        self.p_columns = slice(self.d_columns.stop, None)

    def _keep_live_blocks(self) -> tuple[Mask, Mask]:
        """List the `blocks` of Δ over all steps, leaving out those whose q is always zero.

        Return which entries of p and of q are kept, with one row for each of the steps 0 … N.
        """
        stage, N = self.stage, self.problem.horizon
        live_q = np.vstack(
            (stage.Cq.any(1) | stage.Dqu.any(1) | (stage.offset != 0), stage.Cq_final.any(1))
        )
        p_lengths = np.array([block.rows for block in stage.blocks], dtype=np.int64)
        q_lengths = np.array([block.columns for block in stage.blocks], dtype=np.int64)
        kept = np.zeros((N + 1, len(stage.blocks)), dtype=bool)
        for j, end in enumerate(q_lengths.cumsum()):
            kept[:, j] = live_q[:, end - q_lengths[j] : end].any(axis=1)

        in_stage = np.nonzero(kept)[1]
        self.blocks: list[Block] = [stage.blocks[j] for j in in_stage]
        self.block_of_p: Indices = np.repeat(np.arange(len(in_stage)), p_lengths[in_stage])
        self.block_of_q: Indices = np.repeat(np.arange(len(in_stage)), q_lengths[in_stage])
        return np.repeat(kept, p_lengths, axis=1), np.repeat(kept, q_lengths, axis=1)

    def _predict(self, kept_p: Mask, kept_q: Mask) -> None:
        """Run the plant over the horizon, with K = 0. `x[k]`, `u[k]` and `p[k]` are of step k."""
        stage, N = self.stage, self.problem.horizon
        columns = np.eye(self.d_columns.stop + int(kept_p.sum()))
        self.one, self.d = columns[0], columns[self.d_columns]
        self.p = np.zeros((*kept_p.shape, len(columns)))
        self.p[kept_p] = columns[self.p_columns]

        nominal_inputs = self.d[self.v].reshape(N, -1, len(columns)) * stage.scales.u[:, None]
        self.unseen_gain = self._unseen_gain()
        self.u = nominal_inputs + self._unseen_inputs()

        x = [columns[self.x0_columns]]
        for k in range(N):
            x.append(stage.A @ x[k] + stage.B @ self.u[k] + stage.Bp @ self.p[k])
        self.x = np.array(x)

        running_q = stage.Cq @ self.x[:N] + stage.Dqu @ self.u + stage.offset[..., None] * self.one
        final_q = stage.Cq_final @ self.x[N]
        self.q = np.concatenate((running_q, [final_q]))[kept_q]

    def _unseen_gain(self) -> Array:
        """Return the scaled inputs as a matrix on what the innovations miss of each step's error.

        That is rounding, and any part of Bp that U leaves out. An unstable plant would magnify it
        at every step, so a fixed law acts on it, unless that law would do more harm than the plant.
        """
        stage, kept = self.stage, ~self.stage.scales.drifting
        growth = spectral_radius(stage.A[kept][:, kept])
        law = stationary(stage, even_weight(stage)) if growth > UNSTABLE else None
        all_is_seen = len(stage.V) == kept.sum()
        K = np.zeros(stage.B.T.shape) if law is None or all_is_seen else law[0]
        unseen_part = np.eye(len(stage.A)) - stage.U @ stage.U_inverse
        gain = self._gain_on(unseen_part, K)
        return np.zeros_like(gain) if self._magnifies_too_much(gain, growth) else gain

    def _magnifies_too_much(self, gain: Array, growth: float) -> bool:
        """Return whether a law magnifies rounding beyond the plant's growth and the rows' spare.

        It takes such gains to hold a state that the inputs barely reach. They would use up the
        slack of every plan, or leave none that passes its check.
        """
        N = self.problem.horizon
        rounding = FLOAT32 * np.tile(self.stage.scales.x, N - 1)
        in_inputs = (np.abs(gain) @ rounding).max(initial=0)
        beyond_the_plant = in_inputs * max(growth, 1.0) ** -N  # a positive power could overflow
        return bool(beyond_the_plant > N * _SPARE_A_STEP)

    def _unseen_inputs(self) -> Array:
        """Return what `unseen_gain` adds to each input, (N, m, columns)."""
        stage, N = self.stage, self.problem.horizon
        effect = self.unseen_gain @ np.kron(np.eye(N - 1), stage.Bp)
        # Under the first format U spans Bp, and tables count on the zeros.
        effect[(np.abs(effect) < 1e-12) | stage.scales.first_format] = 0.0
        inputs = effect @ self.p[: N - 1].reshape(-1, len(self.one))
        return inputs.reshape(N, -1, len(self.one)) * stage.scales.u[:, None]  # type: ignore[no-any-return]

    def _find_innovations(self) -> None:
        """Set V, and mark the `causal` entries of K: an input sees only earlier innovations."""
        stage, N = self.stage, self.problem.horizon
        self.rank = len(stage.V)  # the innovations of one step
        innovations = (stage.V @ self.p[: N - 1]).reshape(-1, len(self.one))
        self.V = innovations[:, self.p_columns]
        self.input_step = np.repeat(np.arange(N), stage.B.shape[1])
        self.innovation_step = np.repeat(np.arange(N - 1), self.rank)
        self.causal: Mask = self.input_step[:, None] > self.innovation_step

    def _list_rows(self) -> None:
        """Set the `rows` and their `slack`. The first `limit_rows` are the user's limits."""
        N, terminal = self.problem.horizon, self.terminal
        self.rows, self.slack, self.balls = limit_slacks(
            self.problem,
            self.stage,
            terminal is not None,
            one=self.one,
            x=self.x,
            u=self.u,
            p=self.p,
        )
        self.limit_rows = len(self.rows)
        if terminal is not None:
            theta, sizes = self.d[self.theta], self.d[self.alpha : self.t]
            rows, slack, self.balls = terminal_slacks(
                terminal, N, one=self.one, last_state=self.x[N], theta=theta, sizes=sizes
            )
            self.rows, self.slack = self.rows + rows, np.vstack((self.slack, slack))

    def _trace_dependence(self) -> None:
        """Find the blocks behind each block, and mark two kinds of row that need no LMI.

        No block enters a `certain` row. No decision can affect an `uncontrolled` one, whose worst
        case follows exactly from x₀, so it is checked and never solved for.
        """
        count = len(self.blocks)
        q_of_block = self.block_of_q == np.arange(count)[:, None]
        excited_by = q_of_block @ self._direct_blocks(self.q)  # (block, earlier block)
        self._behind = np.eye(count, dtype=bool)
        for j in range(count):
            self._behind[j] |= self._behind[excited_by[j]].any(axis=0)

        q_has_decision = q_of_block @ self.q[:, self.d_columns].any(axis=1)
        q_is_open = excited_by.any(axis=1) | q_has_decision  # it does not follow from x₀ alone
        blocks_of_row = self._direct_blocks(self.slack)
        row_has_decision = self.slack[:, self.d_columns].any(axis=1)
        self.uncontrolled: Mask = ~row_has_decision & ~(blocks_of_row @ q_is_open)
        self.certain: Mask = np.asarray(~blocks_of_row.any(axis=1))

    def _direct_blocks(self, signal: Array) -> Mask:
        """Return (rows, blocks): which blocks enter each row, at once or through some gain."""
        through_gain = (signal[:, self.v_columns] != 0) @ self.causal @ (self.V != 0)
        entries = (signal[:, self.p_columns] != 0) | through_gain
        return entries @ (self.block_of_p[:, None] == np.arange(len(self.blocks)))

    def _leave_room_for_rounding(self) -> None:
        """Take its `spare` from the slack of each row that an input moves."""
        self.spare = _SPARE_A_STEP * np.array([row.step for row in self.rows], np.float64)
        if not self.stage.scales.first_format:  # such a table's certificates have none
            moved = self.slack[:, self.v_columns].any(axis=1)
            self.slack[moved, 0] -= self.spare[moved]

    def _let_t_widen_the_rows(self) -> None:
        """Add t to each limit, and to each terminal row that reads x_N and not just θ and α."""
        reads_state = self.slack[:, self.x0_columns.start : self.v_columns.stop].any(axis=1)
        is_limit = np.arange(len(self.rows)) < self.limit_rows
        self.slack[reads_state | is_limit] += self.d[self.t]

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
