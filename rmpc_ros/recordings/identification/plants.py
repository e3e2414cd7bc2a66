"""The plants that can be fitted. Each predicts the next state from a vector of unknowns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import expm, matrix_balance

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of
from rmpc_ros.problem.formulas import Expression
from rmpc_ros.recordings.identification.equations import integrated, values_of
from rmpc_ros.recordings.identification.transitions import Transitions

_FURTHEST = 20.0  # times its stated range, at most, that a parameter may be found away from that
_SERIES = 5  # terms, in the correction for a step that was too long or too short
_STEP_ANGLE, _MOST_STEPS = 0.25, 200  # of the fastest mode in one step of the integration


@dataclass(frozen=True)
class Unknown:
    """A number to fit. It is expected about `radius` from `guess`, within `low` and `high`."""

    name: str
    guess: float
    radius: float
    low: float = -math.inf
    high: float = math.inf


class Plant(ABC):
    """The matrices act on the distance from (`state`, `input`). A delay counts sample times."""

    unknowns: tuple[Unknown, ...]
    continuous: bool
    sample_time: float
    state: Array
    input: Array

    @abstractmethod
    def matrices(self, values: Array) -> Array:
        """Return [A B], of ẋ if the plant is continuous."""

    def sampled(self, values: Array, share: float = 1.0) -> Array:
        """Return [A B] of x⁺, after a share of a sample if the plant is continuous."""
        M = self.matrices(values)
        return held(M, share * self.sample_time) if self.continuous else M

    def predict(self, values: Array, delay: float, steps: Transitions) -> Array:
        """Return the state at the end of each transition."""
        if steps.log.real is None:
            whole = max(math.floor(delay), 0)
            earlier = steps.input(whole + 1) if delay != whole else None
            return self._moved(values, steps, steps.input(whole), earlier, delay - whole)
        # What acts early in a step has more time to move the states that it does not drive.
        (u, moment), M = steps.real_input(delay), self.sampled(values)
        A, B = np.hsplit(np.nan_to_num(M), [len(M)])
        onward = (A - np.eye(len(A))) @ np.linalg.lstsq((A + np.eye(len(A))) / 2, B, rcond=1e-3)[0]
        return self._moved(values, steps, u, None, 0.0) + moment @ onward.T

    def _moved(
        self, values: Array, steps: Transitions, u: Array, earlier: Array | None, part: float
    ) -> Array:
        """Return the states under u, after a `part` of a sample under any `earlier` input."""
        M, n, acting = self.sampled(values), len(self.state), u - self.input
        following = np.hstack((steps.x - self.state, acting)) @ M.T
        if earlier is not None:
            following += (earlier - u) @ (M - self.sampled(values, 1 - part))[:, n:].T
        if steps.overrun.any():  # the binomial series of a fractional power of the step
            term = np.hstack((following, acting)) @ M.T - following
            for order in range(_SERIES):
                term = term * ((steps.overrun - order) / (order + 1))[:, None]
                following, term = following + term, term @ (M[:, :n] - np.eye(n)).T
        return np.asarray(following + self.state)


def held(M: Array, seconds: float) -> Array:
    """Sample ẋ = M (x, u) over a time in which u is held."""
    square = np.pad(M * seconds, ((0, M.shape[1] - len(M)), (0, 0)))
    if not np.isfinite(square).all():
        return np.full(M.shape, np.nan)
    balanced, (scale, _) = matrix_balance(square, permute=False, separate=True)
    return np.asarray((expm(balanced) * scale[:, None] / scale)[: len(M)])


class FreePlant(Plant):
    """Every entry of A and B is unknown."""

    def __init__(self, guess: Array, sizes: Array, about: Array, hold: float, continuous: bool):
        """`sizes` and `about` have an entry for each state and input. `hold` is the sample time."""
        n = len(guess)
        self.continuous, self.sample_time, self.sizes, self.about = continuous, hold, sizes, about
        self.state, self.input = about[:n], about[n:]
        radii = 10 * sizes[:n, None] / sizes / (hold if continuous else 1.0)
        self.unknowns = tuple(Unknown("", *pair) for pair in zip(guess.ravel(), radii.ravel()))

    def matrices(self, values: Array) -> Array:
        return values.reshape(len(self.state), -1)

    def like(self, guess: Array, about: Array | None = None, continuous: bool = False) -> FreePlant:
        """Return a copy with another guess, and perhaps another point or in continuous time."""
        about = self.about if about is None else about
        return FreePlant(guess, self.sizes, about, self.sample_time, continuous or self.continuous)


class StatedPlant(Plant):
    """The file's model. The unknowns are its uncertain parameters, then its scalar blocks."""

    def __init__(self, problem: Problem, listed: Container[str] = ()) -> None:
        """Only the parameters that the file has `listed` get new ranges, and not a hull's."""
        self.problem, self.sample_time, truth = problem, problem.sample_time, problem.truth
        self.state, self.input = features_of(problem).state, features_of(problem).input
        self.continuous = truth is not None and truth.hold is not None
        self.model = problem.model if truth is None else truth.stated
        self.parameters = tuple(
            each for each in problem.parameters if each.uncertain and each.name in listed
        )
        names = {each.name for each in problem.parameters}
        blocks = [b.name for b in self.model.blocks if b.kind == "scalar" and b.name not in names]
        blocks += self.model.hull.names if self.model.hull else ()
        self.unknowns = (
            *(_unknown(each.name, each.low, each.high) for each in self.parameters),
            *(Unknown(name, 0.0, 1.0, -1.0, 1.0) for name in blocks),
        )

    def named(self, values: Array) -> dict[str, float]:
        """Return the value of every parameter and scalar block."""
        constants = {each.name: each.low for each in self.problem.parameters}
        return constants | {each.name: float(v) for each, v in zip(self.unknowns, values)}

    def matrices(self, values: Array) -> Array:
        return self._stated(self.named(values))[:, : len(self.state) + len(self.input)]

    def disturbance_effect(self, values: Array) -> Array:
        """Return how each stated disturbance moves the next state."""
        M = self._stated(self.named(values))
        M = held(M, self.sample_time) if self.continuous else M
        return M[:, len(self.state) + len(self.input) :]

    def _stated(self, named: Mapping[str, float]) -> Array:
        model, truth = self.model, self.problem.truth
        M = np.hstack((model.A, model.B, model.Bw))
        if truth is not None:
            try:
                M = truth.stated_at(named)
            except (ValueError, ArithmeticError):
                return np.full(M.shape, np.nan)
        scales = {each.name: (each.centre, each.radius) for each in self.problem.parameters}
        signal = np.hstack((model.Cq, model.Dqu))
        for block, p, q in model.block_slices():
            if block.kind == "scalar":
                centre, radius = scales.get(block.name, (0.0, 1.0))
                delta = (named[block.name] - centre) / radius
                M[:, : signal.shape[1]] += delta * model.Bp[:, p] @ signal[q]
        return M


def _unknown(name: str, low: float, high: float) -> Unknown:
    """A parameter may turn out to be outside its stated range, but it keeps the sign of that."""
    radius = high / 2 - low / 2
    least = low / _FURTHEST if low > 0 else 0.0 if low == 0 else _FURTHEST * min(low, -radius)
    most = high / _FURTHEST if high < 0 else 0.0 if high == 0 else _FURTHEST * max(high, radius)
    return Unknown(name, low / 2 + high / 2, radius, least, most)


class NonlinearPlant(StatedPlant):
    """The file's `model.dynamics`. Its matrices are only a linearisation."""

    def __init__(
        self, problem: Problem, listed: Container[str], dynamics: tuple[Expression, ...]
    ) -> None:
        super().__init__(problem, listed)
        self._dynamics, n = dynamics, len(self.state)
        A = self.matrices(np.array([each.guess for each in self.unknowns]))[:, :n]
        angle = np.abs(np.linalg.eigvals(A)).max() * self.sample_time
        self._steps = int(np.clip(math.ceil(angle / _STEP_ANGLE) + 1, 2, _MOST_STEPS))

    def matrices(self, values: Array) -> Array:
        point, n = np.r_[self.state, self.input], len(self.state)
        moves = np.diag(1e-6 * (1 + np.abs(point)))
        up, down = (
            self._formulas(self.named(values), moved[:, :n], moved[:, n:])
            for moved in (point + moves, point - moves)
        )
        return np.nan_to_num((up - down).T / (2 * moves.diagonal()), posinf=0.0, neginf=0.0)

    def _moved(
        self, values: Array, steps: Transitions, u: Array, earlier: Array | None, part: float
    ) -> Array:
        named, x = self.named(values), steps.x
        if not self.continuous:
            following = self._formulas(named, x, u)
            return following + steps.overrun[:, None] * (following - x)
        for acting, shares in ((earlier, np.full(len(x), part)), (u, 1 + steps.overrun - part)):
            if acting is not None:
                count = max(math.ceil(self._steps * np.abs(shares).max() - 1e-6), 1)
                slope = partial(self._formulas, named, u=acting)
                x = integrated(slope, x, shares * self.sample_time, count)
        return x

    def _formulas(self, named: Mapping[str, float], x: Array, u: Array) -> Array:
        signals = zip(self.problem.states + self.problem.inputs, (*x.T, *u.T))
        known, result = {**named, **dict(signals)}, np.empty(x.shape)
        for i, tree in enumerate(self._dynamics):
            result[:, i] = values_of(tree, known)
        return result


def stated_plant(problem: Problem, listed: Container[str]) -> StatedPlant:
    nonlinear = problem.truth.nonlinear if problem.truth else None
    return (
        NonlinearPlant(problem, listed, nonlinear.equations.formulas)
        if nonlinear
        else StatedPlant(problem, listed)
    )
