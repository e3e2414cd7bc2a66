"""The guarantee under attack, and what it costs in performance. Nothing here is timed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import yaml

from benchmarks import page
from benchmarks.loops import example, ours, run
from benchmarks.plants import chain
from rmpc_ros import problem_from_dict
from rmpc_ros.examples import example_path
from rmpc_ros.simulation import verify

EPISODES = {
    "mass_spring": 420,
    "unstable": 112,
    "antenna": 84,
    "double_integrator": 56,
    "servo": 14,
    "cart_pole": 14,
    "gravity_arm": 14,
    "lift": 14,
}


def attack() -> None:
    """Run `rmpc verify`'s attacks, 150 steps each, on every example with `terminal: invariant`."""
    cases = [(replace(example(name), terminal="invariant"), n) for name, n in EPISODES.items()]
    cases.append((chain(horizon=4, terminal="invariant", stiffness=(0.8, 1.25)), 14))
    counts = []
    for problem, episodes in cases:
        verdict = verify(problem, episodes=episodes, steps=150, progress=True)
        counts.append([verdict.steps, verdict.missed, verdict.violations, verdict.uncertified])
    names = [*(problem.name for problem, _ in cases), "**all**"]
    rows = [
        [name, *(f"{n:,}" for n in row)] for name, row in zip(names, [*counts, np.sum(counts, 0)])
    ]
    header = ["Plant", "Steps", "Missed solves", "Violations", "Uncertified steps"]
    page.write("attack", page.table(header, rows))


def tracking() -> None:
    """Write the cost of the unit move, and the error that remains, for each constant spring."""
    problem, rows = example("mass_spring"), []
    for k in (0.5, 0.7, 1, 1.5, 2, 3, 5, 7, 10):
        trace = run(problem, ours(problem), 800, parameters={"k": k})
        error = trace.states - problem.reference
        cost = 25 * (error[:200] ** 2).sum() + (trace.inputs[:200] ** 2).sum()
        rows.append([f"{k:g}", f"{cost:,.0f}", f"{np.abs(error[500:, :2]).max():.4f}"])
    columns = list(zip(["k", "J over 200 steps", "Position error, 50 s to 80 s"], *rows))
    page.write("tracking", page.table(columns[0], columns[1:]))


def known_spring() -> None:
    """Write the cost of the unit move when the spring is known to within 5%."""
    content, rows = yaml.safe_load(example_path("mass_spring").read_text("utf-8")), []
    for k in (0.5, 1, 8):
        content["parameters"]["k"] = [0.95 * k, 1.05 * k]
        content["simulation"]["parameters"]["k"] = k
        problem = problem_from_dict(content)
        traces = [run(problem, ours(problem, grouping=each), 200) for each in ("auto", "adaptive")]
        arrival = problem.sample_time * (traces[0].states[:, 1] >= 0.95).argmax()
        rows.append([f"{k:g}", *(f"{trace.cost:,.0f}" for trace in traces), f"{arrival:.1f}"])
    header = ["k", "J, `auto`", "J, `adaptive`", "Seconds until the second mass is at 0.95, `auto`"]
    page.write("known_spring", page.table(header, rows))
