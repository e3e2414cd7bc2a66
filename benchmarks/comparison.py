"""This project and its peers on the paper's two plants."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import yaml
from matplotlib.figure import Figure

from benchmarks import page, peers
from benchmarks.loops import Law, Trace, example, ours, run
from rmpc_ros import Problem, ProblemError, problem_from_dict
from rmpc_ros.examples import example_path
from rmpc_ros.simulation.plots import legend_below

BUDGET = 30.0  # seconds of computing for each run; a slower controller's run is cut short


def _guaranteed(problem: Problem) -> Law:
    return ours(replace(problem, terminal="invariant"))


CONTROLLERS: dict[str, Callable[[Problem], Law]] = {
    "ce_rmpc, guaranteed": _guaranteed,
    "ce_rmpc": ours,
    "ce_rmpc, single": partial(ours, grouping="single"),
    "fixed_gain": partial(ours, method="fixed_gain"),
    "fixed_gain, single": partial(ours, method="fixed_gain", grouping="single"),
    "nl_rmpc": partial(ours, method="nl_rmpc"),
    **{
        f"{method} on Clarabel": partial(ours, method=method, solver="clarabel")
        for method in ("ce_rmpc", "fixed_gain", "nl_rmpc")
    },
    "Kothare et al.": partial(peers.infinite_horizon, per_vertex=False),
    "Cuzzola et al.": partial(peers.infinite_horizon, per_vertex=True),
    "do-mpc, multi-stage": peers.multi_stage,
    "nominal MPC, OSQP": peers.nominal,
}
# The paper's Tables I and II: mean and longest seconds a step, on its authors' machine.
PAPER = {
    "unstable": {"ce_rmpc, single": (1.4187, 2.5313), "fixed_gain, single": (0.9187, 1.7656)},
    "mass_spring_published": {
        "ce_rmpc, single": (1.0734, 2.0156),
        "fixed_gain, single": (0.3502, 0.7117),
        "nl_rmpc": (2.3547, 3.7656),
        "Kothare et al.": (1.0788, 2.2813),
        "Cuzzola et al.": (1.0679, 2.5625),
    },
}
_DRAWN = [
    name for name in CONTROLLERS if "Clarabel" not in name and name not in ("ce_rmpc", "fixed_gain")
]


def _outcome(trace: Trace, steps: int) -> list[str]:
    done = len(trace.states)
    cost = f"{trace.cost:,.0f}"
    if done < steps:
        cost = f"lost at step {done}" if trace.diverged else f"cut at step {done}"
    return [cost, str(trace.violations), str(trace.unsolved)]


def _compare(name: str, steps: int, constant: dict[str, float]) -> dict[str, Trace]:
    problem, rows, traces = example(name), [], {}
    for label, build in CONTROLLERS.items():
        steady = run(
            problem, build(problem), steps, BUDGET, parameters=constant, disturbance="vertex"
        )
        pumped = run(
            problem, build(problem), steps, BUDGET, variation="pumping", disturbance="vertex"
        )
        paper = " / ".join(map(page.ms, PAPER[name].get(label, ())))
        times = f"{page.ms(steady.seconds.mean())} / {page.ms(steady.seconds.max())}"
        rows.append([label, times, paper, *_outcome(steady, steps), *_outcome(pumped, steps)])
        traces[label] = steady
    header = ["Controller", "Mean / longest, ms", "The paper's machine, ms"]
    header += ["Constant: J", "broken", "unsolved", "Pumping: J", "broken", "unsolved"]
    page.write(name, page.table(header, rows))
    return traces


def _draw(name: str, traces: dict[str, Trace], states: list[int]) -> None:
    problem, figure = example(name), Figure((9, 2.3 * len(states) + 3), layout="constrained")
    panels = figure.subplots(len(states) + 1, sharex=True)
    for label in _DRAWN:
        trace = traces[label]
        times = problem.sample_time * np.arange(len(trace.states))
        style = {"label": label, "linewidth": 2.4 if "guaranteed" in label else 1.1}
        for panel, state in zip(panels, states):
            panel.plot(times, trace.states[:, state], **style)
        panels[-1].step(times, trace.inputs[:, 0], where="post", **style)
    for panel, row in zip(panels, [*states, len(problem.states)]):
        panel.set_ylabel(problem.limits.names[row])
        low, high = problem.limits.lower[0, row], problem.limits.upper[0, row]
        bottom, top = panel.get_ylim()
        panel.hlines([low, high], 0, times[-1], "black", "dashed", linewidth=0.8)
        panel.set_ylim(max(bottom, 1.2 * low), min(top, 1.2 * high))
    panels[-1].set_xlabel("time, s")
    legend_below(figure, panels[0].get_legend_handles_labels()[0])
    page.save(figure, name)


def compare() -> None:
    """Write the two comparisons, and redraw the paper's two figures."""
    _draw("unstable", _compare("unstable", 15, {"delta_1": 1}), [0, 1])
    _draw("mass_spring_published", _compare("mass_spring_published", 200, {"k": 1}), [1])


def _first_infeasible(stiffest: float, terminal: str, **options: str) -> int | None:
    """Return the first of 100 steps at which the solver finds no plan, for a true k of 1."""
    content = yaml.safe_load(example_path("mass_spring_published").read_text())
    content["parameters"]["k"], content["terminal"] = [0.5, stiffest], terminal
    problem = problem_from_dict(content)
    try:
        law = ours(problem, **options)
    except ProblemError:
        return 0
    x = np.zeros(4)
    for step in range(100):
        u, solved = law(x)
        if not solved:
            return step
        x = x + 0.1 * np.array([x[2], x[3], u[0] - x[0] + x[1], x[0] - x[1]])
    return None


def stiffest_spring() -> None:
    """Raise K_max until the loop turns infeasible."""
    cases = [
        ("ce_rmpc, single", "20.5", "none", {"grouping": "single"}),
        ("fixed_gain, single", "20.5", "none", {"grouping": "single", "method": "fixed_gain"}),
        ("nl_rmpc", "21", "none", {"method": "nl_rmpc"}),
        ("ce_rmpc", "", "none", {}),
        ("ce_rmpc, guaranteed", "", "invariant", {}),
    ]
    rows = []
    for label, paper, terminal, options in cases:
        reached, ending = None, "none up to 40"
        for stiffest in range(10, 41):
            step = _first_infeasible(stiffest, terminal, **options)
            if step is not None:
                ending = f"at step {step}" if step else "no terminal set"
                break
            reached = stiffest
        rows.append([label, "none" if reached is None else f"{reached:g}", ending, paper])
    header = ["Controller", "Last feasible K_max", "Failure at the next", "The paper"]
    page.write("stiffest", page.table(header, rows))
