"""One measured motion of the plant, and what is asked of a model that is to explain it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.scaling import scales_of
from rmpc_ros.problem import Model, Problem, Timing
from rmpc_ros.problem.features import features_of

# Each state and input may be wrong by this share of its typical size and of its value. That is
# more than the monitor forgives, so no rounding that it accepts can cost the true value.
_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class Transition:
    """Two measurements in the user's units. Times are in seconds from the earlier one's tick."""

    before: Array
    after: Array
    start: float
    end: float
    commands: Array  # that of the earlier tick, and then those before it
    w: Array  # the middle of what the stated disturbances were
    w_radius: Array


@dataclass(frozen=True, eq=False)
class Effects:
    """What the terms with a constant parameter in them must account for. With their values τ,

        residual = Σᵢ Σₖ (τᵢₖ − centreᵢ) parts[i, k] + noiseᵀ c,    |c| ≤ 1.

    k counts the pieces of the time. A term in constants alone has one value in all of them.
    """

    residual: Array  # (n,)
    parts: Array  # (terms, pieces, n)
    noise: Array  # (generators, n)
    pushes: Array  # (generators, n): the few of the noise's directions that the file states


class Allowances:
    """How far the measurements and the inputs of a transition may be from the true ones."""

    def __init__(self, problem: Problem) -> None:
        (n, m), scales, T = problem.model.B.shape, scales_of(problem), problem.sample_time
        features = features_of(problem)
        self.sizes, self._input_sizes, self._error = scales.x[:n], scales.u[:m], features.error
        self._timing = features.timing or Timing(T, features.delay * T, features.delay * T)

    def of_state(self, x: Array) -> Array:
        return self._error + _ROUNDING * (self.sizes + np.abs(x))

    def inputs(self, transition: Transition, pieces: int) -> tuple[Array, Array, Array]:
        """Return, for each equal piece of the time, an input and two bounds on the true one.

        The first bounds the distance of its mean from that input, and the second of every value.
        """
        timing, commands = self._timing, transition.commands
        edges = np.linspace(transition.start, transition.end, pieces + 1)[:, None]
        sent = -timing.sample_time * np.arange(len(commands) - 1)
        most, least = (  # the share of each piece in which each command has taken effect
            np.clip((edges[1:] - sent - latency) / (edges[1] - edges[0]), 0, 1).round(9)
            for latency in (timing.low, timing.high)
        )
        changes, share = commands[:-1] - commands[1:], (most + least) / 2
        u = commands[-1] + share @ changes
        rounding = _ROUNDING * (self._input_sizes + np.abs(u))
        farthest = np.where((most > 0) & (least < 1), np.maximum(share, 1 - share), 0.0)
        of_mean, of_any = (most - least) / 2 @ np.abs(changes), farthest @ np.abs(changes)
        return u, of_mean + rounding, of_any + rounding


def pushes_of_blocks(model: Model, x: Array, u: Array, x_error: Array, u_error: Array) -> Array:
    """Return generators that cover the blocks of `model.uncertainty`, one in each row."""
    q = np.abs(model.Cq @ x + model.Dqu @ u)
    q += np.abs(model.Cq) @ x_error + np.abs(model.Dqu) @ u_error
    p = np.zeros(model.Bp.shape[1])
    for block, of_p, of_q in model.block_slices():
        p[of_p] = q[of_q] if block.kind == "scalar" else np.linalg.norm(q[of_q])
    return (model.Bp * p).T
