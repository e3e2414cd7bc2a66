"""The MuJoCo arm with a payload that is learnt and then changed, on a clock of its own.

The physics steps every 2 ms and is measured after each step, and each command takes effect 16 to
24 ms after its tick, at random.
"""

from __future__ import annotations

import importlib.util
from dataclasses import dataclass, field
from pathlib import Path

import mujoco
import numpy as np

from rmpc_ros import Controller, Step

ROOT = Path(__file__).parents[1]
PROBLEM = ROOT / "config" / "integrations" / "arm_payload.yaml"
LIMITS = np.array([[-1.5, 1.1, -1, -1], [1.5, 1.6, 1, 1]])
GOAL_TICKS = 125
FIGURES = (
    *("Last range, kg", "RMS error, rad", "Median miss, rad", "Certified"),
    *("Ticks out of range", "Model violations", "Ticks beyond a limit"),
)
_STEP, _STEPS_A_TICK = 0.002, 10


def make_arm(payload: float) -> tuple[mujoco.MjModel, mujoco.MjData]:
    spec = importlib.util.spec_from_file_location("mujoco_arm", ROOT / "examples" / "mujoco_arm.py")
    spec.loader.exec_module(example := importlib.util.module_from_spec(spec))
    return example.make_arm(max(payload, 1e-9))


def goals(count: int, seed: int = 0) -> np.ndarray:
    """Return places to rest at, which alternate between the two sides of the shoulder's range."""
    found = np.random.default_rng(seed).uniform([0.2, 1.2, 0, 0], [0.7, 1.5, 0, 0], (count, 4))
    found[1::2, 0] *= -1
    return found


@dataclass
class Record:
    steps: list[Step] = field(default_factory=list)
    states: list[np.ndarray] = field(default_factory=list)
    goals: list[np.ndarray] = field(default_factory=list)
    payloads: list[float] = field(default_factory=list)

    def figures(self) -> list[object]:
        """Return the figures that `FIGURES` names."""
        states, ranges = np.array(self.states), np.array([s.ranges["payload"] for s in self.steps])
        errors = (states - self.goals)[:, :2]
        misses = np.abs(errors[GOAL_TICKS - 1 :: GOAL_TICKS]).max(axis=1)
        return [
            "{:.2f}–{:.2f}".format(*ranges[-1]),
            f"{np.sqrt((errors**2).sum(axis=1).mean()):.3f}",
            f"{np.median(misses):.3f}",
            f"{sum(step.certified for step in self.steps):,} of {len(self.steps):,}",
            int(((ranges[:, 0] > self.payloads) | (ranges[:, 1] < self.payloads)).sum()),
            sum(step.model_violation for step in self.steps),
            int(((states < LIMITS[0]) | (states > LIMITS[1])).any(axis=1).sum()),
        ]


class ArmLoop:
    """Closes the loop, one tick at a time."""

    def __init__(self, controller: Controller, payload: float, seed: int = 0) -> None:
        self.controller, self.record, self._rng = controller, Record(), np.random.default_rng(seed)
        self._payload, (self._model, self._data) = payload, make_arm(payload)
        self._measured = [self._state()]  # since the last tick
        self._on_the_way: dict[int, np.ndarray] = {}  # by the step of the physics
        self._count = 0
        controller.reset()

    def carry(self, payload: float) -> None:
        """Change the payload, and leave the motion as it is."""
        if payload == self._payload:
            return
        old = self._data
        self._payload, (self._model, self._data) = payload, make_arm(payload)
        self._data.qpos[:], self._data.qvel[:], self._data.ctrl[:] = old.qpos, old.qvel, old.ctrl

    def tick(self, goal: np.ndarray) -> None:
        *earlier, x = self._measured
        for number, state in enumerate(earlier):
            self.controller.measure(state, (len(earlier) - number) * _STEP)
        step = self.controller.step(x, goal)
        self._on_the_way[self._count + int(self._rng.integers(8, 13))] = step.u
        for values, value in zip(vars(self.record).values(), (step, x, goal, self._payload)):
            values.append(value)
        self._measured = []
        for _ in range(_STEPS_A_TICK):
            self._data.ctrl[:] = self._on_the_way.pop(self._count, self._data.ctrl)
            mujoco.mj_step(self._model, self._data)
            self._measured.append(self._state())
            self._count += 1

    def _state(self) -> np.ndarray:
        return np.r_[self._data.qpos, self._data.qvel]
