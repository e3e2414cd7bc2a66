"""How much more uncertainty the enclosure admits than the stated plant has. An estimate."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.definition import Problem
from rmpc_ros.problem.enclosing.enclosure import input_sizes, typical_motion
from rmpc_ros.problem.model import Block

_POINTS, _PLANTS, _DIRECTIONS = 200, 256, 40


def overstatement(problem: Problem) -> float:
    """The width of the model's set of next states over that of the true set, less 1.

    Widths are summed over the states, in units of their typical sizes, and over typical points
    (x, u). The true set is sampled, so the figure errs on the high side. The certificate does not
    rest on it. A hull may be slanted, so its widths are taken along random directions instead.
    """
    model, truth = problem.model, problem.truth
    if truth is None and model.hull is None:
        return 0.0
    n, m = model.B.shape
    rng = np.random.default_rng(0)
    motion = typical_motion(model, input_sizes(problem.input_min, problem.input_max))
    z = motion @ rng.normal(size=(motion.shape[1], _POINTS))

    directions = np.eye(n) if model.hull is None else rng.normal(size=(_DIRECTIONS, n))
    directions = directions / np.linalg.norm(motion[:n], axis=1)

    q = np.hstack([model.Cq, model.Dqu]) @ z
    allowed = np.tile(model.disturbance_reach(directions @ model.Bw), (_POINTS, 1)).T
    for block, rows, columns in added_blocks(problem):
        Bp = directions @ model.Bp[:, rows]
        if block.kind == "scalar":
            allowed += np.abs(Bp @ q[columns])
        else:
            allowed += np.outer(np.linalg.norm(Bp, axis=1), np.linalg.norm(q[columns], axis=0))

    stated = model if truth is None else truth.stated
    low, high = np.full(allowed.shape, np.inf), np.full(allowed.shape, -np.inf)
    for values in _sampled_values(problem, rng):
        Phi = _affine_step(problem, values) if truth is None else truth.step_at(values)
        Phi = directions @ Phi
        step, pushed = Phi[:, : n + m] @ z, stated.disturbance_reach(Phi[:, n + m :])
        low, high = (
            np.minimum(low, step - pushed[:, None]),
            np.maximum(high, step + pushed[:, None]),
        )

    ours, true = allowed.sum(), (high - low).sum() / 2
    if not ours:
        return 0.0
    return max(0.0, float(ours / true) - 1) if true else np.inf


def added_blocks(problem: Problem) -> list[tuple[Block, slice, slice]]:
    """Return the blocks that `model.uncertainty` does not state, with their entries of p and q."""
    slices = problem.model.block_slices()
    if problem.truth is not None:
        return slices[len(problem.truth.stated.blocks) :]
    names = {parameter.name for parameter in problem.parameters}
    return [each for each in slices if each[0].name in names]


def _sampled_values(problem: Problem, rng: np.random.Generator) -> list[dict[str, float]]:
    """Return the parameters of many true plants, among them every vertex of a hull."""
    # Most values lie at an end of their range, where the extremes usually are.
    hull, names = problem.model.hull, [parameter.name for parameter in problem.parameters]
    count = max(_PLANTS, 0 if hull is None else len(hull.vertices))
    deltas = np.clip(rng.uniform(-4, 4, (count, len(names))), -1, 1)
    if hull is not None:
        members = hull.vertices[np.arange(count) % len(hull.vertices)]
        deltas[:, [names.index(name) for name in hull.names]] = members
    return [
        {
            p.name: float(np.interp(d, (-1, 1), (p.low, p.high)))
            for p, d in zip(problem.parameters, delta)
        }
        for delta in (np.unique(deltas, axis=0) if deltas.size else deltas[:1])
    ]


def _affine_step(problem: Problem, values: Mapping[str, float]) -> Array:
    """Return [A B Bw] of a plant whose parameters are the model's own blocks."""
    model, parameters = problem.model, {each.name: each for each in problem.parameters}
    step, into_q = np.hstack([model.A, model.B]), np.hstack([model.Cq, model.Dqu])
    for block, p, q in added_blocks(problem):
        span = parameters[block.name]
        step = step + model.Bp[:, p] @ into_q[q] * ((values[span.name] - span.centre) / span.radius)
    return np.hstack([step, model.Bw])
