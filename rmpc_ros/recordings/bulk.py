"""The controller's monitor, for a great many transitions at once. Each row is one transition."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.control.checks.monitor import TOLERANCE, Monitor
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.recordings.factors import Settled, factor_bounds

_ENTRIES = 200_000  # of the generators in one batch, which should stay in the processor's cache
_BATCH = (500, 10_000)  # transitions, at least and at most
_JUST_OUTSIDE = 1 + 1e-9


class BulkMonitor(Monitor):
    """A `widening` adds, for each transition, a disturbance of that bound on each state."""

    def __init__(self, stage: Stage, origin: Array | None = None) -> None:
        super().__init__(stage, origin)
        entries = max(self._Bp[self._Bp.any(axis=1)].size, 1)
        self.batch = int(np.clip(_ENTRIES // entries, *_BATCH))
        ends = np.cumsum([(0, 0), *((block.rows, block.columns) for block in stage.blocks)], axis=0)
        self._blocks = [
            (block.kind, slice(start[0], end[0]), slice(start[1], end[1]))
            for block, start, end in zip(stage.blocks, ends, ends[1:])
        ]

    def bounds(
        self, x: Array, u: Array, following: Array, settled: Settled, widening: Array | None = None
    ) -> tuple[Array, Array]:
        """Return a lower and an upper bound on the `growth` of each transition."""
        stage, sizes = self._stage, self._stage.scales.x
        rounding = self._rounding.in_a_transition(np.hstack((x, u, following)))
        tolerance = (TOLERANCE + rounding @ self._rounding_effect.T).T
        residual = ((following - x @ stage.A.T - u @ stage.B.T) / sizes).T / tolerance

        # What is left in a state that nothing moves must be rounding, and uses some of that up.
        moved = np.asarray(self._Bp.any(axis=1) | (widening is not None and widening.any(axis=0)))
        room = len(sizes) - (residual[~moved] ** 2).sum(axis=0)
        lower = np.where((residual[moved] ** 2).sum(axis=0) <= room, 0.0, np.inf)
        upper, cases = lower.copy(), np.flatnonzero((lower > 0) & (room > 0))
        if len(cases):
            groups = self._groups(x[cases], u[cases], moved)
            if widening is not None:
                box = np.eye(len(sizes))[moved][:, None, moved, None]
                groups.append(box * (widening[cases] / sizes).T[moved])
            tolerance, residual = (np.take(each[moved], cases, 1) for each in (tolerance, residual))
            groups = [np.ascontiguousarray(G / tolerance) for G in groups]
            lower[cases], upper[cases] = factor_bounds(
                groups, residual, np.sqrt(room[cases]), settled
            )
        return lower, upper

    def verdict(self, x: Array, u: Array, following: Array) -> float:
        """Return one transition's `growth`, on the side of 1 on which the controller puts it."""
        factor = self.growth(x, u, following)
        return min(factor, 1.0) if self.explains(x, u, following) else max(factor, _JUST_OUTSIDE)

    def reach(self, q: Array) -> Array:
        """Return how far the uncertainty can move each state, given each row's signal q."""
        reach = np.zeros((len(q), len(self._Bp)))
        for kind, rows, columns in self._blocks:
            Bp = self._stage.Bp[:, rows]
            if kind == "scalar":
                reach += np.abs(q[:, columns]) @ np.abs(Bp).T
            else:
                reach += np.outer(np.linalg.norm(q[:, columns], axis=1), np.linalg.norm(Bp, axis=1))
        return reach

    def signal(self, x: Array, u: Array) -> Array:
        """Return q, with the bounds of the disturbances."""
        return np.asarray(x @ self._stage.Cq.T + u @ self._stage.Dqu.T + self._offsets[-1])

    def _groups(self, x: Array, u: Array, moved: Mask) -> list[Array]:
        """Return the generators of the `moved` states, as `factor_bounds` takes them."""
        q, by_width = np.ascontiguousarray(self.signal(x, u).T), dict[int, list[Array]]()
        for kind, rows, columns in self._blocks:
            Bp = self._Bp[moved, rows]
            if kind == "scalar":
                G = (Bp @ q[columns])[None]
            else:
                G = Bp.T[:, :, None] * np.linalg.norm(q[columns], axis=0)
            by_width.setdefault(len(G), []).append(G)
        return [np.array(blocks) for blocks in by_width.values()]
