"""Synthesis of the terminal law and set from the plant and its limits alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog

from rmpc_ros import sdp
from rmpc_ros.arrays import Array, Indices
from rmpc_ros.lmi.multipliers import Multipliers
from rmpc_ros.lmi.stage import Stage
from rmpc_ros.lmi.terminal import TerminalSet
from rmpc_ros.offline.invariance import SteadyLimits, complete, excitation
from rmpc_ros.problem import Problem, ProblemError

# Candidates for 1 − λ, the least share by which ‖L e‖² falls in one step.
_DECAYS = (0.7, 0.5, 0.35, 0.22, 0.14, 0.09, 0.055, 0.035, 0.02, 0.012, 0.007, 0.003, 0.001, 1e-4)
_ROOM = 0.75  # of a limit that the equilibrium also uses up: the set seldom sits in the middle
_SPEED_WEIGHT = 0.04  # of log(1 − λ), beside the mean log of the semi-axes
_WIDEST = 10.0  # typical sizes, for a state that has no limit
_ROUNDS = 4


def symmetric_variables(n: int, first: int = 0) -> Indices:
    """Number the entries of a symmetric matrix, from `first` on."""
    numbers = np.zeros((n, n), dtype=np.int64)
    i, j = np.triu_indices(n)
    numbers[i, j] = numbers[j, i] = first + np.arange(len(i))
    return numbers


def add_product(terms: sdp.TermList, numbers: Indices, left: int, right: int, weight: float) -> None:
    """Add weight · H(left · Z · rightᵀ) for the matrix Z whose variables are `numbers`."""
    i, j = np.indices(numbers.shape)
    terms.add(numbers, left + i, right + j, weight)


@dataclass(frozen=True, eq=False)
class _Design:
    shape: Array  # the ellipsoid is shape · (unit ball)
    ranges: Array  # of each group of excitations that the ellipsoid withstands
    K: Array
    multipliers: Array


class _Synthesis:
    """The largest ellipsoid about one equilibrium that contracts at a given rate."""

    def __init__(self, stage: Stage, limits: SteadyLimits, room: Array, steady: Array) -> None:
        self.stage, self.structure = stage, Multipliers(stage.blocks)
        n, m = stage.B.shape
        rows = np.vstack((np.hstack((limits.C, limits.Du)) / room[:, None],
                          np.diag(1 / (_WIDEST * np.r_[stage.scales.x, stage.scales.u]))))  # fmt: skip
        self._rows = _without_weaker(rows)

        # q = Cξ ξ at an equilibrium. ξ is the constant, if it matters, then the part of θ that does.
        _, singular, directions = np.linalg.svd(steady[:, 1:]) if steady.size else (0, np.zeros(0), np.eye(steady.shape[1] - 1))
        directions = directions[: int((singular > 1e-12).sum())]
        self.constant = bool((np.abs(steady[:, 0]) > 1e-12).any())
        self.picks = np.block([[np.ones((int(self.constant), 1)), np.zeros((int(self.constant), directions.shape[1]))],
                               [np.zeros((len(directions), 1)), directions]])  # fmt: skip
        self._Cxi = steady @ self.picks.T

        self._Q = symmetric_variables(n)
        self._Y = self._Q.max() + 1 + np.arange(m * n).reshape(m, n)
        self._M = self._Y.max() + 1 + np.arange(len(self.picks))
        self._s = self._Y.max() + 1 + len(self._M)

    def first(self) -> _Design:
        """Return the coordinates in which to start."""
        return _Design(np.diag(self.stage.scales.x), np.ones(len(self._M)), np.zeros(0), np.zeros(0))

    def _contraction(self, around: _Design, decay: float) -> sdp.LMI:
        """[[Q − Bp S Bpᵀ, Bp Gᵀ, AQ + BY], [∗, R − Cξ M Cξᵀ / (1 − λ), Cq Q + Dqu Y], [∗, ∗, λQ]]."""
        stage, T = self.stage, around.shape
        n, m = stage.B.shape
        q, e = n, n + self.structure.q
        whiten = np.linalg.inv(T)
        parts = [
            np.vstack((whiten @ stage.A @ T, stage.Cq @ T)),
            np.vstack((whiten @ stage.B, stage.Dqu)) * stage.scales.u,
            np.vstack((whiten @ stage.Bp, np.zeros((e - q, self.structure.p)))),
            np.vstack((np.zeros((n, len(self._M))), self._Cxi * around.ranges)),
        ]
        A = e + n
        B, Bp, Cxi = A + n, A + n + m, A + n + m + self.structure.p
        terms = sdp.TermList()
        add_product(terms, self._Q, 0, 0, 0.5)
        add_product(terms, self._Q, e, e, (1 - decay) / 2)
        add_product(terms, self._Q, A, e, 1.0)
        add_product(terms, self._Y, B, e, 1.0)
        columns = Cxi + np.arange(len(self._M))
        terms.add(self._M, columns, columns, -0.5 / decay)
        own = self.structure.new_variables(terms)
        self.structure.add_R(terms, own, q)
        self.structure.add_S(terms, own, Bp, Bp, -0.5)
        self.structure.add_G(terms, own, Bp, q)
        vectors = np.pad(np.hstack(parts).T, ((0, 0), (0, n)))
        return sdp.LMI(np.zeros((A, A)), vectors, terms.finish())

    def _limit(self, around: _Design, row: Array) -> sdp.LMI:
        """[[s, C Q + Du Y], [∗, Q]]: the row stays within its room over the ellipsoid Q / s."""
        n = len(self._Q)
        weights = np.r_[row[:n] @ around.shape, row[n:] * self.stage.scales.u]
        terms = sdp.TermList()
        add_product(terms, self._Q, 1, 1, 0.5)
        terms.add(np.vstack((self._Q, self._Y)), 0, 1 + np.arange(n), weights[:, None])
        terms.add(self._s, 0, 0, 0.5)
        return sdp.LMI(np.zeros((n + 1, n + 1)), np.zeros((0, n + 1)), terms.finish())

    def _inverse(self, numbers: Indices, weight: float) -> sdp.LMI:
        """[[Z, I], [I, Q]], which costs weight · tr Z ≥ weight · tr Q⁻¹."""
        n, terms = len(numbers), sdp.TermList()
        i, j = np.triu_indices(n)
        own = terms.new_own(len(i), weight * (i == j))
        add_product(terms, own[symmetric_variables(n)], 0, 0, 0.5)
        add_product(terms, numbers, n, n, 0.5)
        return sdp.LMI(np.eye(2 * n, k=n) + np.eye(2 * n, k=-n), np.zeros((0, 2 * n)), terms.finish())

    def _cap(self, variable: int, most: float) -> sdp.LMI:
        terms = sdp.TermList()
        terms.add(np.array([self._s, variable]), 0, 0, np.array([0.5, -0.5 / most]))
        return sdp.LMI(np.zeros((1, 1)), np.zeros((0, 1)), terms.finish())

    def step(self, around: _Design, decay: float) -> _Design | None:
        """Minimise tr Q⁻¹ + s in coordinates where the last Q is I. Repeated, it maximises det Q."""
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
        K = self.stage.scales.u[:, None] * y[self._Y] @ np.linalg.inv(around.shape @ y[self._Q])
        return _Design(shape, around.ranges * np.sqrt(y[self._M]), K, solution.own[0] / solution.shared[self._s])

    def score(self, design: _Design, decay: float) -> float:
        """Rate a design by its size, by the excitation that it withstands, and by its speed."""
        size = np.linalg.slogdet(design.shape)[1] / len(design.shape)
        withstood = np.log(design.ranges).mean() if len(design.ranges) else _SPEED_WEIGHT * np.log(decay)
        return float(size + withstood)


def _without_weaker(rows: Array) -> Array:
    """Drop each row that is a multiple, no longer than itself, of another."""
    rows = rows[rows.any(axis=1)]
    rows = rows[np.argsort(-np.linalg.norm(rows, axis=1), kind="stable")]
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return rows[~np.tril(np.abs(unit @ unit.T) > 1 - 1e-14, -1).any(axis=1)]  # type: ignore[no-any-return]


def _equilibria(stage: Stage) -> tuple[Array, Array]:
    """Return (Ex, Eu), whose columns span the nominal equilibria at their typical size."""
    n, scale = len(stage.A), np.r_[stage.scales.x, stage.scales.u]
    balance = np.hstack((stage.A - np.eye(n), stage.B)) * scale / scale[:n, None]
    basis = null_space(balance, rcond=1e-12)
    basis = np.where(np.abs(basis) > 1e-14, basis, 0.0) * scale[:, None]
    return basis[:n], basis[n:]


def _centres(rows: Array) -> list[Array]:
    """Return equilibria with room to every limit: the origin if it has some, and the roomiest."""
    count = rows.shape[1] - 1
    if rows[:, 0].min(initial=1) >= 0.5:
        return [np.zeros(count)]
    roomiest = linprog(
        np.r_[np.zeros(count), -1.0],
        np.column_stack((-rows[:, 1:], np.ones(len(rows)))),
        rows[:, 0],
        bounds=[(None, None)] * count + [(None, 1)],
    ).x[:-1]
    candidates = [np.zeros(count), roomiest] if rows[:, 0].min() > 0.05 else [roomiest, roomiest / 3]
    return [theta for theta in candidates if (rows @ np.r_[1.0, theta]).min() > 1e-9]


def _unstabilisable(stage: Stage) -> bool:
    """The Hautus test on the nominal plant."""
    scale = stage.scales.x
    A, B = stage.A * scale / scale[:, None], stage.B * stage.scales.u / scale[:, None]
    return any(
        abs(pole) > 1 - 1e-9
        and np.linalg.matrix_rank(np.hstack((A - pole * np.eye(len(A)), B)), 1e-8) < len(A)
        for pole in np.linalg.eigvals(A)
    )


def compute_terminal_set(problem: Problem) -> TerminalSet:
    """Return a checked terminal law and family of invariant sets, or say why there is none."""
    stage = Stage(problem)
    limits = SteadyLimits(problem, stage)
    Ex, Eu = _equilibria(stage)
    rows, steady = limits.at_equilibria(Ex, Eu), excitation(stage, Ex, Eu)
    cause = "no equilibrium lies strictly inside the limits"
    if _unstabilisable(stage):
        cause = "the nominal plant has a mode that does not decay and that no input can reach"
    else:
        for centre in _centres(rows):
            move = np.eye(len(centre) + 1)  # (1, θ) = move · (1, θ − centre)
            move[1:, 0] = centre
            room = rows @ move[:, 0] * np.where(np.abs(rows[:, 1:]).max(axis=1) > 1e-9, _ROOM, 1)
            synthesis = _Synthesis(stage, limits, room, steady @ move)
            with sdp.one_thread():
                designs = _scan(synthesis)
            cause = (
                "no linear law makes every admissible plant contract: the uncertainty is likely "
                "too wide, given that it may change at every step"
            )
            for decay, design in designs:
                floor = synthesis.picks / design.ranges[:, None] @ np.linalg.inv(move)
                L = np.linalg.inv(design.shape)
                found = complete(problem, Ex, Eu, design.K, L, floor, 1 - decay, design.multipliers)
                if found is not None:
                    slack = found.slack(Ex @ centre, centre)
                    if slack.min(initial=1) > 0.01 * (rows @ move[:, 0]).min(initial=1):
                        return found
                    cause = (
                        "the disturbance, or uncertainty at the set-point, drives every invariant "
                        f"set that was found past the limit {found.names[slack.argmin()]}"
                    )
    raise ProblemError(f"no invariant set: {cause}", problem.source, key="terminal")


def _scan(synthesis: _Synthesis) -> list[tuple[float, _Design]]:
    """Return a design for each feasible rate of decay, best first."""
    designs: list[tuple[float, float, _Design]] = []
    around = synthesis.first()
    for decay in _DECAYS:
        design = None
        for _ in range(_ROUNDS):
            better = synthesis.step(around, decay)
            if better is None:
                break
            settled = synthesis.score(better, decay) - synthesis.score(around, decay)
            design = around = better
            if abs(settled) < 0.02:
                break
        if design is not None:
            designs.append((synthesis.score(design, decay), decay, design))
            if designs[-1][0] < max(entry[0] for entry in designs) - 0.01:
                break
    return [entry[1:] for entry in sorted(designs, key=lambda entry: -entry[0])]
