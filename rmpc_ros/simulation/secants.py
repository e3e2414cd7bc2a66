"""What a simulation may choose at each step: the user's parameters, blocks and disturbance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.scaling import pinned
from rmpc_ros.problem import Block, Parameter, Problem
from rmpc_ros.problem.enclosing.lifting import with_block


def with_secant_blocks(problem: Problem) -> Problem:
    """Return the problem with one scalar block for each uncertain parameter, and only the stated w.

    An enclosure admits plants that do not exist, so variations and adversaries play on this model
    instead. Each block is the secant between the ends of its parameter's range. It tells them
    which end hurts; the plant's motion does not come from it.
    """
    truth = problem.truth
    if truth is None:
        return problem
    n, m = problem.model.B.shape
    centre = {parameter.name: parameter.centre for parameter in problem.parameters}
    used = truth.used_parameters | truth.simulated_names

    def stacked(values: dict[str, float]) -> Array:
        return np.vstack([truth.step_at(values)[:, : n + m], truth.limits_at(values)])

    A, B, Bw = np.split(truth.step_at(centre), [n, n + m], axis=1)
    model = replace(truth.stated, A=A, B=B, Bw=Bw)
    Dp = problem.limits.Dp[:, : model.Bp.shape[1]]
    for parameter in problem.parameters:
        if parameter.uncertain and parameter.name in used:
            low, high = (centre | {parameter.name: v} for v in (parameter.low, parameter.high))
            secant = (stacked(high) - stacked(low)) / 2
            block = Block("scalar", n + m, n + m, parameter.name)
            model = with_block(model, block, secant[:n], np.eye(n + m))
            Dp = np.hstack([Dp, secant[n:]])
    limits = replace(problem.limits, Dp=Dp, Dw=problem.limits.Dw[:, : Bw.shape[1]])
    # It is no problem to solve, and has no core. So it takes its typical sizes along.
    return replace(pinned(problem), model=model, limits=limits, truth=None)


def parameter_values(secant_problem: Problem, Delta: Array) -> dict[str, float]:
    """Return the value of every parameter, for a Δ of a problem from `with_secant_blocks`."""
    deltas = {b.name: float(Delta[p, q][0, 0]) for b, p, q in secant_problem.model.block_slices()}
    return {p.name: value_at(p, deltas.get(p.name, 0.0)) for p in secant_problem.parameters}


def value_at(parameter: Parameter, delta: float) -> float:
    """Return the value for a δ. Rounding does not take it out of the parameter's range."""
    value = parameter.centre + parameter.radius * delta
    return min(max(value, parameter.low), parameter.high) if abs(delta) <= 1 else value
