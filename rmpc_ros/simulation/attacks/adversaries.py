"""Strategies that choose an admissible Δ and w to hurt the closed loop. None knows the plant."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.step import Step
from rmpc_ros.problem import Problem
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.features import adaptation_of, centred, features_of, resting_input
from rmpc_ros.simulation.attacks.misleading import Misleading
from rmpc_ros.simulation.extents import limit_scales, state_box
from rmpc_ros.simulation.loop import Adversary
from rmpc_ros.simulation.secants import with_secant_blocks
from rmpc_ros.simulation.uncertainty import (
    Realisation,
    random_delta,
    random_disturbance,
    vertex_delta,
    vertex_disturbance,
    worst_delta,
    worst_disturbance,
    worst_effect,
)
from rmpc_ros.simulation.variation import make_variation

ADVERSARIES = ("pumping", "look_ahead", "jumping", "one_limit", "vertex", "dwelling", "random")
_SWITCH_CHANCE = {"vertex": 0.0, "dwelling": 0.1, "jumping": 1.0}


def make_adversary(problem: Problem, kind: str, rng: np.random.Generator) -> Adversary:
    """`kind` is one of `ADVERSARIES`, or "misleading" for a problem with constants."""
    if kind == "misleading" and adaptation_of(problem).constant:
        attack = make_adversary(problem, str(rng.choice(["look_ahead", "one_limit"])), rng)
        return Misleading(problem, attack, rng)
    adversary = _on_model(with_secant_blocks(centred(problem)), kind, rng)
    return adversary if problem.features is None else _with_features(problem, adversary, kind, rng)


def _with_features(
    problem: Problem, adversary: Adversary, kind: str, rng: np.random.Generator
) -> Adversary:
    """Show `adversary` the deviations and the inputs as they act, and add an estimation error."""
    features, centre = features_of(problem), state_box(problem)[0]
    on_the_way = [resting_input(problem)] * features.delay

    def choose(k: int, x: Array, step: Step) -> Realisation:
        plan = step.prediction
        later = np.zeros(0) if plan is None else plan.inputs[1:]
        acting = np.array([*on_the_way, step.u, *later]) - features.input
        on_the_way[:] = [*on_the_way, step.u][1:]
        seen = replace(step, u=acting[0], prediction=plan and replace(plan, inputs=acting))
        realisation = adversary(k, x - features.state, seen)
        if not features.error.any():
            return realisation
        share = rng.uniform(-1.0, 1.0, len(x))
        if kind not in (*_SWITCH_CHANCE, "random"):  # hide how near the limits the state is
            share = centre - x
        error = features.error * (share if kind == "random" else np.sign(share))
        return replace(realisation, error=error)

    return choose


def _on_model(problem: Problem, kind: str, rng: np.random.Generator) -> Adversary:
    model = problem.model
    if kind == "pumping":
        return _pumping(problem, rng)
    if kind in ("look_ahead", "one_limit"):
        return LookAhead(problem, rng if kind == "one_limit" else None)
    if kind in _SWITCH_CHANCE:
        return _vertices(problem, _SWITCH_CHANCE[kind], rng)
    if kind == "random":
        return lambda k, x, step: Realisation(
            random_delta(model, rng), random_disturbance(model, rng)
        )
    raise ValueError(f"unknown adversary {quote(kind)}; {suggest(kind, ADVERSARIES)}")


def _vertices(problem: Problem, switch_chance: float, rng: np.random.Generator) -> Adversary:
    def draw() -> Realisation:
        return Realisation(vertex_delta(problem.model, rng), vertex_disturbance(problem.model, rng))

    current = draw()

    def choose(k: int, x: Array, step: Step) -> Realisation:
        nonlocal current
        if rng.uniform() < switch_chance:
            current = draw()
        return current

    return choose


def _pumping(problem: Problem, rng: np.random.Generator) -> Adversary:
    model = problem.model
    variation = make_variation(problem, "pumping", {}, rng)
    centre, width = state_box(problem)

    def choose(k: int, x: Array, step: Step) -> Realisation:
        outwards = (model.A @ x + model.B @ step.u - centre) / width**2
        return Realisation(variation(k, x, step.u), worst_disturbance(model, outwards @ model.Bw))

    return choose


class LookAhead:
    """Finds the limit that is easiest to break within the horizon, and plays towards it.

    Along the controller's planned inputs, row c at j steps ahead can reach, to first order,

        c x_j + Σ_{i<j} max over Δ and w of  c A^(j−1−i) (Bp Δ q_i + Bw w),

    and each maximum is at a vertex that has a closed form. So the cost does not grow with the
    number of vertices. With `rng`, it besieges one random side of one limit at a time instead.
    """

    _SIEGE = 40  # steps

    def __init__(self, problem: Problem, rng: np.random.Generator | None = None) -> None:
        self._model = model = problem.model
        self._rng, self._target = rng, 0
        self._depth = max(problem.horizon, 4)

        # Each side of a limit is a row of  F [x; u; p; w] ≤ f,  in units of the limit's size.
        limits, scale = problem.limits, np.tile(limit_scales(problem), 2)
        F = np.hstack([limits.C, limits.Du, limits.Dp, limits.Dw])
        F = np.vstack([F, -F]) / scale[:, None]
        f = np.concatenate([limits.upper[0], -limits.lower[0]]) / scale
        n, m = model.B.shape
        # The controller alone decides a row that holds nothing but inputs.
        keep = np.isfinite(f) & (F[:, :n].any(axis=1) | F[:, n + m :].any(axis=1))
        F, f = F[keep], f[keep]
        if not len(f):  # then drive the states out of their natural range
            centre, width = state_box(problem)
            F = np.eye(n, F.shape[1]) / width[:, None]
            F, f = np.vstack([F, -F]), 1 + np.concatenate([centre / width, -centre / width])
        self._f = f
        self._C, self._Du, Dp, Dw = np.split(F, np.cumsum([n, m, model.Bp.shape[1]]), axis=1)

        # The effect on each row of p and of w, 0 … depth steps after they act.
        on_p, on_w, CA = [Dp], [Dw], self._C
        for _ in range(self._depth):
            on_p.append(CA @ model.Bp)
            on_w.append(CA @ model.Bw)
            CA = CA @ model.A
        self._on_p, self._on_w = np.array(on_p), np.array(on_w)
        self._reach_of_w = np.cumsum(model.disturbance_reach(self._on_w), axis=0)
        self._open = self._on_p.any(axis=2) | self._on_w.any(axis=2)

    def __call__(self, k: int, x: Array, step: Step) -> Realisation:
        model = self._model
        excess = np.where(self._open, self._reachable_excess(x, step), -np.inf)
        if self._rng is None:
            lag, row = divmod(int(np.argmax(excess)), len(self._f))
        else:
            if k % self._SIEGE == 0:
                self._target = int(self._rng.integers(len(self._f)))
            lag, row = int(np.argmax(excess[:, self._target])), self._target
        return Realisation(
            worst_delta(model, self._on_p[lag, row], model.Cq @ x + model.Dqu @ step.u),
            worst_disturbance(model, self._on_w[lag, row]),
        )

    def _reachable_excess(self, x: Array, step: Step) -> Array:
        model, steps = self._model, self._depth + 1
        plan = [step.u, *([] if step.prediction is None else step.prediction.inputs[1:])]
        excess = self._reach_of_w - self._f
        for j in range(steps):
            u = plan[min(j, len(plan) - 1)]
            excess[j] += self._C @ x + self._Du @ u
            excess[j:] += worst_effect(model, self._on_p[: steps - j], model.Cq @ x + model.Dqu @ u)
            x = model.A @ x + model.B @ u
        return excess
