"""A car on a winding road, and a nominal MPC for it. Both owe nothing to rmpc_ros.

The car is the kinematic bicycle in the road's coordinates, with no small-angle approximation.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np
import osqp
from scipy import sparse
from scipy.linalg import expm

PERIOD, DELAY, HORIZON = 0.03, 8, 20
WHEELBASE, STEERING_LAG, STEERING_RATE = 2.79, 0.27, math.radians(40)
LIMITS = np.array([1.5, 0.5, 0.7])
SPEED_ERROR, CURVATURE_ERROR = 0.05, 1e-4  # of the sensors
# Seconds and speeds. It accelerates at up to 2 m/s² and brakes at up to 3.
_TIMES = (0, 4, 12.5, 22, 27.7, 31, 36, 41, 43, 49.5, 54, 60)
_SPEEDS = (3, 3, 20, 20, 3, 3, 13, 13, 7, 20, 20, 3)
_SHARPEST, _SUBSTEPS = 1 / 200, 6
ERRORS = ("Lateral error, mm: RMS", "Largest", "Steps beyond a limit")


def errors(states: np.ndarray) -> list[object]:
    """Return the figures that `ERRORS` names."""
    lateral, beyond = 1e3 * np.abs(states[:, 0]), (np.abs(states) > LIMITS).any(axis=1)
    return [f"{np.sqrt(np.mean(lateral**2)):.1f}", f"{lateral.max():.0f}", int(beyond.sum())]


def speed_at(seconds: float) -> float:
    return float(np.interp(seconds % _TIMES[-1], _TIMES, _SPEEDS))


def curvature_at(distance: float) -> float:
    """Return the curvature of a road with bends to either side, about 100 m apart."""
    wave = 1.1 * math.sin(distance / 35) + 0.5 * math.sin(distance / 13 + 1)
    return _SHARPEST * min(max(wave, -1.0), 1.0) * min(distance / 20, 1.0)


class Car:
    """`x` is the lateral error, the heading error and the steering angle."""

    def __init__(self, seed: int = 0) -> None:
        self.x, self.distance, self.seconds = np.zeros(3), 0.0, 0.0
        self._rng = np.random.default_rng(seed)
        self._on_the_way = deque([0.0] * DELAY)

    def sensors(self) -> tuple[float, np.ndarray]:
        """Return the speed, and the curvature in each coming sample if that speed is kept."""
        speed = speed_at(self.seconds) + self._rng.uniform(-SPEED_ERROR, SPEED_ERROR)
        ahead = self.distance + speed * PERIOD * (np.arange(HORIZON) + 0.5)
        errors = self._rng.uniform(-CURVATURE_ERROR, CURVATURE_ERROR, HORIZON)
        return speed, np.array([curvature_at(each) for each in ahead]) + errors

    def step(self, command: float) -> None:
        """Send a command on its way, and drive for one sample."""
        self._on_the_way.append(command)
        self.move(self._on_the_way.popleft())

    def move(self, acting: float) -> None:
        """Drive for one sample under this command, by the midpoint rule."""
        z, dt = np.r_[self.x, self.distance], PERIOD / _SUBSTEPS
        for _ in range(_SUBSTEPS):
            middle = z + dt / 2 * self._rates(z, acting, self.seconds)
            z = z + dt * self._rates(middle, acting, self.seconds + dt / 2)
            self.seconds += dt
        self.x, self.distance = z[:3], float(z[3])

    def _rates(self, z: np.ndarray, command: float, seconds: float) -> np.ndarray:
        lateral, heading, steer, distance = z
        speed, curvature = speed_at(seconds), curvature_at(distance)
        along = speed * math.cos(heading) / (1 - curvature * lateral)
        turning = speed * math.tan(steer) / WHEELBASE - curvature * along
        return np.array(
            [speed * math.sin(heading), turning, (command - steer) / STEERING_LAG, along]
        )


class NominalSteering:
    """MPC on the model at the measured speed, with the preview and the file's weights and limits.

    As in Autoware, the input is weighed about the steering that the curve needs.
    """

    def __init__(self, Q: np.ndarray, R: float, P: np.ndarray, on_rate: float) -> None:
        self._Q, self._R, self._P, self._on_rate = Q, R, P, on_rate
        self._on_the_way = deque([0.0] * DELAY, DELAY)

    def command(self, x: np.ndarray, speed: float, preview: np.ndarray) -> float:
        flow = np.zeros((5, 5))
        flow[0, 1], flow[1, 2], flow[1, 4] = speed, speed / WHEELBASE, -speed
        flow[2, 2:4] = -1 / STEERING_LAG, 1 / STEERING_LAG
        A, B, Bw = np.split(expm(flow * PERIOD)[:3], [3, 4], axis=1)

        # Each state as a matrix on (1, the commands that act within the horizon).
        free, last = HORIZON - DELAY, self._on_the_way[-1]
        one, *commands = np.eye(1 + free)
        state, states = np.outer(x, one), []
        for acting, curvature in zip([u * one for u in self._on_the_way] + commands, preview):
            state = A @ state + B * acting + Bw * curvature * one
            states.append(state)
        needed = np.array(commands) - np.outer(WHEELBASE * preview[DELAY:], one)
        changes = np.diff([last * one, *commands], axis=0)
        H = sum(each.T @ self._Q @ each for each in states[:-1]) + state.T @ self._P @ state
        H += self._R * needed.T @ needed + self._on_rate * changes.T @ changes

        rows = np.vstack([*states[DELAY:], commands, changes])
        room = np.r_[np.tile(LIMITS, free), [LIMITS[2]] * free, [STEERING_RATE * PERIOD] * free]
        solver, matrices = osqp.OSQP(), map(sparse.csc_matrix, (np.triu(H[1:, 1:]), rows[:, 1:]))
        sides = -room - rows[:, 0], room - rows[:, 0]
        solver.setup(
            next(matrices),
            H[0, 1:],
            next(matrices),
            *sides,
            verbose=False,
            eps_abs=1e-7,
            eps_rel=1e-7,
        )
        result = solver.solve(raise_error=False)
        u = float(result.x[0]) if result.info.status.startswith("solved") else last
        self._on_the_way.append(u)
        return u
