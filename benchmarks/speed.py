"""A whole `Controller.step`, against one Clarabel solve of Theorem 5 as printed."""

from __future__ import annotations

import itertools
from dataclasses import replace
from unittest import mock

import numpy as np

from benchmarks import domain, page
from benchmarks.loops import example, ours, run
from benchmarks.plants import chain
from benchmarks.printed import Printed
from rmpc_ros import Controller
from rmpc_ros.sdp import builtin, newton


def _yardstick() -> tuple[float, str]:
    """Return the quickest of three printed solves along the loop, and a line about them."""
    problem, seconds, errors = example("mass_spring_published"), [], []
    for x in run(problem, ours(problem, grouping="single"), 11).states[::5]:
        printed = Printed(problem, x)
        result = printed.solve(around=printed.solve())
        assert result is not None
        seconds.append(result.seconds)
        errors.append(
            Controller(problem, grouping="single").step(x).cost_bound / result.cost_bound - 1
        )
    return min(seconds), (
        f"Theorem 5 as printed has {result.variables} variables, and Clarabel took "
        f"{', '.join(map(page.ms, seconds))} ms at three states. The ratios use the quickest. Our "
        f"cost bounds there differ from its by {min(errors):+.2%} to {max(errors):+.2%}."
    )


def _agreement() -> str:
    """Compare the two solvers' cost bounds, from reset, at states along two loops."""
    errors = []
    for name in ("mass_spring_published", "mass_spring"):
        problem = example(name)
        states = run(problem, ours(problem), 100).states[::10]
        for method in ("ce_rmpc", "fixed_gain"):
            pair = [Controller(problem, method=method, solver=s) for s in ("builtin", "clarabel")]
            for x in states:
                for controller in pair:
                    controller.reset()
                mine, theirs = (controller.step(x).cost_bound for controller in pair)
                if theirs is not None:
                    errors.append(np.inf if mine is None else mine / theirs - 1)
    return (
        f"Over {len(errors)} solves from reset, on both mass-spring files, the built-in solver's "
        f"cost bound differs from the `clarabel` back end's by "
        f"{min(errors):+.2%} to {max(errors):+.2%}."
    )


def measure() -> None:
    """Write the table of speeds."""
    yardstick, remark = _yardstick()
    published, guaranteed, rows = example("mass_spring_published"), example("mass_spring"), []

    def add(label: str, seconds: np.ndarray, ratio: bool = True) -> None:
        figures = [seconds.mean(), np.median(seconds), np.percentile(seconds, 99)]
        rows.append(
            [label, *map(page.ms, figures), f"{yardstick / figures[0]:,.0f}×" if ratio else ""]
        )

    for method, grouping in [
        (m, g) for g in ("adaptive", "single") for m in ("ce_rmpc", "fixed_gain")
    ]:
        law = ours(published, method=method, grouping=grouping)
        add(f"`{method}`, `{grouping}`", run(published, law, 200).seconds)
    with mock.patch.object(builtin, "warm_up", lambda: newton.advance):
        for grouping in ("adaptive", "single"):
            law = ours(published, grouping=grouping)
            add(f"`ce_rmpc`, `{grouping}`, without numba", run(published, law, 200).seconds)
    plants = [{"parameters": {"k": 1}}, {"variation": "pumping"}, {"variation": "jumping"}]
    times = [run(guaranteed, ours(guaranteed), 200, **plant).seconds for plant in plants]
    add("`ce_rmpc` with the guarantee: k = 1, pumping and jumping", np.concatenate(times))
    times = [domain.score(*domain.case(epsilon))[1] for epsilon in (0.1, 0.25, 0.4)]
    add("Feasible-domain benchmark, from reset", np.concatenate(times), ratio=False)
    for grouping, move in itertools.product(("adaptive", "tube"), (0.5, 1)):
        problem = replace(chain(), reference=move * chain().reference)
        trace = run(problem, ours(problem, grouping=grouping), 200)
        label = f"Chain of 6, `{grouping}`, a move of {move}: {trace.unsolved} steps infeasible"
        add(label, trace.seconds, ratio=False)
    header = ["Whole step", "Mean, ms", "Median, ms", "p99, ms", "Against the yardstick"]
    page.write("speed", f"{page.table(header, rows)}\n\n{remark}\n\n{_agreement()}")
