"""Every signal that the tube form watches, as a sparse matrix on a motion.

A *motion* is one vector: (xₖ, uₖ) for the steps 0 … N, with u_N = 0, then what is previewed of
the disturbances at each step, then θ, then the number 1. Nothing here depends on the feedback gains
or on the cost.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rmpc_ros.adapting.preview import Feeds
from rmpc_ros.arrays import Array
from rmpc_ros.prediction.channels import Channels, Groups
from rmpc_ros.prediction.cost import StageSignal
from rmpc_ros.prediction.riccati import even_weight
from rmpc_ros.prediction.sides import sides_of
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.definition import Limits, Problem
from rmpc_ros.terminal.family import HANDOVER_MARGIN, Terminal


@dataclass(frozen=True, eq=False)
class Series:
    """Signals over the horizon: on_motion · motion + on_p · (p₀ … p_N)."""

    on_motion: sparse.csr_matrix
    on_p: sparse.csr_matrix

    def __len__(self) -> int:
        return int(self.on_motion.shape[0])


def joined(*parts: Series) -> Series:
    """Return the signals of all `parts`, one after the other."""
    return Series(
        sparse.vstack([part.on_motion for part in parts], "csr"),
        sparse.vstack([part.on_p for part in parts], "csr"),
    )


class Layout:
    """The places in a motion, and the ways to make signals of it."""

    def __init__(self, stage: Stage, horizon: int, centres: int, feeds: Feeds) -> None:
        self.stage, self.horizon, self.feeds = stage, horizon, feeds
        self.n, self.m = stage.B.shape
        steps = (horizon + 1) * (self.n + self.m)
        self.previewed = slice(steps, steps + horizon * feeds.count)
        self.theta = slice(self.previewed.stop, self.previewed.stop + centres)
        self.length = self.theta.stop + 1
        self.final_state = slice(steps - self.n - self.m, steps - self.m)
        typical = np.tile(np.r_[stage.scales.x, stage.scales.u], horizon + 1)
        self.typical = np.r_[typical, np.ones(self.length - steps)]

    def steps(self, motion: Array) -> Array:
        """Return a view of (xₖ, uₖ) with one step in each row. A matrix of motions works too."""
        shape = self.horizon + 1, self.n + self.m, *motion.shape[1:]
        return motion[: self.previewed.start].reshape(shape)

    def along(self, running: StageSignal, final: StageSignal) -> Series:
        """Return the signal `running` at each of the steps 0 … N−1, and then `final` at step N."""

        def diagonal(each: Array, last: Array) -> sparse.csr_matrix:
            repeated = sparse.kron(sparse.identity(self.horizon), sparse.csr_matrix(each), "csr")
            return sparse.block_diag((repeated, sparse.csr_matrix(last)), "csr")

        last = np.pad(final.C, ((0, 0), (0, self.length - self.final_state.stop)))
        on_motion = diagonal(running.nominal, last)
        if self.feeds.count:
            fed = diagonal(running.Dp[:, self.feeds.columns], final.Dp[:, :0]).tocoo()
            places = fed.row, fed.col + self.previewed.start
            on_motion = on_motion + sparse.csr_matrix((fed.data, places), on_motion.shape)
        return Series(on_motion, diagonal(running.Dp, final.Dp))

    def at_the_end(self, on_state: Array, on_theta: Array, constant: Array | float = 0.0) -> Series:
        """Return the signal on_state · x_N + on_theta · θ + constant."""
        tail = np.zeros((len(on_state), self.length - self.final_state.start))
        theta = slice(self.theta.start - self.final_state.start, -1)
        tail[:, : self.n], tail[:, theta], tail[:, -1] = on_state, on_theta, constant
        before = sparse.csr_matrix((len(tail), self.final_state.start))
        no_p = sparse.csr_matrix((len(tail), (self.horizon + 1) * self.stage.Bp.shape[1]))
        return Series(sparse.hstack((before, sparse.csr_matrix(tail)), "csr"), no_p)

    def plain(self, C: Array, Du: Array | None = None) -> StageSignal:
        """Return the signal C x + Du u."""
        Du = np.zeros((len(C), self.m)) if Du is None else Du
        return StageSignal(C, Du, np.zeros((len(C), self.stage.Bp.shape[1])))


class Signals:
    """The channels' q, the limited signals and the terminal set's gauges, and the rows on them.

    Row i holds if  factor[i] · limited[signal[i]] + reach[i] · sizes < bound[i].  The rows of the
    limits come first, as listed in `sides`. Only those of the terminal set have a reach.
    """

    def __init__(self, problem: Problem, terminal: Terminal | None) -> None:
        self.problem, self.terminal = problem, terminal
        self.stage = stage = Stage(problem)
        self.channels = channels = Channels(stage)
        N, centres = problem.horizon, 0 if terminal is None else terminal.Ex.shape[1]
        self.layout = layout = Layout(stage, N, centres, Feeds(problem, stage))
        self.q = layout.along(
            layout.plain(channels.Cq, channels.Dqu), layout.plain(channels.Cq_final)
        )
        self._disturbances = np.pad(channels.bounds, ((0, 1), (channels.count, 0)))
        self.q_groups = Groups(channels.q.lengths * (N + 1))
        self.states = layout.along(*[layout.plain(np.eye(layout.n))] * 2)

        self.sides = sides = sides_of(problem, stage.scales, terminal is not None)
        self.limited = layout.along(self._of(problem.limits), self._of(problem.final_limits))
        width = len(problem.limits.names)
        self.signal = np.array([side.step * width + side.limit for side in sides], np.int64)
        self.factor = np.array([side.sign / side.scale for side in sides])
        self.bound = np.array([side.sign * side.bound / side.scale for side in sides])
        self.step = np.array([side.step for side in sides], np.int64)
        self.distant = np.array([side.distant for side in sides], bool)
        self.gauges = layout.at_the_end(np.zeros((0, layout.n)), np.zeros((0, centres)))
        self.gauge_groups, self.reach = Groups([]), np.zeros((0, 0))
        if terminal is not None:
            self._add_terminal_set(terminal)

        self.watched = joined(self.q, self.limited, self.gauges)
        lengths = self.q_groups.lengths + (1,) * len(self.limited) + self.gauge_groups.lengths
        self.watched_groups = Groups(lengths)
        # All that a check needs of a motion, in one product.
        self.everything = sparse.vstack((self.watched.on_motion, self._defects()), "csr")
        ends = np.cumsum([len(self.q), len(self.limited), len(self.gauges), N * layout.n]).tolist()
        self.in_q, self.in_limited, self.in_gauges, self.in_defects = map(slice, [0, *ends], ends)

        # Each watched signal reads one step only. Here is that step, and its row on (x, u).
        entries = self.watched.on_motion[:, : layout.previewed.start].tocoo()
        step, column = np.divmod(entries.col, layout.n + layout.m)
        self._step_of_signal = np.zeros(len(self.watched), np.int64)
        self.by_step = np.zeros((len(self.watched), layout.n + layout.m))
        self._step_of_signal[entries.row], self.by_step[entries.row, column] = step, entries.data
        self.soft = self.by_step[:, layout.n + layout.m - problem.virtual_inputs :].any(axis=1)

    def previewing(self, lengths: tuple[int, ...]) -> Signals:
        """Return these signals with the smaller bounds of disturbances previewed for so long."""
        signals, channels = copy(self), copy(self.channels)
        channels.bounds = self.layout.feeds.tightened(channels.bounds, lengths)
        signals.channels = channels
        signals._disturbances = np.pad(channels.bounds, ((0, 1), (channels.count, 0)))
        return signals

    def step_weights(self, weights: Array, slight: float) -> Array:
        """Turn a weight on each watched signal into a matrix on (x, u) for each step.

        Each state and input also gets the weight `slight`, in its typical size. The weight of
        a soft limit is ignored: see `absorbing`.
        """
        layout, weighed = self.layout, np.flatnonzero((weights > 0) & ~self.soft)
        rows, steps = self.by_step[weighed], self._step_of_signal[weighed]
        matrices = np.tile(slight * even_weight(self.stage), (layout.horizon + 1, 1, 1))
        for k in np.unique(steps):
            now = steps == k
            matrices[k] += rows[now].T * weights[weighed[now]] @ rows[now]
        return matrices

    def channel_sizes(self, magnitudes: Array) -> Array:
        """Return a bound on every channel (column) at every step (row), given (s, 1, δ)."""
        sizes = self._disturbances.copy()
        sizes[:, : self.channels.count] = magnitudes[:-2].reshape(len(sizes), self.channels.count)
        return sizes

    def absorbing(self, K: Array) -> Array:
        """Return the gains with each virtual input taking up the deviation of its soft limit.

        The objective then pays for a soft limit along the nominal plan, like for all else.
        """
        limits, first = self.problem.limits, self.layout.m - self.problem.virtual_inputs
        K = K.copy()
        for row, virtual in np.argwhere(limits.Du[:, first:]):
            deviation = limits.C[row] + limits.Du[row, :first] @ K[:, :first]
            K[:, first + virtual] = -deviation / limits.Du[row, first + virtual]
        return K

    def _of(self, limits: Limits) -> StageSignal:
        return StageSignal(limits.C, limits.Du, self.stage.fold(limits.Dp, limits.Dw))

    def _add_terminal_set(self, terminal: Terminal) -> None:
        conditions, layout = terminal.conditions, self.layout

        def on_motion(matrix: Array) -> Series:
            constant, on_theta, on_error = np.split(matrix, [1, 1 + terminal.Ex.shape[1]], axis=1)
            return layout.at_the_end(on_error, on_theta - on_error @ terminal.Ex, constant[:, 0])

        count = len(conditions.rows)
        self.signal = np.r_[self.signal, len(self.limited) + np.arange(count)]
        self.limited = joined(self.limited, on_motion(conditions.rows))
        self.factor = np.r_[self.factor, np.full(count, -1.0)]
        self.bound = np.r_[self.bound, np.zeros(count)]
        self.step = np.r_[self.step, np.full(count, layout.horizon + 1)]
        self.distant = np.r_[self.distant, conditions.distant]
        self.reach = conditions.reach * (1 + HANDOVER_MARGIN)
        self.gauges, self.gauge_groups = on_motion(conditions.gauges), conditions.entries_of_gauge

    def _defects(self) -> sparse.csr_matrix:
        """Return xₖ₊₁ less what the nominal plant and the preview make it, in typical sizes."""
        stage, layout = self.stage, self.layout
        to_typical = np.diag(1 / stage.scales.x)
        none = layout.plain(np.zeros((0, layout.n)))
        step = StageSignal(to_typical @ stage.A, to_typical @ stage.B, to_typical @ stage.Bp)
        predicted = layout.along(step, none)
        reached = layout.along(*[layout.plain(to_typical)] * 2)
        return reached.on_motion[layout.n :] - predicted.on_motion
