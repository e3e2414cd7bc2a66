"""Recordings of plants that are simulated here, with no help from the package."""

import numpy as np
from scipy.signal import cont2discrete

MOTOR = """\
# A geared motor.
format: 1
sample_time: 0.05
horizon: 8
states: [angle, rate]
inputs: [voltage]
constraints:
  state: {min: [-2, -6], max: [2, 6]}  # the end stops
  input: {min: -6, max: 6}
cost: {Q: [100, 0.1], R: 0.01}
terminal: invariant
reference: [1, 0]
"""
MOTOR_MODEL = """\
parameters:
  drag: [1, 8]  # a guess
  J: [0.1, 1]
model:
  time: continuous
  A: [[0, 1], [0, -drag]]
  B: [0, 1/J]
"""
OVEN = """\
format: 1
sample_time: 2
horizon: 10
states: [air, wall]
inputs: [heater]
constraints:
  state: {min: [320, 300], max: [380, 360]}
  input: {min: 0, max: 100}
cost: {Q: [1, 0], R: 0.001}
terminal: invariant
"""


def save(path, names, times, *columns):
    header = ",".join(["time", *names])
    np.savetxt(path, np.column_stack((times, *columns)), "%.12g", ",", header=header, comments="")
    return path


def sampled(A, B, seconds):
    A, B = np.array(A, float), np.array(B, float).reshape(len(A), -1)
    return cont2discrete((A, B, np.eye(len(A)), 0 * B), seconds)[:2]


def motor(
    path, seed=0, steps=1500, drag=3.0, J=0.3, load=0.0, noise=(0, 0), latency=0.0, encoder=0.0,
    dither=2.0, gaussian=False, fine=1,
):  # fmt: skip
    """A motor under a PD law that acts on the noisy state. J and latency may be functions."""
    rng, T, ticks = np.random.default_rng(seed), 0.05, 50
    moves, x, acting, waiting, rows = {}, np.zeros(2), 0.0, [], []
    for k in range(steps):
        inertia = J(rng, k) if callable(J) else J
        if inertia not in moves:
            moves[inertia] = sampled([[0, 1], [0, -drag]], [[0, 0], [1 / inertia, 1]], T / ticks)
        A, B = moves[inertia]
        if k % 40 == 0:
            goal = rng.uniform(-1.8, 1.8)
        w = rng.uniform(-load, load)
        for tick in range(ticks):
            now = k * ticks + tick
            if tick % (ticks // fine) == 0:
                y = x + noise * (rng.normal(size=2) if gaussian else rng.uniform(-1, 1, 2))
                y[0] = np.round(y[0] / encoder) * encoder if encoder else y[0]
                if tick == 0:
                    u = np.clip(
                        3 * (goal - y[0]) - 0.3 * y[1] + rng.uniform(-dither, dither), -6, 6
                    )
                    late = latency(rng) if callable(latency) else latency
                    waiting.append((now + round(late / T * ticks), u))
                rows.append([now * T / ticks, *y, u])
            while waiting and waiting[0][0] <= now:
                acting = waiting.pop(0)[1]
            x = A @ x + B @ (acting, w)
    return save(path, ["angle", "rate", "voltage"], np.array(rows))


def oven(path, seed=0, steps=2000, noise=0.0, draught=0.02):
    """An oven in kelvin, whose room is at 293 K. At rest with 50 W, it is at 353 K and 333 K."""
    rng = np.random.default_rng(seed)
    A, B = sampled([[-0.05, 0.05], [0.02, -0.03]], [[0.02, 0, 1], [0, 0.01, 0]], 2.0)
    x, rows = np.array([353.0, 333.0]), []
    for k in range(steps):
        if k % 25 == 0:
            u = rng.uniform(0, 100)
        rows.append([2.0 * k, *(x + rng.uniform(-noise, noise, 2)), u])
        x = A @ x + B @ (u, 293, rng.uniform(-draught, draught))
    return save(path, ["air", "wall", "heater"], np.array(rows)), A, B[:, :1]


def discrete(path, step, n, m, seed=0, steps=1500, noise=0.0):
    """Record x⁺ = step(x, u, rng) under random inputs. Also return a file with no model."""
    rng, x, rows = np.random.default_rng(seed), np.zeros(n), []
    for k in range(steps):
        u = rng.uniform(-1, 1, m)
        rows.append([k, *(x + noise * rng.uniform(-1, 1, n)), *u])
        x = step(x, u, rng)
    states, inputs = [f"x{i}" for i in range(n)], [f"u{i}" for i in range(m)]
    text = (
        f"format: 1\nsample_time: 1\nhorizon: 5\nstates: {states}\ninputs: {inputs}\n"
        f"cost: {{Q: {[1] * n}, R: {[1] * m}}}\n"
    )
    return save(path, states + inputs, np.array(rows)), text
