"""The structure of Δ, and the multipliers (S, R, G) of Lemma 1 that commute with it.

A repeated scalar block has S = R symmetric and G skew. A full block has S = λI, R = λI, G = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

import numpy as np

from rmpc_ros.arrays import Array, Indices
from rmpc_ros.problem.model import Block
from rmpc_ros.sdp import TermList


def _table(entries: list[tuple[int, int, int]]) -> Indices:
    return np.array(entries, dtype=np.int64).reshape(-1, 3).T


class Multipliers:
    """Numbers the free entries of S, R and G for a list of blocks."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        S, R, G, G_negated = [], [], [], []
        count = p = q = 0
        for block in blocks:
            if block.kind == "full":
                S += [(count, p + i, p + i) for i in range(block.rows)]
                R += [(count, q + i, q + i) for i in range(block.columns)]
                count += 1
            else:
                for i, j in combinations_with_replacement(range(block.rows), 2):
                    S.append((count, p + i, p + j))
                    R.append((count, q + i, q + j))
                    count += 1
                for i, j in combinations(range(block.rows), 2):
                    G.append((count, p + i, q + j))
                    G_negated.append((count, p + j, q + i))
                    count += 1
            p, q = p + block.rows, q + block.columns
        self.count, self.p, self.q = count, p, q
        self._S, self._R, self._G = _table(S), _table(R), _table(G + G_negated)
        self._signs = np.repeat([1.0, -1.0], len(G))
        self.diagonal = not G
        self._of_p, self._of_q = self._S[0].copy(), self._R[0].copy()
        self.skew: Indices = np.unique(self._G[0])
        self.repeats = max((b.rows for b in blocks if b.kind == "scalar"), default=1)

    def new_variables(self, terms: TermList) -> Indices:
        """Return handles for the multipliers as own variables.

        A slight cost on the diagonal keeps one that nothing else bounds from running off, which
        would slow the solver, swamp the check in rounding and freeze the next linearisation.
        """
        cost = np.zeros(self.count)
        cost[self._S[0, self._S[1] == self._S[2]]] = 1e-7
        return terms.new_own(self.count, cost)

    def diagonals(self, values: Array) -> tuple[Array, Array]:
        """Return the diagonals of S and R, when no block is repeated and so they are diagonal."""
        return values[self._of_p], values[self._of_q]

    def S(self, values: Array) -> Array:
        """Return S, (p, p)."""
        return self._symmetric(self._S, self.p, values)

    def R(self, values: Array) -> Array:
        """Return R, (q, q)."""
        return self._symmetric(self._R, self.q, values)

    def Gt(self, values: Array) -> Array:
        """Return Gᵀ, (p, q)."""
        Gt = np.zeros((self.p, self.q))
        Gt[self._G[1], self._G[2]] = self._signs * values[self._G[0]]
        return Gt

    @staticmethod
    def _symmetric(entries: Indices, size: int, values: Array) -> Array:
        matrix = np.zeros((size, size))
        matrix[entries[1], entries[2]] = matrix[entries[2], entries[1]] = values[entries[0]]
        return matrix

    # Below, `own` holds the variables' handles, and `left` and `right` are the numbers of the
    # first of several consecutive vectors, which form the columns of a matrix.

    def add_S(self, terms: TermList, own: Indices, left: int, right: int, weight: float) -> None:
        """Add weight · H(left · S · rightᵀ)."""
        variable, i, j = self._S
        off = i != j
        if left == right:
            terms.add(own[variable], left + i, left + j, weight * (1.0 + off))
        else:
            terms.add(own[variable], left + i, right + j, weight)
            terms.add(own[variable[off]], left + j[off], right + i[off], weight)

    def add_R(self, terms: TermList, own: Indices, left: int, weight: float = 1.0) -> None:
        """Add weight · left · R · leftᵀ."""
        variable, i, j = self._R
        terms.add(own[variable], left + i, left + j, weight * np.where(i == j, 0.5, 1.0))

    def add_G(self, terms: TermList, own: Indices, left: int, right: int) -> None:
        """Add H(left · Gᵀ · rightᵀ)."""
        variable, i, j = self._G
        terms.add(own[variable], left + i, right + j, self._signs)
