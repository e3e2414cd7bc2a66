"""Turns each uncertain term, such as k or k/m, into a repeated-scalar block of Δ.

A term θ = centre + radius·δ adds δ·M to the stacked matrix [A B; C Du] of the plant and its
limit rows. With M = [Bp; Dp] [Cq Dqu] of rank r, that is exactly the block δ·I_r.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.definition import Cost, Limits, Signal
from rmpc_ros.problem.enclosing.enclosure import Remainder
from rmpc_ros.problem.enclosing.factorisation import rank_factors
from rmpc_ros.problem.errors import ProblemError
from rmpc_ros.problem.model import Block, Model
from rmpc_ros.problem.reading.sections.limits import StatedLimit
from rmpc_ros.problem.reading.sections.plant import StatedPlant

REMAINDER = "(remainder)"  # the block that covers what sampling adds


def lift(
    plant: StatedPlant,
    remainder: Remainder,
    rows: Sequence[StatedLimit],
    cost: Cost,
    terms: Iterable[str],
    sizes: Array | None = None,
) -> tuple[Model, Limits, Limits, Cost]:
    """The model, stage limits, final limits and cost, over the stated and the new blocks.

    Given typical `sizes` of (x, u), a block's channels are the same in any units.
    """
    model = plant.model
    n = len(model.A)
    Dp = _stack([row.Dp for row in rows], model.Bp.shape[1])
    matrices = [plant.A, plant.B, *(M for row in rows for M in (row.C, row.Du))]
    for name in terms:
        if not any(name in M.slopes for M in matrices):
            continue
        slopes = [[plant.A.slope(name), plant.B.slope(name)]]
        slopes += [[row.C.slope(name), row.Du.slope(name)] for row in rows]
        slope = np.block(slopes)
        L, R = rank_factors(slope, None if sizes is None else _pivot_weights(slope, sizes, n))
        if not len(R):
            continue
        if len(model.Cq) + len(R) > capacity.DIMENSION:
            cause = f"the uncertainty needs more than {capacity.DIMENSION} rows of Δ in all"
            raise ProblemError(cause, plant.entry.source, key=f"parameters.{name}")
        Dp = np.hstack([Dp, L[n:]])
        model = with_block(model, Block("scalar", len(R), len(R), name), L[:n], R)
    if remainder.Bp.size:
        block = Block("full", remainder.Bp.shape[1], len(remainder.C), REMAINDER)
        model = with_block(model, block, remainder.Bp, remainder.C)
    model = replace(
        model,
        Bw=np.hstack([model.Bw, remainder.Bw]),
        bound=np.hstack([model.bound, remainder.bound]),
    )

    limits = _limits(rows, Dp, model, final=False)
    final_limits = _limits(rows, Dp, model, final=True)
    cost = refitted(cost, model)
    # A block that nothing reads at step N has no part in Δ_N.
    readers = np.vstack([final_limits.Dp, cost.final_signal.Dp])
    Cq_final = model.Cq_final.copy()
    for _, p, q in model.block_slices():
        if not readers[:, p].any():
            Cq_final[q] = 0.0
    return replace(model, Cq_final=Cq_final), limits, final_limits, cost


def _pivot_weights(slope: Array, sizes: Array, states: int) -> Array:
    """Weights that put each entry in typical sizes. A limit's row counts by its largest entry."""
    of_limits = np.abs(slope[states:] * sizes).max(axis=1)
    return sizes / np.r_[sizes[:states], np.where(of_limits > 0, of_limits, 1.0)][:, None]  # type: ignore[no-any-return]


def with_block(model: Model, block: Block, Bp: Array, C: Array) -> Model:
    """The model with one more block, whose q is C (x, u)."""
    n = len(model.A)
    return replace(
        model,
        Bp=np.hstack([model.Bp, Bp]),
        Cq=np.vstack([model.Cq, C[:, :n]]),
        Dqu=np.vstack([model.Dqu, C[:, n:]]),
        Cq_final=np.vstack([model.Cq_final, C[:, :n]]),
        blocks=(*model.blocks, block),
    )


def refitted(cost: Cost, model: Model) -> Cost:
    """A cost for another enclosure of its plant. What it reads of p and w comes first in each."""

    def fitted(signal: Signal) -> Signal:
        Dp, Dw = resized(signal.Dp, model.Bp.shape[1]), resized(signal.Dw, model.Bw.shape[1])
        return replace(signal, Dp=Dp, Dw=Dw)

    return replace(cost, signal=fitted(cost.signal), final_signal=fitted(cost.final_signal))


def resized(M: Array, columns: int) -> Array:
    """M cut or padded with zeros to so many columns."""
    return np.pad(M[:, :columns], ((0, 0), (0, max(0, columns - M.shape[1]))))


def _stack(rows: list[Array], columns: int) -> Array:
    return np.vstack([np.zeros((0, columns)), *rows])


def _limits(rows: Sequence[StatedLimit], Dp: Array, model: Model, final: bool) -> Limits:
    (n, m), (horizon, n_w) = model.B.shape, model.bound.shape
    chosen = np.array([row.final if final else row.staged for row in rows], dtype=bool)
    rows = [row for row, keep in zip(rows, chosen, strict=True) if keep]
    steps = slice(horizon, None) if final else slice(horizon)
    return Limits(
        names=tuple(row.name for row in rows),
        C=_stack([row.C.nominal for row in rows], n),
        Du=_stack([row.Du.nominal for row in rows], m),
        Dp=resized(Dp[chosen], model.Bp.shape[1]),
        Dw=_stack([resized(row.Dw, n_w) for row in rows], n_w),
        lower=_stack([row.lower for row in rows], horizon + 1).T[steps],
        upper=_stack([row.upper for row in rows], horizon + 1).T[steps],
    )
