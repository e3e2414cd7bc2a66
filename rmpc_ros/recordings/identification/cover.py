"""The cheapest bounds that cover a set of residuals.

A residual r is covered if r = Σ tⱼ gⱼ, with each tⱼ between the two ends of its range. The
*generator* gⱼ is the effect of one source of uncertainty, and may differ between transitions.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from rmpc_ros.arrays import Array

COVERED = 1.003  # the factor up to which a residual counts as covered, while ranges are sought
_ADDED, _ROUNDS = 40, 25  # residuals that join the linear program at once, and how often
_REWEIGHTINGS = 40
_ROUNDING = 1e-7  # of a generator's length. Smaller entries would only upset the solver.


@dataclass(frozen=True)
class Source:
    """What the range of one coefficient may be. Each pair is (below zero, above zero)."""

    least: tuple[float, float] = (0.0, 0.0)
    most: tuple[float, float] = (np.inf, np.inf)
    symmetric: bool = True
    penalty: float = 1.0  # on its cost, which is the typical length of its effect

    @classmethod
    def fixed(cls, below: float, above: float) -> Source:
        return cls((below, above), (below, above), symmetric=False)


@dataclass(frozen=True, eq=False)
class Cover:
    reach: Array  # of each coefficient, below and above zero
    cost: float


def factors(generators: Array, residuals: Array, reach: Array, enough: float = 1.0) -> Array:
    """Return about the factor on the ranges that each residual needs, and never less than that.

    A factor below `enough` is not refined. This is Lawson's iteration for the least greatest
    coefficient, on all transitions at once.
    """
    residuals = residuals - generators @ ((reach[:, 1] - reach[:, 0]) / 2)
    used = reach.sum(axis=1) > 0
    G = generators[:, :, used] * reach[used].mean(axis=1)
    found, pending = np.full(len(G), np.inf), np.arange(len(G))
    ease, identity = np.ones((len(G), G.shape[2])), np.eye(G.shape[1])
    for _ in range(_REWEIGHTINGS):
        gram = (G * ease[:, None]) @ G.transpose(0, 2, 1)
        gram += 1e-14 * np.trace(gram, axis1=1, axis2=2)[:, None, None] * identity
        direction = np.linalg.solve(gram, residuals[:, :, None])
        along = (G * direction).sum(axis=1)
        sizes = np.abs(along * ease)
        found[pending] = upper = np.minimum(found[pending], sizes.max(axis=1))
        lower = (direction[:, :, 0] * residuals).sum(axis=1) / (np.abs(along).sum(axis=1) + 1e-300)
        going = upper > np.maximum(enough, 1.002 * lower)
        if not going.any():
            break
        pending, G, residuals = pending[going], G[going], residuals[going]
        ease = ease[going] / (sizes[going] + 1e-6 * upper[going, None])
        ease = np.minimum(ease / ease.min(axis=1, keepdims=True), 1e7)
    return found


def cheapest_cover(
    generators: Array, residuals: Array, sources: list[Source], lengths: Array
) -> Cover:
    """Solve the linear program on a few residuals, and add those that it leaves out.

    `generators` is transitions × states × sources, and `lengths` has the typical length of each.
    """
    lengths = np.where(lengths > 0, lengths, 1.0)
    extremes = np.r_[residuals.argmax(axis=0), residuals.argmin(axis=0)]
    active = np.union1d(extremes, np.argsort(-np.square(residuals).sum(axis=1))[:_ADDED])
    for _ in range(_ROUNDS):
        cover = _solved(generators[active] / lengths, residuals[active], sources, lengths)
        needed = factors(generators, residuals, cover.reach)
        needed[active] = 0.0
        worst = np.argsort(-needed)[:_ADDED]
        if needed[worst[0]] <= COVERED:
            break
        active = np.union1d(active, worst[needed[worst] > 1])
    return cover


def _solved(generators: Array, residuals: Array, sources: list[Source], lengths: Array) -> Cover:
    """The variables are the two ends of each range, and then the coefficients of each residual."""
    count, width = len(residuals), len(sources)
    generators = np.where(np.abs(generators) > _ROUNDING, generators, 0.0)
    ends = np.arange(2 * width).reshape(width, 2)
    symmetric = np.array([source.symmetric for source in sources])
    ends[symmetric, 1] = ends[symmetric, 0]
    least, most = (np.array([getattr(s, end) for s in sources]) for end in ("least", "most"))
    least, most = least * lengths[:, None], most * lengths[:, None]
    prices = np.zeros(2 * width)
    np.add.at(prices, ends, np.array([source.penalty for source in sources])[:, None] / 2)

    # A range that is not open needs no rows: it bounds the coefficients directly.
    is_open = np.tile((least < most).any(axis=1), count)
    picks, own = sparse.eye(2 * width, format="csr"), sparse.eye(count * width, format="csr")
    below, above = (picks[np.tile(ends[:, side], count)][is_open] for side in (0, 1))
    rows = sparse.bmat([[-below, -own[is_open]], [-above, own[is_open]]])
    sums = sparse.hstack(
        (sparse.csr_matrix((residuals.size, 2 * width)), sparse.block_diag(list(generators)))
    )
    bounds = np.vstack((np.c_[least.ravel(), most.ravel()], np.tile(most * [-1, 1], (count, 1))))
    objective = np.r_[prices, np.zeros(count * width)]
    for method in ("highs-ds", "highs-ipm"):  # the first is quicker, and the second more robust
        result = linprog(
            objective, rows, np.zeros(rows.shape[0]), sums, residuals.ravel(), bounds, method
        )
        if result.success:
            reach = np.clip(result.x[ends], least, most) / lengths[:, None]
            return Cover(reach, float(result.fun))
    raise ValueError(f"no bounds were found that cover the recording: {result.message}")
