"""How much more the model of `model.dynamics` admits than the equations do, and why.

These are estimates from points drawn within the limits. The certificate does not rest on them.
"""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.definition import Problem
from rmpc_ros.problem.equations import MotionError
from rmpc_ros.problem.formulas import ExpressionError
from rmpc_ros.problem.nonlinear.rest import RestFinder
from rmpc_ros.problem.nonlinear.trials import centres, corners
from rmpc_ros.problem.truth import Truth

_POINTS = 40
_INTEGRATION = 1e-9  # of a state's size: a smaller spread is the integrator's error


@dataclass(frozen=True, eq=False)
class Slack:
    """Half the width of the set of next states, in each state, as a mean over the points."""

    model: Array
    plant: Array
    sizes: Array  # of the states
    causes: list[tuple[str, float]]  # parts of the formulas with their shares, the largest first

    @property
    def ratio(self) -> float:
        """The model's width over the plant's, less 1. It is infinite if the plant has none."""
        ours, true = (float((width / self.sizes).sum()) for width in (self.model, self.plant))
        return max(ours / true - 1, 0.0) if true else np.inf if ours else 0.0


def slack_of(problem: Problem) -> Slack:
    """Return the slack of a problem with `model.dynamics`."""
    truth, model, n = problem.truth, problem.model, len(problem.states)
    assert truth is not None and truth.nonlinear is not None
    nonlinear, middle = truth.nonlinear, centres(problem)
    equations, rest = nonlinear.equations, nonlinear.point
    sizes = RestFinder(equations, middle, nonlinear.lower, nonlinear.upper).sizes(rest)
    low, high = (
        np.maximum(nonlinear.lower, rest - 2 * sizes),
        np.minimum(nonlinear.upper, rest + 2 * sizes),
    )
    points = np.random.default_rng(0).uniform(low, high, (_POINTS, len(rest)))
    plants = [middle | corner for corner in corners(problem, nonlinear)]

    stated = np.abs(model.Bw[:, : truth.stated.Bw.shape[1]]) @ truth.stated.bound[0]
    ours, true, causes = [], [], Counter[str]()
    for point in points:
        with suppress(MotionError, ExpressionError):  # an unlimited signal may be drawn too far
            x, u, seconds = point[:n], point[n:], problem.sample_time
            following = [equations.step(x, u, each, np.zeros(n), seconds) for each in plants]
            spread = np.ptp(following, axis=0) / 2
            true.append(np.where(spread > _INTEGRATION * sizes[:n], spread, 0.0) + stated)
            ours.append(_half_width(problem, truth, point - rest))
            causes.update(_unneeded(truth, point, plants, sizes[:n]))
    total = causes.total()
    shares = [(origin, part / total) for origin, part in causes.most_common() if part > 0]
    ours, true = (each or [np.zeros(n)] for each in (ours, true))
    return Slack(np.mean(ours, axis=0), np.mean(true, axis=0), sizes[:n], shares)


def _half_width(problem: Problem, truth: Truth, deviation: Array) -> Array:
    """Return the model's, apart from the blocks that the file states."""
    model = problem.model
    q, width = np.hstack((model.Cq, model.Dqu)) @ deviation, np.abs(model.Bw) @ model.bound[0]
    for block, rows, columns in model.block_slices()[len(truth.stated.blocks) :]:
        if block.kind == "scalar":
            width += np.abs(model.Bp[:, rows] @ q[columns])
        else:
            width += np.linalg.norm(model.Bp[:, rows], axis=1) * np.linalg.norm(q[columns])
    return np.asarray(width)


def _unneeded(
    truth: Truth, point: Array, plants: list[dict[str, float]], sizes: Array
) -> Counter[str]:
    """Return the effect of each term's range, less the part that the parameters fill at a point."""
    assert truth.nonlinear is not None
    nonlinear, found = truth.nonlinear, Counter[str]()
    signals = dict(zip(nonlinear.equations.signals, point.tolist()))
    for name, origin in nonlinear.origins.items():
        term, span = truth.terms[name]
        filled = np.ptp([term.at(each | signals) for each in plants]) / (2 * span.radius)
        on_signals, on_pushes = np.split(truth.plant.slope(name), [len(point)], axis=1)
        effect = (
            np.abs(on_signals @ (point - nonlinear.point)) + np.abs(on_pushes) @ truth.largest_w
        )
        found[origin] += max(1 - filled, 0.0) * (effect / sizes).sum()
    return found
