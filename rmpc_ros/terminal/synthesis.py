"""The LMIs that give a linear law and the largest ellipsoid that it keeps invariant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from rmpc_ros import sdp
from rmpc_ros.arrays import Array, Indices
from rmpc_ros.prediction.multipliers import Multipliers
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.terminal.steady import SteadyLimits

_SPEED_WEIGHT = 0.04  # of log(1 − λ), beside the mean log of the semi-axes
_WIDEST = 10.0  # typical sizes, for a state or input that has no limit


def _symmetric(n: int, first: int = 0) -> Indices:
    """Number the entries of a symmetric matrix, from `first` on."""
    numbers = np.zeros((n, n), dtype=np.int64)
    i, j = np.triu_indices(n)
    numbers[i, j] = numbers[j, i] = first + np.arange(len(i))
    return numbers


def _add_product(
    terms: sdp.TermList, numbers: Indices, left: int, right: int, weight: float
) -> None:
    """Add weight · H(left · Z · rightᵀ) for the matrix Z whose variables are `numbers`."""
    rows, columns = numbers.shape
    terms.add(numbers, left + np.arange(rows)[:, None], right + np.arange(columns), weight)


@dataclass(frozen=True, eq=False)
class Design:
    shape: Array  # the ellipsoid is shape · (unit ball)
    ranges: Array  # of each group of excitations that the ellipsoid withstands
    K: Array
    multipliers: Array


class Synthesis:
    """The largest ellipsoid about one equilibrium that contracts at a given rate."""

    def __init__(self, stage: Stage, limits: SteadyLimits, room: Array, steady: Array) -> None:
        self.stage, self.structure = stage, Multipliers(stage.blocks)
        n, m = stage.B.shape
        typical = np.r_[stage.scales.x, stage.scales.u]
        widest = np.diag(1 / (_WIDEST * typical))
        stated = np.hstack((limits.C, limits.Du)) / room[:, None]
        self._rows = without_weaker(np.vstack((stated, widest)) * typical) / typical

        # q = Cξ ξ at an equilibrium, where ξ = picks · (1, θ) leaves out what does not matter.
        excites = np.where(np.abs(steady) > 1e-12, steady, 0.0)
        self.picks = block_diag(_row_space(excites[:, :1]), _row_space(excites[:, 1:]))
        self._Cxi = steady @ self.picks.T

        self._Q = _symmetric(n)
        self._Y = self._Q.max() + 1 + np.arange(m * n).reshape(m, n)
        self._M = self._Y.max() + 1 + np.arange(len(self.picks))
        self._s = self._Y.max() + 1 + len(self._M)

    def first(self) -> Design:
        """Return the coordinates in which to start."""
        return Design(np.diag(self.stage.scales.x), np.ones(len(self._M)), np.zeros(0), np.zeros(0))

    def _contraction(self, around: Design, decay: float) -> sdp.LMI:
        """Lemma 1 on ‖e⁺‖² ≤ λ‖e‖² + (1 − λ)‖ξ‖², in the norms of Q⁻¹ and M⁻¹, with Y = K Q:

        [[Q − Bp S Bpᵀ, Bp Gᵀ, AQ + BY], [∗, R − Cξ M Cξᵀ / (1 − λ), Cq Q + Dqu Y], [∗, ∗, λQ]].
        """
        stage, T = self.stage, around.shape
        n, m = stage.B.shape
        q, e = n, n + self.structure.q
        whiten = np.linalg.inv(T / stage.scales.x[:, None]) / stage.scales.x
        parts = [
            np.vstack((whiten @ stage.A @ T, stage.Cq @ T)),
            np.vstack((whiten @ stage.B, stage.Dqu)) * stage.scales.u,
            np.vstack((whiten @ stage.Bp, np.zeros((e - q, self.structure.p)))),
            np.vstack((np.zeros((n, len(self._M))), self._Cxi * around.ranges)),
        ]
        A = e + n
        B, Bp, Cxi = A + n, A + n + m, A + n + m + self.structure.p
        terms = sdp.TermList()
        _add_product(terms, self._Q, 0, 0, 0.5)
        _add_product(terms, self._Q, e, e, (1 - decay) / 2)
        _add_product(terms, self._Q, A, e, 1.0)
        _add_product(terms, self._Y, B, e, 1.0)
        columns = Cxi + np.arange(len(self._M))
        terms.add(self._M, columns, columns, -0.5 / decay)
        own = self.structure.new_variables(terms)
        self.structure.add_R(terms, own, q)
        self.structure.add_S(terms, own, Bp, Bp, -0.5)
        self.structure.add_G(terms, own, Bp, q)
        vectors = np.pad(np.hstack(parts).T, ((0, 0), (0, n)))
        return sdp.LMI(np.zeros((A, A)), vectors, terms.finish())

    def _limit(self, around: Design, row: Array) -> sdp.LMI:
        """[[s, C Q + Du Y], [∗, Q]]: the row stays within its room over the ellipsoid Q / s."""
        n = len(self._Q)
        weights = np.r_[row[:n] @ around.shape, row[n:] * self.stage.scales.u]
        terms = sdp.TermList()
        _add_product(terms, self._Q, 1, 1, 0.5)
        terms.add(np.vstack((self._Q, self._Y)), 0, 1 + np.arange(n), weights[:, None])
        terms.add(self._s, 0, 0, 0.5)
        return sdp.LMI(np.zeros((n + 1, n + 1)), np.zeros((0, n + 1)), terms.finish())

    def _inverse(self, numbers: Indices, weight: float) -> sdp.LMI:
        """[[Z, I], [I, Q]], which costs weight · tr Z ≥ weight · tr Q⁻¹."""
        n, terms = len(numbers), sdp.TermList()
        i, j = np.triu_indices(n)
        own = terms.new_own(len(i), weight * (i == j))
        _add_product(terms, own[_symmetric(n)], 0, 0, 0.5)
        _add_product(terms, numbers, n, n, 0.5)
        return sdp.LMI(
            np.eye(2 * n, k=n) + np.eye(2 * n, k=-n), np.zeros((0, 2 * n)), terms.finish()
        )

    def _cap(self, variable: int, most: float) -> sdp.LMI:
        terms = sdp.TermList()
        terms.add(np.array([self._s, variable]), 0, 0, np.array([0.5, -0.5 / most]))
        return sdp.LMI(np.zeros((1, 1)), np.zeros((0, 1)), terms.finish())

    def step(self, around: Design, decay: float) -> Design | None:
        """Minimise tr Q⁻¹ + s where the last Q is I. Repeating this maximises det(Q / s)."""
        n, count = len(self._Q), len(self._M)
        lmis = [self._contraction(around, decay), self._inverse(self._Q, 1 / n)]
        lmis += [self._limit(around, row) for row in self._rows]
        for variable, reached in zip(self._M, around.ranges):
            lmis.append(self._inverse(np.array([[variable]]), 1 / count))
            lmis.append(self._cap(variable, (1e3 / reached) ** 2))
        objective = np.r_[np.zeros(self._s), 1.0]
        solution = sdp.get_solver("builtin")(sdp.Program(objective, lmis), tolerance=1e-3)
        if solution.shared is None:
            return None
        y = solution.shared / solution.shared[self._s]
        try:
            shape = around.shape @ np.linalg.cholesky(y[self._Q])
        except np.linalg.LinAlgError:
            return None
        x, u = self.stage.scales.x, self.stage.scales.u
        K = u[:, None] * y[self._Y] @ np.linalg.inv(around.shape / x[:, None] @ y[self._Q]) / x
        return Design(
            shape,
            around.ranges * np.sqrt(y[self._M]),
            K,
            solution.own[0] / solution.shared[self._s],
        )

    def score(self, design: Design, decay: float) -> float:
        """Rate a design by its size, by the excitation that it withstands, and by its speed."""
        size = np.linalg.slogdet(design.shape)[1] / len(design.shape)
        withstood = (
            np.log(design.ranges).mean() if len(design.ranges) else _SPEED_WEIGHT * np.log(decay)
        )
        return float(size + withstood)


def _row_space(M: Array) -> Array:
    """Return orthonormal rows that span the rows of M."""
    _, singular, directions = np.linalg.svd(np.vstack((M, np.zeros(M.shape[1]))), False)
    return directions[singular > 1e-12]  # type: ignore[no-any-return]


def without_weaker(rows: Array) -> Array:
    """Drop each row that is a multiple, no longer than itself, of another."""
    rows = rows[rows.any(axis=1)]
    rows = rows[np.argsort(-np.linalg.norm(rows, axis=1), kind="stable")]
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return rows[~np.tril(np.abs(unit @ unit.T) > 1 - 1e-14, -1).any(axis=1)]  # type: ignore[no-any-return]
