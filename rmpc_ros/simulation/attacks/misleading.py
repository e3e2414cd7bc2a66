"""Attacks on what a controller learns and measures."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.step import Step
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import adaptation_of, centred, features_of, resting_input
from rmpc_ros.simulation.extents import state_box
from rmpc_ros.simulation.loop import Adversary
from rmpc_ros.simulation.plant import Plant
from rmpc_ros.simulation.secants import with_secant_blocks
from rmpc_ros.simulation.uncertainty import (
    Realisation,
    with_deltas,
    worst_delta,
    worst_disturbance,
)

_SPELL = (15, 50)  # steps of misleading, and then of attacking
_TURN_CHANCE = (0.005, 0.2)  # that a sweep turns round at a step: on its way, and at an end
_QUIET = 1e-6  # of a state's width: the noise that counts as none


class Misleading:
    """Makes the plant look as if its constants had other values, and then attacks the limits.

    A change of the constants would move the next state by some g. The disturbance, the other
    parameters, the estimation errors and the latency all push along g as far as they can. The true
    value then only just explains the transition. So one edge of the learnt range is driven onto
    it, and a learner that allows too little for any of them loses it.
    """

    def __init__(self, problem: Problem, attack: Adversary, rng: np.random.Generator) -> None:
        self._model = model = with_secant_blocks(centred(problem)).model
        self._attack, self._rng, self._features = attack, rng, features_of(problem)
        self._constants = adaptation_of(problem).constant
        timing, error = self._features.between_ticks, self._features.error
        delay = round(timing.middle / problem.sample_time) if timing else self._features.delay
        self._sent = [resting_input(problem) - self._features.input] * (delay + 2)
        noise = model.disturbance_reach(model.Bw) + error + np.abs(model.A) @ error
        self._noise = noise + _QUIET * state_box(problem)[1]
        self._disguises = self._each_disguise()

    def _each_disguise(self) -> Iterator[Array | None]:
        """Yield for each step the change of Δ to feign, or None to attack."""
        rng, count = self._rng, len(self._constants)
        zero = np.zeros((self._model.Bp.shape[1], len(self._model.Cq)))
        sides = rng.choice([-1.0, 1.0], count)
        while True:
            chosen = np.eye(count)[rng.integers(count)] if rng.uniform() < 0.5 else 1.0
            change = with_deltas(self._model, zero, dict(zip(self._constants, sides * chosen)))
            yield from [change] * int(rng.integers(*_SPELL))
            yield from [None] * int(rng.integers(*_SPELL))
            sides = sides * rng.choice([-1.0, 1.0], count)

    def __call__(self, k: int, x: Array, step: Step) -> Realisation:
        model, features = self._model, self._features
        self._sent = [*self._sent[1:], step.u - features.input]
        attack, disguise = self._attack(k, x, step), next(self._disguises)
        if disguise is None:
            return attack
        q = model.Cq @ (x - features.state) + model.Dqu @ self._sent[1]
        along = model.Bp @ disguise @ q / self._noise**2
        if self._rng.uniform() < 0.5:  # push on the one state that tells the most
            along = along * (np.arange(len(x)) == np.argmax(np.abs(along) * self._noise))
        return Realisation(
            worst_delta(model, along @ model.Bp, q),
            worst_disturbance(model, along @ model.Bw),
            self._error(k, along),
            self._latency(along),
        )

    def _error(self, k: int, along: Array) -> Array | None:
        """An error ends one transition and begins the next, so it serves every second one."""
        bound = self._features.error
        if not bound.any():
            return None
        return np.asarray(bound * np.sign(along if k % 2 else -along @ self._model.A))

    def _latency(self, along: Array) -> float | None:
        """A late command leaves the one before it to act for longer."""
        timing = self._features.between_ticks
        if timing is None:
            return None
        late = along @ self._model.B @ (self._sent[-2] - self._sent[-1]) > 0
        return timing.high if late else timing.low


def with_sweeps(plant: Plant, adversary: Adversary, rng: np.random.Generator) -> Adversary:
    """Send each measured parameter from end to end of its range, and so through every band.

    An adversary's own choice changes too often to take a slow parameter far.
    """
    adaptation, model = plant.problem.adaptation, with_secant_blocks(plant.problem).model
    assert adaptation is not None
    goals = {each.name: float(rng.choice([-1.0, 1.0])) for each in adaptation.parameters}

    def choose(k: int, x: Array, step: Step) -> Realisation:
        for block, p, q in model.block_slices():
            if block.name in goals and (last := plant.realisation) is not None:
                arrived = last.Delta[p, q][0, 0] == goals[block.name]
                if rng.uniform() < _TURN_CHANCE[bool(arrived)]:
                    goals[block.name] *= -1
        wish = adversary(k, x, step)
        return replace(wish, Delta=with_deltas(model, wish.Delta, goals))

    return choose
