"""Lemma 1: from a condition that must hold for every Δ to one matrix inequality.

A `Condition` gives (s, q) = column + P p, where P = Wp + Wv K V depends on the gain K. Let E pick
q out of (s, q), and write H(M) for M + Mᵀ. The condition holds for every Δ if there are
*multipliers* S ≻ 0, R and G, of the structure that `Multipliers` describes, with

    head + H(column · e₀ᵀ) + E R Eᵀ + H(P Gᵀ Eᵀ) − P S Pᵀ ≻ 0.                              (∗)

That is the paper's inequality after a Schur complement on S. The program need not ask for S ≻ 0,
which follows from causality, but the check does.

(∗) multiplies the gain by the multipliers, so it is linear only in one of three *forms*:

| Form          | The gain is                                         | See             |
|---------------|-----------------------------------------------------|-----------------|
| `fixed`       | held, as in Theorems 1 and 4                        | `_hold_gain`    |
| `elimination` | K̄ X⁻¹ with both as variables, by Theorems 2 and 5   | `_eliminate`    |
| `tangent`     | free, while G is held and a tangent replaces S⁻¹    | `_take_tangent` |

A star marks a value at the plan about which a form is linearised. An LMI is made in two parts:
`terms_of` says where each variable enters, which never changes, and `lmi_of` adds this tick's
numbers. The shared variables are steps away from an `Origin`, so one that enters no LMI stays put.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.lmi.conditions import Condition, Instance, Start
from rmpc_ros.lmi.stacked import Stacked
from rmpc_ros.sdp import LMI, TermList, Terms

Form = Literal["fixed", "elimination", "tangent"]


class Layout:
    """Numbers the variables that the LMIs of one program share. An entry that is fixed gets −1.

    Attributes:
        form: How the gain enters.
        freedom: The number of axes ξ of the cell, which is zero for a single start state.
        relaxed: Whether the program minimises β, and so lets t widen the limits.
        gamma: The number of γ². The entries of d come before it, under their own numbers.
        d_slopes: The numbers of the decision's slopes along the axes of a cell.
        gain, X: The numbers of the entries of K̄ and of X.
        count: How many shared variables there are.
    """

    def __init__(self, stacked: Stacked, form: Form, freedom: int, relaxed: bool) -> None:
        self.stacked, self.form, self.freedom, self.relaxed = stacked, form, freedom, relaxed
        self.gamma = stacked.decisions
        self.count = self.gamma + 1
        varies_over_a_cell = np.arange(stacked.decisions) < stacked.alpha
        self.d_slopes = self._number(np.repeat(varies_over_a_cell[:, None], freedom, axis=1))
        self.gain = self._number(stacked.causal & (form != "fixed"))
        lower_triangle = stacked.innovation_step[:, None] >= stacked.innovation_step
        self.X = self._number(lower_triangle & (form == "elimination"))

    def _number(self, free: Mask) -> Indices:
        """Give each free entry the next number, and the others −1."""
        numbers = np.full(free.shape, -1)
        numbers[free] = self.count + np.arange(free.sum())
        self.count += int(free.sum())
        return numbers


@dataclass(frozen=True, eq=False)
class Origin:
    """The plan at which the shared variables are zero."""

    start: Start
    point: Array  # (1, x₀, d)
    gain: Array  # K*
    KV: Array  # K* V


class _Places(NamedTuple):
    """Where each part of one LMI begins.

    Its rows are (s, q, p, ω, ξ). A linearised form adds p, `elimination` also adds the innovations
    ω, and a cell adds its axes ξ. A term is made of two vectors: the unit vectors have the numbers
    of the rows, and the columns of the matrices Wd, P, Z and T₂ follow them.
    """

    form: Form  # "fixed" under any layout, if no feedback can act on the condition
    q: int
    p: int
    omega: int
    xi: int
    Wd: int  # which is also the number of rows
    P: int
    Z: int
    T2: int
    end: int


def _places(c: Condition, layout: Layout) -> _Places:
    form = layout.form if c.innovations and len(c.p) else "fixed"
    linearised = form != "fixed"
    omega = c.size + (len(c.p) if linearised else 0)
    xi = omega + (c.innovations if form == "elimination" else 0)
    Wd = xi + layout.freedom
    P = Wd + len(c.decisions)
    Z = P + len(c.p)
    end = Z + (c.innovations if linearised else 0)
    # T₂ is Wv. That is the first columns of Wd, except in the cost, whose Wd is scaled.
    T2 = Wd
    if linearised and c.kind == "cost":
        T2, end = end, end + len(c.inputs)
    return _Places(form, c.head, c.size, omega, xi, Wd, P, Z, T2, end)


# Where the variables enter.


def terms_of(c: Condition, layout: Layout) -> Terms:
    """Return a condition's terms, which are built once for each layout."""
    if layout not in c.terms:
        terms, at = TermList(), _places(c, layout)
        _add_decision(terms, c, layout, at)
        _add_multipliers(terms, c, layout, at)
        _add_head(terms, c, layout)
        if layout.freedom:
            _add_cell(terms, c, layout, at)
        c.terms[layout] = terms.finish()
    return c.terms[layout]


def _add_matrix(terms: TermList, numbers: Indices, left: int, right: int, weight: float) -> None:
    """Add weight · H(left · M · rightᵀ) for the matrix M whose variables are `numbers`."""
    i, j = np.nonzero(numbers >= 0)
    terms.add(numbers[i, j], left + i, right + j, weight)


def _add_decision(terms: TermList, c: Condition, layout: Layout, at: _Places) -> None:
    """Add H(Wd d e₀ᵀ). The entry t is a variable only while β is minimised."""
    numbers = np.where((c.decisions != layout.stacked.t) | layout.relaxed, c.decisions, -1)
    _add_matrix(terms, numbers[:, None], at.Wd, 0, 1.0)


def _add_multipliers(terms: TermList, c: Condition, layout: Layout, at: _Places) -> None:
    """Add the terms in R, S and G, and in a linearised form those in the gain."""
    multipliers = c.multipliers
    own = multipliers.new_variables(terms)
    multipliers.add_R(terms, own, at.q)
    if at.form == "fixed":  # H(P Gᵀ Eᵀ) − P S Pᵀ
        multipliers.add_S(terms, own, at.P, at.P, -0.5)
        multipliers.add_G(terms, own, at.P, at.q)
        return

    if at.form == "elimination":  # T₁ + H(Eω V T₃) − H(Eω X Z), where Eω picks the rows ω
        multipliers.add_S(terms, own, at.P, at.p, 1.0)
        multipliers.add_S(terms, own, at.p, at.p, 0.5)
        multipliers.add_G(terms, own, at.P, at.q)
        _add_matrix(terms, layout.X[: c.innovations, : c.innovations], at.omega, at.Z, -1.0)
    else:  # −C⁻¹ S C⁻ᵀ
        multipliers.add_S(terms, own, at.P, at.P, -0.5)
    _add_matrix(terms, layout.gain[c.inputs, : c.innovations], at.T2, at.Z, 1.0)  # H(T₂ K̄ Z)


def _add_head(terms: TermList, c: Condition, layout: Layout) -> None:
    """Add the variables of `head`, as the table in `conditions` has them."""
    stacked, rows = layout.stacked, np.arange(c.head)
    if c.kind == "cost":
        terms.add(layout.gamma, 0, 0, 0.5)
    elif c.kind == "ball":
        terms.add(stacked.alpha, rows, rows, 0.5)
        if c.relaxed and layout.relaxed:
            terms.add(stacked.t, rows, rows, 0.5)
    elif c.kind == "group":
        mu, M = terms.new_own(1), terms.new_own(c.head - 1)
        terms.add(mu, 0, rows, np.where(rows == 0, 1.0, -1.0))
        terms.add(M, rows[1:], rows[1:])
        terms.add(M, 0, rows[1:], -1.0)


def _add_cell(terms: TermList, c: Condition, layout: Layout, at: _Places) -> None:
    """Theorem 6: make the LMI hold for all |ξ| ≤ 1, with one more multiplier Dᵢ for each axis."""
    _add_matrix(terms, layout.d_slopes[c.decisions], at.Wd, at.xi, 1.0)
    D, axes = terms.new_own(layout.freedom), at.xi + np.arange(layout.freedom)
    terms.add(D, axes, axes, 0.5)
    terms.add(D, 0, 0, -0.5)


# This tick's numbers.


class _Numbers(NamedTuple):
    """The arrays of one LMI, which the steps below fill in. Each vector is a row."""

    half: Array  # the LMI's constant is half + halfᵀ
    Wd: Array
    P: Array
    Z: Array


def lmi_of(instance: Instance, layout: Layout, origin: Origin, around: Array | None) -> LMI:
    """Return the LMI of one condition. `around` holds the multipliers to linearise about."""
    c, at = instance.condition, _places(instance.condition, layout)
    size = at.Wd
    vectors = np.zeros((at.end - size, size))
    P_begins, Z_begins = at.P - size, at.Z - size
    numbers = _Numbers(
        half=np.zeros((size, size)),
        Wd=vectors[:P_begins],
        P=vectors[P_begins:Z_begins],
        Z=vectors[Z_begins : Z_begins + c.innovations],
    )

    _write_nominal_part(numbers, instance, layout, origin)
    if at.form == "fixed":
        _hold_gain(numbers, c, origin)
    else:
        assert around is not None
        linearise = _eliminate if at.form == "elimination" else _take_tangent
        linearise(numbers, c, at, origin, around)
        if c.kind == "cost":
            vectors[at.T2 - size :, : c.size] = c.Wv_T[c.inputs]
    return LMI(numbers.half + numbers.half.T, vectors, terms_of(c, layout))


def _write_nominal_part(
    numbers: _Numbers, instance: Instance, layout: Layout, origin: Origin
) -> None:
    """Write head + H(column · e₀ᵀ) at the origin, and how the column moves with d and with ξ."""
    c, stacked, half = instance.condition, layout.stacked, numbers.half
    half[0, : c.size] = instance.column(origin.point)
    numbers.Wd[:, : c.size] = c.Wd_T / instance.scale

    diagonal = half.ravel()[:: len(half) + 1]  # a view
    if c.kind == "cost":
        diagonal[1 : c.head] = 0.5
    elif c.kind == "ball":
        radius = origin.point[stacked.d_columns][stacked.alpha]
        diagonal[: c.head] += radius / 2

    if layout.freedom:
        along_axes = c.W[:, stacked.x0_columns] @ origin.start.spread / instance.scale
        half[: c.size, -layout.freedom :] = along_axes


def _hold_gain(numbers: _Numbers, c: Condition, origin: Origin) -> None:
    """Theorems 1 and 4: with P a known matrix, (∗) is linear as it stands."""
    numbers.P[:, : c.size] = c.closed_loop(origin.KV)


def _eliminate(numbers: _Numbers, c: Condition, at: _Places, origin: Origin, around: Array) -> None:
    """Theorems 2 and 5. Before the Schur complement, (∗) reads T₁ + H(T₂ K V T₃) ≻ 0.

    T₁ is its value with no feedback, T₂ = Wv, and T₃ = [Gᵀ Eᵀ, S] holds the multipliers. For any
    fixed Y, the Elimination Lemma gives an LMI in K̄ = K X that implies it:

        T₁ + H(Eω V T₃) + H((T₂ K̄ − Eω X) Z) ≻ 0,    Z = Y − Eωᵀ.

    With Y = V T₃* + (T₂ K*)ᵀ, the origin's plan meets that LMI at X = I.
    """
    half, P, Z = numbers.half, numbers.P, numbers.Z
    s_and_q, q = slice(c.size), slice(at.q, at.p)
    p, omega = slice(at.p, at.omega), slice(at.omega, at.xi)

    # The multipliers act on p's effect with no feedback, and on the innovations.
    P[:, s_and_q] = c.Wp_T
    P[:, omega] = c.V.T

    feedback = origin.gain[:, : c.innovations].T @ c.Wv_T  # (T₂ K*)ᵀ
    Z[:, s_and_q] = feedback
    Z[:, q] += c.V @ c.multipliers.Gt(around)
    Z[:, p] = c.V @ c.multipliers.S(around)
    Z[:, omega] = -np.eye(c.innovations)

    # The last term at the origin, where K̄ = K* and X = I.
    half[s_and_q] += feedback.T @ Z
    half[omega] -= Z


def _take_tangent(
    numbers: _Numbers, c: Condition, at: _Places, origin: Origin, around: Array
) -> None:
    """Hold G at G*, and bound S⁻¹ below by its tangent at S* = C Cᵀ.

    A Schur complement moves P out of the product P S Pᵀ, and leaves S⁻¹ in a corner. With the
    tangent in its place, the inequality is linear in the gain, and implies (∗):

        [[head + H(column · e₀ᵀ) + E R Eᵀ + H(P G*ᵀ Eᵀ), P C], [∗, 2I − C⁻¹ S C⁻ᵀ]] ≻ 0.
    """
    q, p = slice(at.q, at.p), slice(at.p, at.omega)
    C = dpotrf(c.multipliers.S(around), lower=1, clean=1)[0]

    # All that multiplies P from the right: [G*ᵀ Eᵀ, C].
    beside_P = np.zeros((len(c.p), len(numbers.half)))
    if not c.multipliers.diagonal:
        beside_P[:, q] = c.multipliers.Gt(around)
    beside_P[:, p] = C
    numbers.half[: c.size] += c.closed_loop(origin.KV).T @ beside_P  # at the origin's gain
    numbers.Z[:] = c.V @ beside_P  # and for a step away from it

    # The corner. Here the vectors in P's place are the columns of C⁻¹.
    numbers.half[p, p] += np.eye(len(c.p))
    numbers.P[:, p] = dtrtri(C, lower=1)[0].T
