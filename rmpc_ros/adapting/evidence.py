"""What one transition says about the uncertain terms, and what those are for given constants."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.adapting.linear import LinearEffects
from rmpc_ros.adapting.nonlinear import NonlinearEffects
from rmpc_ros.adapting.transition import Effects, Transition
from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem
from rmpc_ros.problem.nonlinear.trials import nonlinear_of

_SLICES = 64  # of each constant's range
_PIECES = 4  # of a slice, for a term in which a parameter occurs twice
_ARITHMETIC = 1e-12  # relative, on the ends of a term's range


@dataclass(frozen=True, eq=False)
class Strips:
    """One condition in each row, which the true plant meets.

    If the terms stayed within `radius` of `centre` during the transition, then

        |level − slopes · centre| ≤ spread · radius + width.
    """

    level: Array
    slopes: Array
    spread: Array
    width: Array


@dataclass(frozen=True, eq=False)
class Slices:
    """One constant's range, cut at `edges`, and the range of each term (column) on each slice."""

    edges: Array
    low: Array
    high: Array


class Evidence:
    """Reads transitions in which the plant was within the ranges of one problem."""

    def __init__(self, problem: Problem) -> None:
        assert problem.adaptation is not None
        constant = problem.adaptation.constant
        kind = NonlinearEffects if nonlinear_of(problem) else LinearEffects
        self._effects = kind(problem, frozenset(constant))
        terms = self._effects.terms
        self.ranges = {each.name: (each.low, each.high) for each in problem.parameters}
        self.names = tuple(term.name for term in terms)
        self.steady = np.array([term.parameters.keys() <= set(constant) for term in terms], bool)
        self.slices = [self._sliced(name) for name in constant]

    def strips(self, transition: Transition) -> Strips | None:
        """Return what a transition says, or None if its motion cannot be bounded."""
        with np.errstate(all="ignore"):
            effects = self._effects.of(transition) if self.names else None
            if effects is None or not np.isfinite(
                effects.residual.sum() + (effects.noise**2).sum() + (effects.parts**2).sum()
            ):
                return None
            along = self._directions(effects).T
        parts = effects.parts @ along
        slopes = parts.sum(axis=1).T
        spread = np.where(self.steady, np.abs(slopes), np.abs(parts).sum(axis=1).T)
        level = effects.residual @ along + slopes @ self._effects.centre
        width = np.abs(effects.noise @ along).sum(axis=0)
        return Strips(level, slopes, spread, width + _ARITHMETIC * np.abs(level))

    def _directions(self, effects: Effects) -> Array:
        """Return rows along which to look. Any will do, and these usually tell the most.

        They are the states, the faces of the stated disturbance, and for each term the direction in
        which it stands out most: from the noise, and from the noise and the other terms together.
        """
        one, first = np.eye(len(effects.residual)), self.slices[0]
        radius = (first.high.max(axis=0) - first.low.min(axis=0)) / 2
        terms = effects.parts.sum(axis=1) * radius[:, None]
        # An ellipsoid that holds all of the noise, however many pieces it comes in.
        lengths = np.maximum(np.linalg.norm(effects.noise, axis=1), 1e-300)
        noise = effects.noise.T / lengths @ effects.noise * lengths.sum()
        found: list[np.ndarray] = [one]
        for shape in (noise, noise + terms.T @ terms):
            found.append(np.linalg.solve(shape + 1e-12 * shape.trace() * one, terms.T).T)
        if effects.pushes.any():
            found.append(np.linalg.pinv(effects.pushes).T)
        rows = np.concatenate(found)
        sizes = np.abs(rows).max(axis=1)
        return rows[sizes > 0] / sizes[sizes > 0, None]  # type: ignore[no-any-return]

    def _sliced(self, name: str) -> Slices:
        edges = np.linspace(*self.ranges[name], _SLICES + 1)
        ends = np.zeros((_SLICES, len(self.names), 2))
        for i, term in enumerate(self._effects.terms):
            ends[:, i] = term.range(self.ranges)
            if name in term.parameters:
                sides = zip(edges[:-1].tolist(), edges[1:].tolist())
                own = [term.range(self.ranges | {name: each}, _PIECES) for each in sides]
                ends[:, i] = np.clip(own, *ends[0, i])
        rounding = _ARITHMETIC * np.abs(ends).max(axis=2)
        return Slices(edges, ends[..., 0] - rounding, ends[..., 1] + rounding)
