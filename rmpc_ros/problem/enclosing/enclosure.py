"""The sampled plant, enclosed in the form x⁺ = A x + B u + Bp Δ q + Bw w.

With u, w and the parameters held over a sample of length T, the exact step is

    x⁺ = Φ(δ) (x, u, w),   Φ(δ) = the first n rows of exp(T [A(δ) B(δ) Bw(δ); 0]).

Φ(δ) − Φ(0) is zero on each motion that never excites an uncertain term, and reaches only the
states that such a term can drive. The enclosure is built between those two subspaces. That keeps
p and q short, and q is zero at each equilibrium that does not depend on the parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.analysis import spectral_radius
from rmpc_ros.problem.enclosing.exponential import Polynomial, exponential
from rmpc_ros.problem.enclosing.factorisation import exact_product, invariant_rows, product
from rmpc_ros.problem.enclosing.remainder import cover, power_of_two, round_up
from rmpc_ros.problem.enclosing.structure import only_the_mean_counts, uncertain_entries
from rmpc_ros.problem.model import AffineMatrix, Model
from rmpc_ros.problem.reading.sections.plant import StatedPlant

_ROUNDING = 1e-13  # of the terms of Φ, added to the error of its polynomial


@dataclass(frozen=True, eq=False)
class Remainder:
    """What a plant that is affine in δ leaves out: Bp Δ (C (x, u)) + Bw w, with |w| ≤ bound."""

    Bp: Array  # of one full block; no columns if there is none
    C: Array
    Bw: Array
    bound: Array  # (N, columns of Bw)


class _Blocks(NamedTuple):
    """Σ δᵢ slopes[i] + Bp Δ C, which acts on (x, u)."""

    slopes: Array
    Bp: Array
    C: Array


class Enclosure(NamedTuple):
    """A discrete plant that is affine in δ, and a remainder. Together they hold the true one."""

    plant: StatedPlant
    remainder: Remainder


class Sampled(NamedTuple):
    """A stated plant over one sample. The first axis of M runs over 1 and each δ."""

    plant: StatedPlant
    M: Array  # [A B Bw; 0]
    Phi: Polynomial
    flow: Array  # the nominal M of a continuous plant, and zero for a discrete one
    swaying: Array


def sampled(plant: StatedPlant, sample_time: float, sway: Mapping[str, float]) -> Sampled:
    """Sample a plant. `sway` is half the width over which each δ may move within a sample."""
    n, stated = len(plant.model.A), plant.stacked()
    names, width = list(stated.slopes), stated.nominal.shape[1]
    M = np.zeros((1 + len(names), width, width))
    M[:, :n] = [stated.nominal, *stated.slopes.values()]
    swaying = np.array([sway[name] for name in names])
    if plant.continuous:
        return Sampled(plant, M, _sample(plant, M * sample_time, swaying), M[0], swaying)
    flow = np.zeros((width, width))
    Phi = Polynomial(np.eye(len(M), len(names), -1), M, error=np.zeros_like(flow))
    return Sampled(plant, M, Phi, flow, swaying)


def enclose(
    sample: Sampled, inputs: Array, states: Array | None = None
) -> tuple[Enclosure, Enclosure]:
    """The enclosure, and an untrimmed one that also covers what the structure shows to be zero.

    The untrimmed one is what earlier tables were built for: see `folding.unfolded`.

    `inputs` and `states` are typical sizes, which affect how tight the result is and not whether
    it is sound. With no `states`, it is shaped as for a table of format 1, which depends on units.
    """
    plant, M, Phi, flow, swaying = sample
    (n, m), names, width = plant.model.B.shape, list(plant.stacked().slopes), M.shape[1]

    nominal, slopes = Phi.coefficients[0, :n], Phi.coefficients[1 : len(M), :n, : n + m]
    model = replace(plant.model, A=nominal[:, :n], B=nominal[:, n : n + m], Bw=nominal[:, n + m :])

    # The uncertain effect of x and u.
    trimmed = untrimmed = _Blocks(slopes, np.zeros((n, 0)), np.zeros((0, n + m)))
    if plant.continuous and names:
        square, sizes = M[:, : n + m, : n + m], None if states is None else np.r_[states, inputs]
        seen, columns = invariant_rows(np.vstack(list(square[1:, :n])), square[0], sizes)
        driven, rows = _driven(square[1:, :n], flow, states)
        # If no δ drives what a δ sees, and each is held, then Φ is affine as it stands.
        curved = exact_product(seen[:, :n], driven).any()
        if driven.size and (curved or swaying.any()):
            spread = typical_motion(model, inputs, states)
            rounded = power_of_two if states is None else _to_six_digits
            out, into = _sizes(spread[rows], rounded), _sizes(seen @ spread, rounded)
            parts = Phi.coefficients[1:, rows][:, :, columns] * into / out[:, None]
            error = (Phi.error + _ROUNDING * Phi.bound)[rows][:, columns] * into / out[:, None]
            S, L, R = cover(Phi.powers[1:], parts, error)
            driven, seen = driven * out, seen / into[:, None]
            slopes = np.array([exact_product(exact_product(driven, part), seen) for part in S])
            untrimmed = _Blocks(slopes, product(driven, L), product(R, seen))
            if curved or not only_the_mean_counts(square[0], square[1:][swaying > 0]):
                trimmed = untrimmed

    # q cannot depend on w, so the uncertain part of w's effect is a disturbance of its own.
    # Along each direction, it is at most the gains times |w|.
    directions = np.zeros((n, 0))
    gains = untrimmed_gains = np.zeros((0, width - n - m))
    if names and model.bound.size:
        directions, rows = _driven(
            M[1:, :n] if plant.continuous else M[1:, :n, n + m :], flow, states
        )
        gains = (np.abs(Phi.coefficients[1:]).sum(axis=0) + Phi.error)[rows, n + m :]
        gains = untrimmed_gains = np.vectorize(round_up, otypes=[float])(gains)
        if plant.continuous:
            gains = np.where(uncertain_entries(M[0], M[1:])[rows, n + m :], gains, 0.0)

    def assembled(blocks: _Blocks, gains: Array) -> Enclosure:
        A, B = (
            AffineMatrix(nominal[:, part], {k: S[:, part] for k, S in zip(names, blocks.slopes)})
            for part in (slice(n), slice(n, n + m))
        )
        affine = replace(plant, model=model, A=A, B=B, Bw=AffineMatrix(model.Bw), continuous=False)
        ball, box = slice(model.ball), slice(model.ball, None)
        in_ball = np.sqrt(product(model.bound[:, ball] ** 2, gains.T[ball] ** 2)) * (1 + _ROUNDING)
        bound = in_ball + product(model.bound[:, box], gains.T[box])
        used = bound.any(axis=0)
        remainder = Remainder(blocks.Bp, blocks.C, directions[:, used], bound[:, used])
        return Enclosure(affine, remainder)

    return assembled(trimmed, gains), assembled(untrimmed, untrimmed_gains)


def input_sizes(low: Array, high: Array) -> Array:
    """The largest finite limit of each input, or else 1."""
    sides = np.abs([low, high])
    largest = np.where(np.isfinite(sides), sides, 0.0).max(axis=0)
    return np.where(largest > 0, largest, 1.0)


def typical_motion(model: Model, inputs: Array, undriven: Array | None = None) -> Array:
    """Z such that (x, u) = Z·(white noise) is a typical point, after a horizon of random inputs."""
    n, m = model.B.shape
    A = model.A / max(1.0, spectral_radius(model.A))
    responses = [np.hstack([model.B * inputs, model.Bw * model.bound.max(axis=0)])]
    for _ in range(max(len(model.bound), n) - 1):
        responses.append(A @ responses[-1])
    states = np.linalg.qr(np.hstack(responses).T)[1].T
    # Each state also moves a little by itself, and a state that nothing drives by its given size.
    sizes = np.linalg.norm(states, axis=1)
    own = np.where(sizes > 0, sizes / 100, 1.0 if undriven is None else undriven)
    states = np.hstack([states, np.diag(own), np.zeros((n, m))])
    return np.vstack([states, np.eye(m, states.shape[1], states.shape[1] - m) * inputs[:, None]])


def _to_six_digits(size: float) -> float:
    return round_up(size, 20) or 1.0


def _sizes(rows: Array, rounded: Callable[[float], float]) -> Array:
    """Return the length of each row, `rounded` so that LAPACK's last bits do not show."""
    return np.array([rounded(size) for size in np.linalg.norm(rows, axis=1)])


def _driven(slopes: Array, flow: Array, states: Array | None) -> tuple[Array, list[int]]:
    """Γ and rows such that each v that the slopes can drive is Γ v[rows]."""
    n = slopes.shape[1]
    sizes = None if states is None else 1 / states
    basis, rows = invariant_rows(np.hstack(list(slopes)).T, flow[:n, :n].T, sizes)
    return basis.T, rows


def _sample(plant: StatedPlant, M: Array, sway: Array) -> Polynomial:
    if (2 * len(M) - 1) * M.shape[1] ** 3 > capacity.HOLD_WORK:
        plant.entry.fail(
            f"{len(M) - 1} uncertain terms over {M.shape[1]} states, inputs and disturbances are "
            "too many to discretise; expected fewer, or a discrete model"
        )
    Phi = exponential(M[0], M[1:])
    if sway.any():
        Phi = replace(Phi, error=Phi.error + _unsteadiness(M, sway))
    if not (Phi.bound + Phi.error < capacity.MAGNITUDE).all():
        plant.entry.fail(
            "the motion within one sample cannot be bounded; check the signs and units of A, or "
            "choose a shorter sample_time or narrower ranges"
        )
    return Phi


def _unsteadiness(M: Array, sway: Array) -> Array:
    """A bound on |Φ(δ(·)) − Φ(δ̄)|, for a δ(s) on 0 ≤ s ≤ 1 with the mean δ̄.

    The difference is ∫ Φ(1, s) H(s) exp(M(δ̄) s) ds with H = Σ (δᵢ − δ̄ᵢ) Mᵢ. With N = Σ |Mⱼ| and
    G = Σ swayᵢ |Mᵢ|, there are two bounds.

    - Slow modes: ∫ H = 0, ∫ |H| ≤ G, and both outer factors are within exp(N) − I of I.
    - Fast, stable modes: |H| ≤ 2 G, and a transition over t is at most exp(N⁺ t), where N⁺ is N
      with the largest signed value on the diagonal.
    """

    def upper(N: Array) -> Array:
        growth = exponential(N, np.zeros((0, *N.shape)))
        return growth.bound + growth.error + _ROUNDING * np.eye(len(N))

    G = product(sway[None], np.abs(M[1:]).reshape(len(sway), -1)).reshape(M[0].shape)
    N = np.abs(M).sum(axis=0)
    signed = N + np.diag(M[0].diagonal() - np.abs(M[0].diagonal()))
    with np.errstate(over="ignore", invalid="ignore"):
        E = upper(N)
        slow = product(product(E, G), E) - G
        fast = upper(np.block([[signed, 2 * G], [0 * G, signed]]))[: len(G), len(G) :]
        return np.fmin(slow, fast)
