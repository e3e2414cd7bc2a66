"""Values of Δ and w that a model admits: random ones, vertices, and the worst for a direction."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Block, Model
from rmpc_ros.problem.reading.forms.boxes import distance_from_hull


@dataclass(frozen=True, eq=False)
class Realisation:
    """What the uncertainty and the disturbance do in one step.

    Attributes:
        Delta: The block-diagonal matrix Δ, with p = Δ q.
        w: The disturbance.
        error: The error in the estimate of the state that the step leads to, if there is one.
        latency: The seconds until the step's command takes effect, under a `model.latency`.
        ages: When the state is measured during the step, in seconds before its end. A plant draws
            an extreme latency and extreme ages in place of None.

    Example:
        >>> import numpy as np
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> from rmpc_ros.simulation import Plant, Realisation
        >>> problem = load_problem(example_path("double_integrator"))
        >>> push = Realisation(Delta=np.zeros((0, 0)), w=np.array([0.1, -0.1]))
        >>> Plant(problem, initial_state=[0, 0]).step([0], push).tolist()
        [0.1, -0.1]
    """

    Delta: Array
    w: Array
    error: Array | None = None
    latency: float | None = None
    ages: tuple[float, ...] | None = None


def assemble(model: Model, value: Callable[[Block, slice, slice], Array | float]) -> Array:
    """Δ from `value(block, p, q)`, which gives δ for a scalar block and a matrix for a full one."""
    Delta = np.zeros((model.Bp.shape[1], len(model.Cq)))
    for block, p, q in model.block_slices():
        part = value(block, p, q)
        Delta[p, q] = part * np.eye(block.rows) if block.kind == "scalar" else part
    return Delta


def with_deltas(model: Model, Delta: Array, deltas: Mapping[str, float]) -> Array:
    """A copy of Δ in which the scalar blocks of these names have these δ."""
    Delta = Delta.astype(float)
    for block, p, q in model.block_slices():
        if block.name in deltas:
            Delta[p, q] = deltas[block.name] * np.eye(block.rows)
    return Delta


def vertex_delta(model: Model, rng: np.random.Generator) -> Array:
    """A random extreme point: every singular value of every block is one."""
    Delta = assemble(model, lambda block, p, q: _extreme(block, rng))
    return Delta if model.hull is None else at_member(model, Delta, rng.choice(model.hull.vertices))


def random_delta(model: Model, rng: np.random.Generator) -> Array:
    """A random point whose blocks have norms uniform in [0, 1]."""
    Delta = assemble(model, lambda block, p, q: rng.uniform() * _extreme(block, rng))
    if model.hull is None:
        return Delta
    # A blend of all vertices would stay near their mean, and so few suffice to reach any member.
    few = rng.permutation(model.hull.vertices)[: len(model.hull.names) + 1]
    return at_member(model, Delta, rng.dirichlet(np.ones(len(few))) @ few)


def at_member(model: Model, Delta: Array, member: Array) -> Array:
    """Δ with the blocks of the model's hull at the coordinates of one `member`."""
    Delta = Delta.copy()
    for (p, q), delta in zip(_hull_slices(model), np.clip(member, -1, 1), strict=True):
        Delta[p, q] = delta * np.eye(p.stop - p.start)
    return Delta


def worst_delta(model: Model, gradient: Array, signal: Array) -> Array:
    """The Δ that maximises gradientᵀ Δ signal."""

    def worst(block: Block, p: slice, q: slice) -> Array | float:
        if block.kind == "scalar":
            return 1.0 if gradient[p] @ signal[q] >= 0 else -1.0
        return np.outer(_direction(gradient[p]), _direction(signal[q]))

    Delta = assemble(model, worst)
    if model.hull is None:
        return Delta
    worst_vertex = np.argmax(_vertex_effects(model, gradient, signal))
    return at_member(model, Delta, model.hull.vertices[worst_vertex])


def worst_effect(model: Model, gradients: Array, signal: Array) -> Array:
    """max gradientᵀ Δ signal over Δ, for each gradient along the last axis."""
    total = np.zeros(gradients.shape[:-1])
    if model.hull is not None:
        total += _vertex_effects(model, gradients, signal).max(axis=-1)
    for block, p, q in model.block_slices():
        if model.hull is not None and block.name in model.hull.names:
            continue
        if block.kind == "scalar":
            total += np.abs(gradients[..., p] @ signal[q])
        else:
            total += np.linalg.norm(gradients[..., p], axis=-1) * np.linalg.norm(signal[q])
    return total


def vertex_disturbance(model: Model, rng: np.random.Generator) -> Array:
    """A random extreme point: a corner of a box, and any point on the surface of a ball."""
    shares = rng.choice([-1.0, 1.0], model.Bw.shape[1])
    if model.ball:
        shares[: model.ball] = _direction(rng.normal(size=model.ball))
    return model.bound[0] * shares


def random_disturbance(model: Model, rng: np.random.Generator) -> Array:
    """A point that is uniform over the box, and over the ball."""
    shares = np.asarray(rng.uniform(-1.0, 1.0, model.Bw.shape[1]))
    if model.ball:
        length = rng.uniform() ** (1 / model.ball)
        shares[: model.ball] = length * _direction(rng.normal(size=model.ball))
    return model.bound[0] * shares


def worst_disturbance(model: Model, gradient: Array) -> Array:
    """The w that maximises gradientᵀ w."""
    shares = np.where(gradient >= 0, 1.0, -1.0)
    if model.ball:
        shares[: model.ball] = _direction(gradient[: model.ball])
    return np.asarray(model.bound[0] * shares)


def is_admissible(model: Model, realisation: Realisation) -> bool:
    """Whether Δ has the model's structure and norm, and w its bound, up to rounding."""
    Delta, slack = realisation.Delta, 1 + 1e-9
    structured = assemble(
        model, lambda block, p, q: Delta[p, q][0, 0] if block.kind == "scalar" else Delta[p, q]
    )
    return bool(
        np.array_equal(Delta, structured)
        and (Delta.size == 0 or np.linalg.norm(Delta, 2) <= slack)
        and (np.abs(realisation.w) <= slack * model.bound[0]).all()
        and np.linalg.norm(realisation.w[: model.ball]) <= slack * model.bound[0, :1].sum()
        and _is_member(model, Delta)
    )


def _hull_slices(model: Model) -> list[tuple[slice, slice]]:
    """The entries of p and of q, for each coordinate of the model's hull."""
    slices = {block.name: (p, q) for block, p, q in model.block_slices()}
    return [slices[name] for name in model.hull.names] if model.hull else []


def _vertex_effects(model: Model, gradients: Array, signal: Array) -> Array:
    """The hull's part of gradientᵀ Δ signal, with one vertex in each place of the last axis."""
    assert model.hull is not None
    slopes = [gradients[..., p] @ signal[q] for p, q in _hull_slices(model)]
    return np.asarray(np.stack(slopes, axis=-1) @ model.hull.vertices.T)


def _is_member(model: Model, Delta: Array) -> bool:
    point = np.array([Delta[p, q][0, 0] for p, q in _hull_slices(model)])
    return model.hull is None or distance_from_hull(model.hull.vertices, point) <= 1e-7


def _extreme(block: Block, rng: np.random.Generator) -> Array | float:
    if block.kind == "scalar":
        return 1.0 if rng.uniform() < 0.5 else -1.0
    U, _, Vt = np.linalg.svd(rng.normal(size=(block.rows, block.columns)), full_matrices=False)
    return U @ Vt


def _direction(vector: Array) -> Array:
    size = np.abs(vector).max()
    if size == 0:
        return np.eye(len(vector))[0]
    return vector / size / np.linalg.norm(vector / size)
