"""What must hold for every Δ, in the one shape that Lemma 1 takes.

Each condition is  head + H(s e₀ᵀ) ≻ 0,  where the signal s is affine in (1, x₀, d, p).

| kind    | s            | head                               | meaning                    |
|---------|--------------|------------------------------------|----------------------------|
| `row`   | slack / 2    | 0                                  | slack > 0                  |
| `group` | (0, slacks)  | [[2μ, −(Me + μe)ᵀ], [∗, 2M]]       | slacks > 0, by Theorem 3   |
| `cost`  | (0, z)       | diag(γ², I)                        | ‖z‖² < γ²                  |
| `ball`  | (0, e)       | (α + t) I                          | ‖e‖ < α + t                |
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.lmi.stacked import Stacked
from rmpc_ros.prediction.multipliers import Multipliers
from rmpc_ros.sdp import Terms

Kind = Literal["row", "group", "cost", "ball"]


def _influence(stacked: Stacked, W: Array, blocks: Mask) -> Array:
    """Estimate how much a unit p of each block moves s, at once and through the later blocks."""
    P = W[:, stacked.p_columns] + W[:, stacked.v_columns] @ stacked.typical_KV
    of_q = stacked.block_of_q[blocks[stacked.block_of_q]]
    head, influence = len(W) - len(of_q), np.zeros(len(blocks))
    for j in np.flatnonzero(blocks)[::-1]:
        columns = P[:, stacked.block_of_p == j]
        influence[j] = np.hypot(
            np.linalg.norm(columns[:head]), np.linalg.norm(influence[of_q] @ np.abs(columns[head:]))
        )
    return np.maximum(influence, 1e-2 * influence.max(initial=0) or 1.0)


class Condition:
    """One condition, cut down to the blocks and inputs that can affect it.

    Its matrices have a row for each entry of s and then one for each entry of q. Each block's p
    and q are scaled by its influence on s, which puts every multiplier at about one or below.
    """

    def __init__(self, stacked: Stacked, kind: Kind, signal: Array, relaxed: bool = False) -> None:
        self.kind, self.relaxed = kind, relaxed
        blocks = stacked.blocks_behind(signal)
        head = signal / 2 if kind == "row" else np.vstack((0 * stacked.one, signal))
        W = np.vstack((head, stacked.q[blocks[stacked.block_of_q]]))
        self.head, self.size = len(head), len(W)
        self.multipliers = Multipliers([stacked.blocks[j] for j in np.flatnonzero(blocks)])
        self.p = np.flatnonzero(blocks[stacked.block_of_p])
        influence = _influence(stacked, W, blocks)
        W[self.head :] *= influence[stacked.block_of_q[blocks[stacked.block_of_q]], None]
        self._to_p = 1 / influence[stacked.block_of_p[self.p]]
        self._from_p = (np.eye(len(stacked.block_of_p))[self.p].T * self._to_p).T.copy()
        self.W = np.ascontiguousarray(W[:, : stacked.d_columns.stop])  # on (1, x₀, d)
        self.Wv_T = np.ascontiguousarray(W[:, stacked.v_columns].T)
        self.Wp_T = np.ascontiguousarray((W[:, stacked.p_columns][:, self.p] * self._to_p).T)
        self.decisions = np.flatnonzero(W[:, stacked.d_columns].any(axis=0))
        self.Wd_T = np.ascontiguousarray(W[:, stacked.d_columns][:, self.decisions].T)
        self.inputs = self.decisions[self.decisions < stacked.v.stop]  # the first of `decisions`
        self.innovations = stacked.rank * int(stacked.input_step[self.inputs].max(initial=0))
        self.V = stacked.V[: self.innovations, self.p] * self._to_p
        self.terms: dict[object, Terms] = {}  # for each form of the LMI, built at its first use

    def closed_loop(self, KV: Array) -> Array:
        """Return Pᵀ, where P = Wp + Wv K V maps p to (s, q)."""
        return self.Wp_T + self._from_p.dot(KV.T).dot(self.Wv_T)


@dataclass(frozen=True, eq=False)
class Instance:
    """A condition at one step. The cost's column is (W (1, x₀, d) + shift) / scale."""

    condition: Condition
    shift: Array | None = None
    scale: float = 1.0

    def column(self, point: Array) -> Array:
        """Return (s, q) at p = 0."""
        column = self.condition.W.dot(point)
        return column if self.shift is None else (column + self.shift) / self.scale


@dataclass(frozen=True, eq=False)
class Start:
    """The states centre + spread · ξ with |ξ| ≤ 1: a cell, or a point if there is no spread."""

    centre: Array
    spread: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def freedom(self) -> int:
        """The length of ξ."""
        return int(self.spread.shape[1])
