"""How much more uncertainty the enclosure admits than the stated plant has. An estimate."""

from __future__ import annotations

import numpy as np

from rmpc_ros.problem.definition import Problem
from rmpc_ros.problem.enclosing.enclosure import input_sizes, typical_motion

_POINTS, _PLANTS = 200, 256


def overstatement(problem: Problem) -> float:
    """The width of the model's set of next states over that of the true set, less 1.

    Widths are summed over the states, in units of their typical sizes, and over typical points
    (x, u). The true set is sampled, so the figure errs on the high side. The certificate does not
    rest on it.
    """
    model, truth = problem.model, problem.truth
    if truth is None:
        return 0.0
    n, m = model.B.shape
    rng = np.random.default_rng(0)
    motion = typical_motion(model, input_sizes(problem.input_min, problem.input_max))
    z = motion @ rng.normal(size=(motion.shape[1], _POINTS))

    q = np.hstack([model.Cq, model.Dqu]) @ z
    allowed = np.tile(np.abs(model.Bw) @ model.bound[0], (_POINTS, 1)).T
    for block, rows, columns in model.block_slices()[len(truth.stated.blocks) :]:
        Bp = model.Bp[:, rows]
        if block.kind == "scalar":
            allowed += np.abs(Bp @ q[columns])
        else:
            allowed += np.outer(np.linalg.norm(Bp, axis=1), np.linalg.norm(q[columns], axis=0))

    # Most values lie at an end of their range, where the extremes usually are.
    deltas = np.clip(rng.uniform(-4, 4, (_PLANTS, len(problem.parameters))), -1, 1)
    low, high = np.full(allowed.shape, np.inf), np.full(allowed.shape, -np.inf)
    for delta in np.unique(deltas, axis=0) if deltas.size else deltas[:1]:
        values = {
            p.name: float(np.interp(d, (-1, 1), (p.low, p.high)))
            for p, d in zip(problem.parameters, delta)
        }
        Phi = truth.step_at(values)
        step, pushed = Phi[:, : n + m] @ z, np.abs(Phi[:, n + m :]) @ truth.stated.bound[0]
        low, high = (
            np.minimum(low, step - pushed[:, None]),
            np.maximum(high, step + pushed[:, None]),
        )

    weights = 1 / np.linalg.norm(motion[:n], axis=1)
    ours, true = (weights @ allowed).sum(), (weights @ (high - low)).sum() / 2
    if not ours:
        return 0.0
    return max(0.0, float(ours / true) - 1) if true else np.inf
