"""The ways in which a true plant's Δ can move from step to step."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.model import VERTEX, Hull
from rmpc_ros.simulation.extents import state_box
from rmpc_ros.simulation.uncertainty import (
    assemble,
    at_member,
    random_delta,
    vertex_delta,
    with_deltas,
    worst_delta,
)

VARIATIONS = ("constant", "random", "jumping", "sine", "pumping")
Variation = Callable[[int, Array, Array], Array]  # (step, x, u) -> Δ


def deltas_of(problem: Problem, values: Mapping[str, float]) -> dict[str, float]:
    """δ for each named value: a parameter in its own units, or a stated scalar block as δ itself.

    A value outside its range gives |δ| > 1, which is a plant that the model does not cover.
    """
    parameters = {parameter.name: parameter for parameter in problem.parameters}
    blocks = [block.name for block in problem.model.blocks if block.kind == "scalar"]
    hull, deltas = problem.model.hull, dict[str, float]()
    coordinates = () if hull is None else hull.names
    for name, given in values.items():
        if name in coordinates:
            if VERTEX in values:  # which sets them all
                continue
            raise ValueError(f"{name} belongs to the box about model.vertices; choose a {VERTEX}")
        if name not in parameters and name not in blocks:
            known = dict.fromkeys(VERTEX if each in coordinates else each for each in blocks)
            hint = suggest(str(name), known)
            raise ValueError(f"{problem.name} has no uncertain parameter {quote(name)}; {hint}")
        try:
            value = float(given)
        except (TypeError, ValueError):
            value = np.nan
        if not np.isfinite(value):
            raise ValueError(f"parameter {name}: expected a finite number, found {quote(given)}")
        parameter = parameters.get(name)
        if hull is not None and name == VERTEX:
            deltas |= _chosen_vertex(hull, value)
        elif parameter is None:
            deltas[name] = value
        elif parameter.uncertain:
            delta = (value - parameter.centre) / parameter.radius
            inside = parameter.low <= value <= parameter.high
            deltas[name] = min(1.0, max(-1.0, delta)) if inside else delta
        elif value != parameter.low:
            raise ValueError(
                f"parameter {name} is the constant {parameter.low:g}; "
                f"give it a range in the problem file to simulate {value:g}"
            )
    return deltas


def _chosen_vertex(hull: Hull, number: float) -> dict[str, float]:
    if not 1 <= number <= len(hull.vertices):
        raise ValueError(f"{VERTEX}: expected 1 to {len(hull.vertices)}, found {number:g}")
    return dict(zip(hull.names, hull.along(number).tolist()))


def make_variation(
    problem: Problem, kind: str, parameters: Mapping[str, float], rng: np.random.Generator
) -> Variation:
    """Δ as a function of time. The blocks named in `parameters` stay at those values."""
    model = problem.model
    held = deltas_of(problem, parameters)
    free: Variation
    if kind == "constant":
        held = deltas_of(problem, problem.simulation.parameters) | held
        if model.hull is not None:  # the middle of its box may lie outside it
            held = dict(zip(model.hull.names, model.hull.vertices.mean(axis=0))) | held
        free = lambda step, x, u: assemble(model, lambda block, p, q: 0.0)  # noqa: E731
    elif kind == "random":
        free = lambda step, x, u: random_delta(model, rng)  # noqa: E731
    elif kind == "jumping":
        free = lambda step, x, u: vertex_delta(model, rng)  # noqa: E731
    elif kind == "sine":
        free = _sine(problem, rng)
    elif kind == "pumping":
        free = _pumping(problem)
    else:
        raise ValueError(f"unknown variation {quote(kind)}; {suggest(str(kind), VARIATIONS)}")

    return lambda step, x, u: with_deltas(model, free(step, x, u), held)


def first_deltas(
    problem: Problem, kind: str, parameters: Mapping[str, float], rng: np.random.Generator
) -> dict[str, float]:
    """δ at the start for each uncertain parameter: as given, or as the file simulates it.

    Any other is drawn if the variation moves, and is otherwise the middle of its range.
    """
    deltas = dict.fromkeys(problem.ranges, 0.0)
    for block in problem.model.blocks if kind != "constant" else ():
        delta = rng.uniform(-1.0, 1.0)
        deltas[block.name] = float(np.sign(delta)) if kind in ("jumping", "pumping") else delta
    return deltas | deltas_of(problem, {**problem.simulation.parameters, **parameters})


def _sine(problem: Problem, rng: np.random.Generator) -> Variation:
    """Each block sweeps its whole range, with its own phase and a period of 10 to 60 steps."""
    blocks = problem.model.blocks
    sizes = [block.rows for block in blocks]
    amplitude = vertex_delta(problem.model, rng)
    period = np.repeat(rng.uniform(10, 60, len(blocks)), sizes)[:, None]
    phase = np.repeat(rng.uniform(0, 1, len(blocks)), sizes)[:, None]
    hull = problem.model.hull
    # A hull is toured instead, from vertex to vertex in a random order.
    tour = None if hull is None else rng.permutation(hull.vertices)

    def sweep(step: int, x: Array, u: Array) -> Array:
        Delta = amplitude * np.sin(2 * np.pi * (step / period + phase))
        if tour is None:
            return np.asarray(Delta)
        leg, done = divmod(step, int(period[0, 0] / 2))
        start, end = tour[leg % len(tour)], tour[(leg + 1) % len(tour)]
        share = np.sin(np.pi / 2 * done / int(period[0, 0] / 2)) ** 2
        return at_member(problem.model, Delta, start + share * (end - start))

    return sweep


def _pumping(problem: Problem) -> Variation:
    """Feeds energy in: Δ pushes the state away from the centre of its limits.

    On a spring this is parametric resonance, stiff while it relaxes and soft while it is loaded.
    """
    model = problem.model
    centre, width = state_box(problem)

    def pump(step: int, x: Array, u: Array) -> Array:
        outwards = (model.A @ x + model.B @ u - centre) / width**2
        return worst_delta(model, outwards @ model.Bp, model.Cq @ x + model.Dqu @ u)

    return pump
