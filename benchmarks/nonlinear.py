"""Swings the arm under gravity to 1 rad, on equations and an integrator of this file's own."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks import page
from rmpc_ros import Controller, load_problem
from rmpc_ros.arrays import Array
from rmpc_ros.examples import example_path

_PERIOD, _STEPS = 0.02, 250
_MASSES: dict[str, Callable[[int], float]] = {
    "0.9": lambda step: 0.9,
    "1.0": lambda step: 1.0,
    "1.1": lambda step: 1.1,
    "0.9 and 1.1 in turn": lambda step: (0.9, 1.1)[step // 3 % 2],
}


def _path(x: Array, torque: float, mass: float) -> Array:
    """Return the states at eleven instants of one sample, one in each column."""

    def rates(_: float, x: Array) -> tuple[float, float]:
        load = mass * 9.81 * 0.5 * math.sin(x[0]) + 0.1 * x[1]
        return x[1], (torque - load) / (0.05 + mass * 0.5**2)

    times = np.linspace(0, _PERIOD, 11)
    return np.asarray(solve_ivp(rates, (0, _PERIOD), x, "DOP853", times, rtol=1e-11, atol=1e-13).y)


def measure() -> None:
    controller, rows = Controller(load_problem(example_path("gravity_arm"))), []
    for name, mass_at in _MASSES.items():
        controller.reset()
        x, steps, paths = np.zeros(2), [], []
        for number in range(_STEPS):
            steps.append(controller.step(x))
            paths.append(_path(x, steps[-1].u[0], mass_at(number)))
            x = paths[-1][:, -1]
        arrival = next(k for k, path in enumerate(paths, 1) if path[0, -1] >= 0.95) * _PERIOD
        shares = np.array([step.solve_time for step in steps]) / _PERIOD
        rows.append(
            (
                name,
                f"{sum(step.certified for step in steps)} of {_STEPS}",
                sum(step.model_violation for step in steps),
                f"{arrival:.2f}",
                f"{x[0]:.3f}",
                f"{np.abs(np.hstack(paths)[1]).max():.4f}",
                f"{np.median(shares):.0%}, {shares.max():.0%}",
            )
        )
    header = (
        *("Mass, kg", "Certified", "Model violations", "Seconds to 0.95 rad", "Last angle"),
        *("Largest rate", "Share of the sample time: median, longest"),
    )
    page.write("nonlinear", page.table(header, rows))
