"""The feasible-domain benchmark of Chen, Preciado, Morari and Matni (Automatica, 2024).

The terminal set is the maximal robust control invariant set, outside which no controller can
keep the limits. The score is the share of its grid points that a reset controller certifies.
"""

from __future__ import annotations

import itertools
import time
from pathlib import Path

import numpy as np
import yaml
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull, HalfspaceIntersection

from benchmarks import page
from rmpc_ros import Controller, Problem, load_problem, problem_from_dict
from rmpc_ros.arrays import Array

FOLDER = Path(__file__).with_name("coverage")
# ε_A: the points that SLS MPC solves, and all points. From the authors' result files, at N = 3.
SLS_MPC = {
    0.05: (88, 88),
    0.1: (82, 82),
    0.15: (70, 72),
    0.2: (68, 70),
    0.25: (62, 64),
    0.3: (62, 64),
    0.35: (60, 62),
    0.4: (54, 58),
    0.45: (54, 56),
}


def invariant_set(epsilon: float) -> Array:
    """Return H with the maximal robust control invariant set {x : H x ≤ 1}."""
    box = np.vstack((np.eye(3), -np.eye(3))) / [8, 8, 4]
    plants = [
        np.array([[1 + a, 0.15, 0.1], [0.1, 1, 1.1 + b]])
        for a, b in itertools.product((-epsilon, epsilon), (-0.1, 0.1))
    ]
    H = box[[0, 1, 3, 4], :2]
    for _ in range(2000):
        room = 1 - 0.1 * np.abs(H).sum(axis=1, keepdims=True)
        rows = np.vstack([box, *(H @ plant / room for plant in plants)])
        corners = HalfspaceIntersection(np.column_stack((rows, -np.ones(len(rows)))), np.zeros(3))
        shadow = ConvexHull(corners.intersections[:, :2], qhull_options="C-1e-9")
        following = -shadow.equations[:, :2] / shadow.equations[:, 2:]
        if (
            following.shape == H.shape
            and np.abs(following[:, None] - H).sum(2).min(1).max() < 1e-13
        ):
            break
        H = following
    return H


def case(epsilon: float) -> tuple[Problem, Array]:
    """Return the problem and the start states: the stored ones, or else built the same way."""
    stored = FOLDER / f"eps_{round(100 * epsilon):03d}.yaml"
    if stored.exists() and abs(100 * epsilon - round(100 * epsilon)) < 1e-9:
        return load_problem(stored), np.loadtxt(
            stored.with_suffix(".csv"), delimiter=",", skiprows=1
        )
    return built_case(epsilon)


def built_case(epsilon: float) -> tuple[Problem, Array]:
    """Compute the terminal set, and take the points of a 10 × 10 grid that lie in it."""
    H, content = invariant_set(epsilon), yaml.safe_load((FOLDER / "eps_010.yaml").read_text())
    content["parameters"]["a"] = [-epsilon, epsilon]
    content["terminal"] = {"H": H, "h": np.ones(len(H))}
    corners = HalfspaceIntersection(np.column_stack((H, -np.ones(len(H)))), np.zeros(2))
    low, high = corners.intersections.min(axis=0), corners.intersections.max(axis=0)
    grid = np.array(list(itertools.product(*np.linspace(low, high, 10).T)))
    return problem_from_dict(content), grid[(grid @ H.T).max(axis=1) <= 1 + 1e-9]


def score(problem: Problem, points: Array, **options: str) -> tuple[Array, Array]:
    """Return, for each point, whether a reset controller certifies it, and the seconds it takes."""
    controller, certified, seconds = Controller(problem, **options), [], []  # type: ignore[arg-type]
    for x in points:
        controller.reset()
        started = time.perf_counter()
        certified.append(controller.step(x).certified)
        seconds.append(time.perf_counter() - started)
    return np.array(certified), np.array(seconds)


def measure() -> None:
    """Write the share of points certified at each ε_A."""
    variants = {
        "`adaptive`": {"grouping": "adaptive"},
        "`single`": {"grouping": "single"},
        "`tube`": {"grouping": "tube"},
        "`tube`, `fixed_gain`": {"grouping": "tube", "method": "fixed_gain"},
    }
    rows, shares = [], []
    for epsilon, (published, total) in SLS_MPC.items():
        problem, points = case(epsilon)
        results = [score(problem, points, **options) for options in variants.values()]
        counts = [*(int(certified.sum()) for certified, _ in results), published]
        medians = " / ".join(page.ms(np.median(results[i][1])) for i in (0, 2))
        rows.append([f"{epsilon:.2f}", len(points), *counts, medians])
        shares.append(np.divide(counts, total))
    header = ["ε_A", "Points", *variants, "SLS MPC, published", "Median ms, `adaptive` / `tube`"]
    page.write("domain", page.table(header, rows))
    figure = Figure((6, 3.2), layout="constrained")
    axes = figure.subplots()
    curves = (0, "adaptive", "o-"), (2, "tube", "^-"), (4, "SLS MPC", "x--"), (1, "single", "s-")
    for column, label, style in curves:
        axes.plot(list(SLS_MPC), np.array(shares)[:, column], style, label=label)
    axes.set(xlabel="ε_A", ylabel="share of start states", ylim=(0, 1.05))
    axes.legend()
    page.save(figure, "domain")
