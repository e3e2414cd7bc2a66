"""What must hold for every Δ, in the one shape that Lemma 1 takes.

A *condition* is a statement about a signal s that is affine in (1, x₀, d, p), the columns of
`Stacked`. Write H(M) for M + Mᵀ, and e₀ for the first unit vector. Every condition then reads

    head + H(s e₀ᵀ) ≻ 0,

where the matrix `head` holds only variables. There are four kinds.

| Kind    | What it says                  | s            | head                          |
|---------|-------------------------------|--------------|-------------------------------|
| `row`   | one slack is positive         | slack / 2    | 0                             |
| `group` | many are, by Theorem 3        | (0, slacks)  | [[2μ, −(Me + μe)ᵀ], [∗, 2M]]  |
| `cost`  | ‖z‖² < γ²                     | (0, z)       | diag(γ², I)                   |
| `ball`  | ‖error‖ < α + t               | (0, error)   | (α + t) I                     |

In a group, e is a vector of ones, and the scalar μ and the diagonal matrix M are further variables.
A ball puts the last state in a terminal ellipsoid of radius α, and t widens it as it does a limit.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.lmi.stacked import Stacked
from rmpc_ros.prediction.multipliers import Multipliers
from rmpc_ros.sdp import Terms

Kind = Literal["row", "group", "cost", "ball"]

_LEAST_INFLUENCE = 1e-2  # of the largest, so that no block is scaled out of all proportion


class Condition:
    """One condition, cut down to the blocks of Δ and the decisions that can affect it.

    Lemma 1 needs the signal s and the q of those blocks, which together are

        (s, q) = W (1, x₀, d) + P p,    P = Wp + Wv K V,

    since the feedback adds K V p to the inputs v. A name that ends in `_T` holds a transpose.

    Attributes:
        kind: See the table above.
        relaxed: Whether t widens this ball while β is minimised.
        head: The length of s. `size` is that of (s, q).
        multipliers: The structure of the multipliers S, R and G for these blocks.
        p: Which entries of the horizon's p belong to these blocks.
        W, Wp_T, Wv_T: As in the equation.
        decisions: The entries of d that enter (s, q). `Wd_T` has W's columns for them.
        inputs: The first of `decisions`, which are inputs.
        innovations: How many innovations come before the last of those inputs.
        V: Those innovations, as a matrix on this condition's p.
        terms: The variables' terms in the LMI, which `lemma` builds once for each layout.
    """

    def __init__(self, stacked: Stacked, kind: Kind, signal: Array, relaxed: bool = False) -> None:
        """`signal` holds the slacks, z or the error, as rows on the columns of `stacked`."""
        self.kind, self.relaxed = kind, relaxed
        self.terms: dict[object, Terms] = {}

        # 1. Keep only the blocks on which the signal depends.
        blocks = stacked.blocks_behind(signal)
        kept_q = blocks[stacked.block_of_q]
        self.p = np.flatnonzero(blocks[stacked.block_of_p])
        self.multipliers = Multipliers([stacked.blocks[j] for j in np.flatnonzero(blocks)])

        # 2. Put s above those blocks' q.
        s = signal / 2 if kind == "row" else np.vstack((0 * stacked.one, signal))
        s_and_q = np.vstack((s, stacked.q[kept_q]))
        self.head, self.size = len(s), len(s_and_q)

        # 3. Scale each block's p and q by its influence on s. No multiplier is then much above one.
        influence = _influence(stacked, s_and_q, blocks)
        s_and_q[self.head :] *= influence[stacked.block_of_q[kept_q], None]
        p_unit = 1 / influence[stacked.block_of_p[self.p]]

        # 4. Split the columns. Each part is laid out in memory as the solver reads it.
        on_d = s_and_q[:, stacked.d_columns]
        on_p = s_and_q[:, stacked.p_columns][:, self.p] * p_unit
        self.decisions: Indices = np.flatnonzero(on_d.any(axis=0))
        self.W = np.ascontiguousarray(s_and_q[:, : stacked.d_columns.stop])
        self.Wd_T = np.ascontiguousarray(on_d[:, self.decisions].T)
        self.Wv_T = np.ascontiguousarray(s_and_q[:, stacked.v_columns].T)
        self.Wp_T = np.ascontiguousarray(on_p.T)

        # 5. Find the part of the feedback that can act on the signal.
        self.inputs = self.decisions[self.decisions < stacked.v.stop]
        last_step = int(stacked.input_step[self.inputs].max(initial=0))
        self.innovations = stacked.rank * last_step
        self.V = stacked.V[: self.innovations, self.p] * p_unit
        self._picks_own_p = np.eye(len(stacked.block_of_p))[self.p] * p_unit[:, None]

    def closed_loop(self, KV: Array) -> Array:
        """Return Pᵀ under the feedback K V, which acts on the whole horizon's p."""
        return self.Wp_T + self._picks_own_p.dot(KV.T).dot(self.Wv_T)


def _influence(stacked: Stacked, s_and_q: Array, blocks: Mask) -> Array:
    """Estimate how much a unit p of each block moves s, at once and through the later blocks."""
    P = s_and_q[:, stacked.p_columns] + s_and_q[:, stacked.v_columns] @ stacked.typical_KV
    block_of_q = stacked.block_of_q[blocks[stacked.block_of_q]]
    head = len(s_and_q) - len(block_of_q)
    influence = np.zeros(len(blocks))
    for j in np.flatnonzero(blocks)[::-1]:  # from the last, since a block excites only later ones
        effect = P[:, stacked.block_of_p == j]
        at_once = np.linalg.norm(effect[:head])
        through_later_blocks = np.linalg.norm(influence[block_of_q] @ np.abs(effect[head:]))
        influence[j] = np.hypot(at_once, through_later_blocks)
    floor = _LEAST_INFLUENCE * influence.max(initial=0) or 1.0
    return np.maximum(influence, floor)


@dataclass(frozen=True, eq=False)
class Instance:
    """A condition at one tick. The cost's is shifted by the reference, and scaled to order one."""

    condition: Condition
    shift: Array | None = None
    scale: float = 1.0

    def column(self, point: Array) -> Array:
        """Return (s, q) on the nominal plant, where p = 0, at the point (1, x₀, d)."""
        column = self.condition.W.dot(point)
        return column if self.shift is None else (column + self.shift) / self.scale


@dataclass(frozen=True, eq=False)
class Start:
    """The start states centre + spread · ξ with |ξ| ≤ 1: a cell, or one state if ξ is empty."""

    centre: Array
    spread: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def freedom(self) -> int:
        """The length of ξ."""
        return int(self.spread.shape[1])
