"""Folds the disturbances that an enclosure adds into the bounds of the others, and undoes that.

If a column of Bw is g = Σ cⱼ gⱼ, then g·e with |e| ≤ b is the same push as wⱼ + cⱼ e on the other
columns. So the column can go once each boundⱼ has grown by |cⱼ| b. The wider wⱼ is no longer the
true one, which is why no limit or cost may read it.

A disturbance's *reach* is |column| · bound, for each step and state. Every decision compares
reaches in one state, so none depends on units. No BLAS takes part, so none depends on the machine.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.problem.definition import Limits, Problem, UncertainParts
from rmpc_ros.problem.enclosing.factorisation import combination, product
from rmpc_ros.problem.enclosing.lifting import refitted, resized
from rmpc_ros.problem.enclosing.remainder import round_up
from rmpc_ros.problem.model import Model

_ROUNDING = 1e-13  # of the others' reach: the sampled Bw is itself no more exact than this
_NEGLIGIBLE = 0.01  # of the others' reach
_GROWTH = 1.05  # the most that all folds together may multiply the reach in a state by
_BITS = 24  # of a widened bound


def added_disturbances(problem: Problem) -> range:
    """The columns of Bw that the user did not state."""
    stated = problem.truth.stated if problem.truth else problem.model
    return range(stated.Bw.shape[1], problem.model.Bw.shape[1])


def with_folded_disturbances(problem: Problem, candidates: range) -> Problem:
    """The problem without those of the `candidates` columns of Bw that the others can cover."""
    if not candidates:
        return problem
    model = problem.model
    read = np.asarray(np.vstack([problem.limits.Dw, problem.cost.signal.Dw]).any(axis=0))
    read[: model.ball] = True  # a ball cannot be widened along one of its axes
    kept, bound = fold(model.Bw, model.bound, candidates, read)
    if kept.all():
        return problem
    model = replace(model, Bw=model.Bw[:, kept], bound=bound[:, kept])
    return _with_each_Dw(replace(problem, model=model), lambda Dw: Dw[:, kept])


def unfolded(problem: Problem) -> Problem:
    """The problem with every term of its enclosure, for a table that was built without folding.

    Both problems hold the true plant. Call this before `core_of`. The result is `problem` itself
    if nothing was folded, or if its model has since been replaced by another.
    """
    current = uncertain_parts(problem.model, problem.limits, problem.final_limits)
    if problem.folding is None or not same_parts(problem.folding.after, current):
        return problem
    before = problem.folding.before
    problem = replace(
        problem,
        model=before.model,
        limits=replace(problem.limits, Dp=before.Dp),
        final_limits=replace(problem.final_limits, Dp=before.final_Dp),
        cost=refitted(problem.cost, before.model),
        folding=None,
    )
    return _with_each_Dw(problem, lambda Dw: resized(Dw, before.model.Bw.shape[1]))


def uncertain_parts(model: Model, limits: Limits, final_limits: Limits) -> UncertainParts:
    return UncertainParts(model, limits.Dp, final_limits.Dp)


def same_parts(first: UncertainParts, second: UncertainParts) -> bool:
    pairs = [(first.Dp, second.Dp), (first.final_Dp, second.final_Dp)]
    pairs += [(getattr(first.model, f.name), getattr(second.model, f.name)) for f in fields(Model)]
    return all(np.array_equal(a, b) for a, b in pairs)


def fold(Bw: Array, bound: Array, candidates: range, read: Mask) -> tuple[Mask, Array]:
    """The columns to keep, and bounds with which they cover the rest. The smallest goes first.

    `read` marks the columns that a limit or the cost reads. Those are only ever rounded up.
    """
    widened, kept = bound.copy(), np.ones(len(read), dtype=bool)
    changed = np.zeros_like(kept)
    total = _reach(Bw, bound)

    def share_of_total(j: int) -> float:
        own = _reach(Bw[:, [j]], bound[:, [j]])
        return round_up(float((own / np.where(total > 0, total, 1.0)).max()))

    for j in sorted((j for j in candidates if not read[j]), key=share_of_total):
        others = kept & (np.arange(len(kept)) != j)
        own, rest = _reach(Bw[:, [j]], widened[:, [j]]), _reach(Bw[:, others], widened[:, others])
        if (own <= _ROUNDING * rest).all():
            kept[j] = False
            changed |= Bw[own.any(axis=0)].any(axis=0)
            continue

        takers = others & ~read
        c = _as_multiple(Bw, j, takers)
        if c is None and (own <= _NEGLIGIBLE * rest).all():
            c = _as_combination(Bw, widened, j, takers)
        if c is None:
            continue
        trial = widened + np.outer(widened[:, j], np.abs(c))
        if (_reach(Bw[:, others], trial[:, others]) <= _GROWTH * total).all():
            widened, kept[j] = trial, False
            changed |= c != 0

    rounded = np.vectorize(round_up, otypes=[float])(widened, _BITS)
    return kept, np.where(changed, rounded, widened)


def _reach(Bw: Array, bound: Array) -> Array:
    """The most that these disturbances together move each state (column) at each step (row)."""
    return product(bound, np.abs(Bw).T)


def _as_multiple(Bw: Array, j: int, takers: Mask) -> Array | None:
    """c with one non-zero entry, among the takers, such that Bw c is column j."""
    touched = Bw[:, j] != 0
    row = int(np.argmax(touched))
    for k in np.flatnonzero(takers & (touched == (Bw.T != 0)).all(axis=1)):
        c = np.zeros(len(takers))
        c[k] = Bw[row, j] / Bw[row, k]
        if _reproduces(Bw, c, j):
            return c
    return None


def _as_combination(Bw: Array, bound: Array, j: int, takers: Mask) -> Array | None:
    """c that is zero outside the takers, such that Bw c is column j."""
    # Choose pivots with each w in units of its bound, and each state in units of its reach.
    w_unit = bound.max(axis=0)
    x_unit = _reach(Bw, w_unit[None]).T
    scaled = Bw * w_unit / np.where(x_unit > 0, x_unit, 1.0)
    c = combination(scaled * takers, scaled[:, j]) * w_unit / w_unit[j]
    return c if _reproduces(Bw, c, j) else None


def _reproduces(Bw: Array, c: Array, j: int) -> bool:
    """Whether Bw c is column j, to the rounding of its terms."""
    used = c != 0
    columns, weights = Bw[:, used], c[used, None]
    residual = product(columns, weights) - Bw[:, [j]]
    return bool((np.abs(residual) <= _ROUNDING * product(np.abs(columns), np.abs(weights))).all())


def _with_each_Dw(problem: Problem, change: Callable[[Array], Array]) -> Problem:
    limits, final, cost = problem.limits, problem.final_limits, problem.cost
    return replace(
        problem,
        limits=replace(limits, Dw=change(limits.Dw)),
        final_limits=replace(final, Dw=change(final.Dw)),
        cost=replace(
            cost,
            signal=replace(cost.signal, Dw=change(cost.signal.Dw)),
            final_signal=replace(cost.final_signal, Dw=change(cost.final_signal.Dw)),
        ),
    )
