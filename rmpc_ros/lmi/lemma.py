"""Lemma 1 as an LMI: at a fixed gain or linearised, for a point or for a cell.

With P = Wp + Wv K V, and E picking out q, a condition holds for every Δ if

    head + H(column · e₀ᵀ) + E R Eᵀ + H(P Gᵀ Eᵀ) − P S Pᵀ ≻ 0.

That is the paper's inequality after a Schur complement on S. Causality makes S ≻ 0 follow.
The shared variables are steps away from a given decision and gain, so that one which enters no
LMI stays where it was.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.lmi.conditions import Condition, Instance, Start
from rmpc_ros.lmi.stacked import Stacked
from rmpc_ros.sdp import LMI, TermList, Terms

# How the gain enters: held, free by Theorems 2 and 5, or free by the tangent of S⁻¹.
Form = Literal["fixed", "elimination", "tangent"]


class Layout:
    """Numbers the shared variables: d, γ², the law of d over a cell, K̄ and X."""

    def __init__(self, stacked: Stacked, form: Form, freedom: int, relaxed: bool) -> None:
        self.stacked, self.form, self.freedom, self.relaxed = stacked, form, freedom, relaxed
        self.gamma = stacked.decisions
        self.count = self.gamma + 1
        varies = np.arange(stacked.decisions) < stacked.alpha
        self.law = self._number(np.repeat(varies[:, None], freedom, axis=1))
        self.gain = self._number(stacked.causal & (form != "fixed"))
        step = stacked.innovation_step
        self.X = self._number((step[:, None] >= step) & (form == "elimination"))

    def _number(self, free: Mask) -> Indices:
        """Give each free entry the next number, and the others −1."""
        numbers = np.full(free.shape, -1)
        numbers[free] = self.count + np.arange(free.sum())
        self.count += int(free.sum())
        return numbers

    def extra(self, condition: Condition) -> tuple[int, int]:
        """Return how many rows the linearisation adds for p, and for the innovations."""
        if self.form == "fixed" or not condition.innovations:
            return 0, 0
        return len(condition.p), condition.innovations if self.form == "elimination" else 0


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the shared variables are zero."""

    start: Start
    point: Array  # (1, x₀, d)
    gain: Array
    KV: Array


def _add_matrix(terms: TermList, numbers: Indices, left: int, right: int, weight: float) -> None:
    """Add weight · H(left · Z · rightᵀ) for the matrix Z whose variables are `numbers`."""
    i, j = np.nonzero(numbers >= 0)
    terms.add(numbers[i, j], left + i, right + j, weight)


def _terms(c: Condition, layout: Layout) -> Terms:
    """List the variables' terms. The rows are (s, q, p, ω, ξ), the vectors (Wd, P, Z, T₂)."""
    stacked, multipliers, terms = layout.stacked, c.multipliers, TermList()
    p_rows, omega_rows = layout.extra(c)
    q, p, omega, xi = c.head, c.size, c.size + p_rows, c.size + p_rows + omega_rows
    Wd = xi + layout.freedom
    P = Wd + len(c.decisions)
    Z = P + len(c.p)
    T2 = Z + c.innovations if c.kind == "cost" else Wd  # only the cost's Wd has a scale

    free = np.where((c.decisions != stacked.t) | layout.relaxed, c.decisions, -1)
    _add_matrix(terms, free[:, None], Wd, 0, 1.0)

    own = multipliers.new_variables(terms)
    multipliers.add_R(terms, own, q)
    if not p_rows:  # −P S Pᵀ
        multipliers.add_S(terms, own, P, P, -0.5)
        multipliers.add_G(terms, own, P, q)
    elif layout.form == "elimination":  # T₁ + H(Eω V T₃) + H((T₂ K̄ − Eω X) Z)
        multipliers.add_S(terms, own, P, p, 1.0)
        multipliers.add_S(terms, own, p, p, 0.5)
        multipliers.add_G(terms, own, P, q)
        _add_matrix(terms, layout.X[:omega_rows, :omega_rows], omega, Z, -1.0)
    else:  # −C⁻¹ S C⁻ᵀ
        multipliers.add_S(terms, own, P, P, -0.5)
    if p_rows:
        _add_matrix(terms, layout.gain[c.inputs, : c.innovations], T2, Z, 1.0)

    head = np.arange(c.head)
    if c.kind == "cost":
        terms.add(layout.gamma, 0, 0, 0.5)
    elif c.kind == "ball":
        terms.add(stacked.alpha, head, head, 0.5)
        if c.relaxed and layout.relaxed:
            terms.add(stacked.t, head, head, 0.5)
    elif c.kind == "group":
        mu, M = terms.new_own(1), terms.new_own(c.head - 1)
        terms.add(mu, 0, head, np.where(head == 0, 1.0, -1.0))
        terms.add(M, head[1:], head[1:])
        terms.add(M, 0, head[1:], -1.0)

    if layout.freedom:  # Theorem 6, with the cell centred and of unit half-width
        _add_matrix(terms, layout.law[c.decisions], Wd, xi, 1.0)
        D, axes = terms.new_own(layout.freedom), xi + np.arange(layout.freedom)
        terms.add(D, axes, axes, 0.5)
        terms.add(D, 0, 0, -0.5)
    return terms.finish()


def terms_of(c: Condition, layout: Layout) -> Terms:
    """Return a condition's terms, which are built once for each layout."""
    if layout not in c.terms:
        c.terms[layout] = _terms(c, layout)
    return c.terms[layout]


def describe(instance: Instance, layout: Layout, origin: Origin, around: Array | None) -> LMI:
    """Return the LMI of one condition. `around` holds the multipliers to linearise about."""
    c, stacked = instance.condition, layout.stacked
    p_rows, omega_rows = layout.extra(c)
    n = c.size + p_rows + omega_rows + layout.freedom
    first, last = len(c.decisions), len(c.decisions) + len(c.p)
    added = c.innovations + len(c.inputs) * (c.kind == "cost") if p_rows else 0
    half = np.zeros((n, n))  # the constant is half + halfᵀ
    vectors = np.zeros((last + added, n))
    Wd, P = vectors[:first], vectors[first:last]

    half[0, : c.size] = instance.column(origin.point)
    Wd[:, : c.size] = c.Wd_T / instance.scale
    if c.kind == "cost":
        half.flat[n + 1 : c.head * (n + 1) : n + 1] = 0.5
    elif c.kind == "ball":
        half.flat[: c.head * (n + 1) : n + 1] += origin.point[stacked.d_columns][stacked.alpha] / 2
    if layout.freedom:
        spread = c.W[:, stacked.x0_columns] @ origin.start.spread / instance.scale
        half[: c.size, n - layout.freedom :] = spread

    if not p_rows:
        P[:, : c.size] = c.closed_loop(origin.KV)
    else:
        assert around is not None
        linearise = _eliminate if layout.form == "elimination" else _take_tangent
        linearise(c, origin, around, half, P, vectors[last : last + c.innovations])
        if c.kind == "cost":
            vectors[last + c.innovations :, : c.size] = c.Wv_T[c.inputs]
    return LMI(half + half.T, vectors, terms_of(c, layout))


def _eliminate(
    c: Condition, origin: Origin, around: Array, half: Array, P: Array, Z: Array
) -> None:
    """Theorems 2 and 5, where Z = Y* − Eωᵀ and Y* = V T₃* + (T₂ K*)ᵀ."""
    p = slice(c.size, c.size + len(c.p))
    omega = slice(p.stop, p.stop + c.innovations)
    P[:, : c.size] = c.Wp_T
    P[:, omega] = c.V.T
    step = origin.gain[:, : c.innovations].T @ c.Wv_T  # (T₂ K*)ᵀ
    Z[:, : c.size] = step
    Z[:, c.head : c.size] += c.V @ c.multipliers.Gt(around)
    Z[:, p] = c.V @ c.multipliers.S(around)
    Z[:, omega] = -np.eye(c.innovations)
    half[: c.size] += step.T @ Z
    half[omega] -= Z


def _take_tangent(
    c: Condition, origin: Origin, around: Array, half: Array, P: Array, Z: Array
) -> None:
    """Hold G, and bound S⁻¹ below by its tangent at S* = C Cᵀ. That leaves K entirely free:

    [[head + H(column · e₀ᵀ) + E R Eᵀ + H(P G*ᵀ Eᵀ), P C], [∗, 2I − C⁻¹ S C⁻ᵀ]] ≻ 0.
    """
    p = slice(c.size, c.size + len(c.p))
    C = dpotrf(c.multipliers.S(around), lower=1, clean=1)[0]
    right = np.zeros((len(c.p), len(half)))
    if not c.multipliers.diagonal:
        right[:, c.head : c.size] = c.multipliers.Gt(around)
    right[:, p] = C
    P[:, p] = dtrtri(C, lower=1)[0].T
    Z[:] = c.V @ right
    half[: c.size] += c.closed_loop(origin.KV).T @ right
    half[p, p] += np.eye(len(c.p))
