"""Random plants for the campaign: their true motion, and the problem file that states each.

Nothing here imports the product. A plant is drawn in natural units about zero. A `Spelling` then
writes it in other units, about another operating point, and with numbers for absent limits.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm, null_space

Array = NDArray[np.float64]
SAMPLE_TIME = 0.1


@dataclass
class RandomPlant:
    """ẋ or x⁺ = (M + Σ δᵢ slopes[i]) (x, u) + Bw w, with each |δᵢ| ≤ 1 and |w| ≤ bound."""

    continuous: bool
    M: Array
    slopes: Array
    Bw: Array
    bound: Array
    lower: Array  # of (x, u), and infinite where there is no limit
    upper: Array
    Q: Array  # diagonals
    R: Array
    horizon: int
    terminal: str
    delay: int = 0
    rate: Array | None = None
    error: Array | None = None
    soft: int | None = None  # the state whose limits are soft
    offset_free: bool = False
    row: Array | None = None  # |row · (x, u)| ≤ 1
    start: Array = field(default_factory=lambda: np.zeros(0))
    reference: Array = field(default_factory=lambda: np.zeros(0))

    def sampled(self, deltas: Array) -> Array:
        """Return the matrix from (x, u, w) to the next state."""
        full = np.hstack((self.M + np.tensordot(deltas, self.slopes, 1), self.Bw))
        if not self.continuous:
            return full
        square = np.pad(full, ((0, full.shape[1] - len(full)), (0, 0)))
        return np.asarray(expm(SAMPLE_TIME * square)[: len(full)])

    def excess(self, x: Array, sent: Array, acting: Array, before: Array) -> Array:
        """Return how far each hard limit is exceeded. An input that is NaN is not judged."""
        beyond = np.maximum(self.lower - np.r_[x, sent], np.r_[x, sent] - self.upper)
        if self.soft is not None:
            beyond[self.soft] = -np.inf
        rates = [] if self.rate is None else np.abs(sent - before) - self.rate
        row = [] if self.row is None else [abs(self.row @ np.r_[x, acting]) - 1]
        return np.nan_to_num(np.r_[beyond, rates, row], nan=-np.inf)


@dataclass(frozen=True)
class Spelling:
    """A user's value of (x, u) is origin + unit · (the natural one)."""

    unit: Array
    origin: Array
    cost_unit: float = 1.0
    no_limit: float = np.inf  # natural units

    def user(self, natural: Array, part: slice) -> Array:
        return self.origin[part] + self.unit[part] * natural

    def natural(self, user: Array, part: slice) -> Array:
        return (user - self.origin[part]) / self.unit[part]


def plain_spelling(plant: RandomPlant) -> Spelling:
    """Return the spelling that changes nothing."""
    return Spelling(np.ones(plant.M.shape[1]), np.zeros(plant.M.shape[1]))


def random_spelling(plant: RandomPlant, rng: np.random.Generator) -> Spelling:
    """Return units from 10⁻⁶ to 10⁶, an operating point up to 300 away, and 1e4, 1e9 or `.inf`."""
    count = plant.M.shape[1]
    unit = 10 ** rng.uniform(-6, 6, count)
    origin = unit * rng.uniform(-1, 1, count) * rng.choice([0, 3, 300])
    return Spelling(unit, origin, 10 ** rng.uniform(-6, 6), rng.choice([1e4, 1e9, np.inf]))


def random_plant(rng: np.random.Generator) -> RandomPlant:
    """Draw a plant with a mix of features, and a reference that a steady state meets."""
    n = int(rng.integers(1, 5))
    m = int(rng.integers(1, min(n, 2) + 1))
    continuous = bool(rng.uniform() < 0.3)
    flow = _random_flow(rng, n, m)
    drifts = n < 4 and rng.uniform() < 0.15
    if drifts:  # one more state, which integrates the first
        flow = np.insert(np.vstack((flow, np.eye(1, n + m))), n, 0.0, axis=1)
        n += 1
    step = 1.0 if continuous else SAMPLE_TIME
    M = flow if continuous else np.eye(n, n + m) + SAMPLE_TIME * flow

    slopes = np.zeros((int(rng.integers(0, 3)), n, n + m))
    for slope in slopes:
        i, j = np.argwhere(flow)[rng.integers(np.count_nonzero(flow))]
        rows = slice(None) if j >= n else i  # an uncertain gain scales a whole column of B
        slope[rows, j] = step * flow[rows, j] * rng.uniform(0.02, 0.2)
    Bw = step * rng.uniform(-1, 1, (n, int(rng.integers(0, 3))))
    if Bw.size and rng.uniform() < 0.4:  # a load that acts like an input, typed to six digits
        Bw[:, 0] = [float(f"{value:.5e}") for value in M[:, n]]

    lower, upper = rng.uniform(1, 3, (2, n + m)) * [[-1], [1]]
    for side in (lower, upper):
        side[rng.uniform(size=n + m) < np.repeat([0.25, 0.08], [n, m])] *= np.inf
    Q = 10 ** rng.uniform(-1, 1, n) * ((rng.uniform(size=n) < 0.75) | (np.arange(n) == 0))
    if drifts:
        lower[n - 1], upper[n - 1], Q[-1] = -np.inf, np.inf, 0.0
    plant = RandomPlant(
        continuous,
        M,
        slopes,
        Bw,
        rng.uniform(0.01, 0.1, Bw.shape[1]),
        lower,
        upper,
        Q,
        R=10 ** rng.uniform(-2, 0, m),
        horizon=int(rng.integers(3, 7)),
        terminal="invariant" if rng.uniform() < 0.85 else "none",
    )
    _add_features(plant, rng, drifts)
    resting = n - drifts
    rests = null_space(np.delete(flow[:resting], [resting] * drifts, axis=1))
    rest = rests @ rng.normal(size=rests.shape[1])
    plant.reference = np.pad(rest[:resting] / np.abs(rest).max() * 0.6, (0, drifts))
    plant.reference[Q == 0] = 0.0
    plant.start = rng.uniform(-0.15, 0.15, n)
    return plant


def _random_flow(rng: np.random.Generator, n: int, m: int) -> Array:
    """Return [A B] in continuous time: a chain of integrators, or dense and perhaps unstable."""
    if rng.uniform() < 0.35:
        A = np.diag(rng.uniform(1, 3, n - 1), 1)
        A[-1] -= rng.uniform(0, 2, n) * (rng.uniform(size=n) < 0.5)
        return np.hstack((A, np.eye(n)[:, ::-1][:, :m] * rng.uniform(1.5, 4, m)))
    A = rng.uniform(-2, 2, (n, n))
    A -= (np.linalg.eigvals(A).real.max() - rng.uniform(-1.5, 0.5)) * np.eye(n)
    return np.hstack((A, rng.uniform(1, 3, (n, m)) * rng.choice([-1, 1], (n, m))))


def _add_features(plant: RandomPlant, rng: np.random.Generator, drifts: bool) -> None:
    n, m = len(plant.Q), len(plant.R)
    delay, rate, error, soft, offset_free, row = rng.uniform(size=6) < 0.17
    plant.delay = int(delay) * int(rng.integers(1, 3))
    plant.rate = rng.uniform(0.3, 1, m) if rate else None
    plant.error = rng.uniform(0, 0.002, n) if error else None
    plant.soft = 0 if soft and np.isfinite([plant.lower[0], plant.upper[0]]).any() else None
    plant.offset_free = bool(offset_free)
    if row:
        plant.row = rng.uniform(-0.4, 0.4, n + m)
        plant.row[n - 1] *= not drifts


def problem_keys(plant: RandomPlant, spelling: Spelling) -> dict[str, Any]:
    """Return the content of the plant's problem file."""
    n, m, unit = len(plant.Q), len(plant.R), spelling.unit
    x, u = slice(n), slice(n, None)
    M, slopes = (each * unit[x, None] / unit for each in (plant.M, plant.slopes))
    entries = np.array([[repr(float(value)) for value in row] for row in M], dtype=object)
    for k, i, j in np.argwhere(slopes):
        entries[i, j] += f" + ({float(slopes[k, i, j])!r})*d{k}"
    model: dict[str, Any] = {"A": entries[:, x].tolist(), "B": entries[:, u].tolist()}
    model |= {"time": "continuous" if plant.continuous else "discrete", "delay": plant.delay}
    if plant.Bw.size:
        model["disturbance"] = {"Bw": plant.Bw * unit[x, None], "bound": plant.bound}

    # A limit on a state that drifts changes the terminal set, so every spelling has the same.
    drifts = np.r_[(plant.Q == 0) & ~(plant.M[:, x] - np.diag(plant.M.diagonal())).any(0), [0] * m]
    absent = np.where(drifts, 1e9 if plant.horizon % 2 else np.inf, spelling.no_limit)
    lower, upper = np.maximum(plant.lower, -absent), np.minimum(plant.upper, absent)
    constraints: dict[str, Any] = {
        kind: {"min": spelling.user(lower[part], part), "max": spelling.user(upper[part], part)}
        for kind, part in (("state", x), ("input", u))
    }
    if plant.rate is not None:
        constraints["rate"] = {"min": -plant.rate * unit[u], "max": plant.rate * unit[u]}
    if plant.soft is not None:
        constraints["soft"] = {f"x{plant.soft}": 100 * spelling.cost_unit / unit[plant.soft] ** 2}
    if plant.row is not None:
        row = plant.row / unit
        middle = row @ spelling.origin
        sides = {"min": middle - 1, "max": middle + 1}
        constraints["linear"] = [{"state": row[x], "input": row[u], **sides}]

    weights = spelling.cost_unit * np.r_[plant.Q, plant.R] / unit**2
    keys = {
        "sample_time": SAMPLE_TIME,
        "horizon": plant.horizon,
        "states": [f"x{i}" for i in range(n)],
        "inputs": [f"u{i}" for i in range(m)],
        "parameters": {f"d{k}": [-1, 1] for k in range(len(slopes))},
        "model": model,
        "constraints": constraints,
        "cost": {"Q": weights[x], "R": weights[u]},
        "terminal": plant.terminal,
        "reference": spelling.user(plant.reference, x),
        "simulation": {"initial_state": spelling.user(plant.start, x)},
    }
    if spelling.origin.any():
        keys["operating_point"] = {"state": spelling.origin[x], "input": spelling.origin[u]}
    if plant.error is not None:
        keys["estimation_error"] = plant.error * unit[x]
    if plant.offset_free:
        keys["offset_free"] = 4.0
    return keys
