"""How time and memory grow with the horizon, the states and the uncertainty blocks."""

from __future__ import annotations

import multiprocessing
import time
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from benchmarks import page
from benchmarks.loops import ours, run
from benchmarks.plants import chain
from rmpc_ros import Problem

HORIZONS = (6, 12, 24, 40, 60)


def _short_move(masses: int, horizon: int, uncertain: int) -> Problem:
    problem = chain(masses, horizon, uncertain)
    return replace(problem, reference=problem.reference / 2)


def _long_move(horizon: int) -> Problem:
    """From one end of the travel to the other, with the guarantee. A limit binds at every step."""
    problem = chain(2, horizon, 1, "invariant")
    start = replace(problem.simulation, initial_state=-1.4 * problem.reference)
    return replace(problem, reference=1.4 * problem.reference, simulation=start)


# What grows, its sizes, and the problem for one of them.
_GROWING = {
    "horizon": (HORIZONS, lambda N: _short_move(2, N, 1)),
    "states": ((4, 16, 40), lambda n: _short_move(n // 2, 6, 1)),
    "blocks": ((1, 4, 10), lambda blocks: _short_move(11, 6, blocks)),
}
# Each series has the options of its controller too. The tube form changes its gains only on short
# horizons, which would flatter the long ones, so the long move holds them.
SERIES = {
    **{
        f"`{grouping}`, {name}": (*series, {"grouping": grouping})
        for grouping in ("tube", "adaptive")
        for name, series in _GROWING.items()
    },
    "`tube`, horizon, long move": (
        HORIZONS,
        _long_move,
        {"grouping": "tube", "method": "fixed_gain"},
    ),
}


def _peak_megabytes() -> float:
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3


def _one(problem: Problem, options: dict[str, str]) -> tuple[float, float, float, float] | None:
    """Return the set-up, the median and the longest step, and the memory, if every step solves."""
    started = time.perf_counter()
    law = ours(problem, **options)
    set_up = time.perf_counter() - started
    trace = run(problem, law, 20, budget=15)
    if trace.unsolved:
        return None
    return set_up, float(np.median(trace.seconds)), trace.seconds.max(), _peak_megabytes()


def measure() -> None:
    """Run each size in a process of its own, so that its peak memory is its own.

    A size with an unsolved step has no figures. It fails the benchmark, once the page is written.
    """
    rows, failed, figure = [], [], Figure((9, 3.2), layout="constrained")
    times, memory = figure.subplots(1, 2)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, (sizes, problem_of, options) in SERIES.items():
            runs = [pool.apply(_one, (problem_of(size), options)) for size in sizes]
            results = np.array([each or (np.nan,) * 4 for each in runs])
            for size, (set_up, median, longest, peak) in zip(sizes, results):
                if np.isnan(median):
                    failed.append(f"{name} {size}")
                    rows.append([name, size, "no plan", "", "", "", ""])
                    continue
                growth = f"{median / results[0, 1]:,.1f}×"
                figures = [
                    page.ms(median),
                    growth,
                    page.ms(longest),
                    f"{set_up:.1f}",
                    f"{peak:.0f}",
                ]
                rows.append([name, size, *figures])
            times.loglog(
                np.divide(sizes, sizes[0]), 1e3 * results[:, 1], "o-", label=name.replace("`", "")
            )
            memory.plot(np.divide(sizes, sizes[0]), results[:, 3], "o-")
    times.set(xlabel="size, relative to the first", ylabel="median step, ms")
    memory.set(xlabel="size, relative to the first", ylabel="peak memory, MB", ylim=0)
    times.legend(fontsize="x-small")
    page.save(figure, "growth")
    header = ["Growing", "Size", "Median, ms", "Growth", "Longest, ms", "Set-up, s", "Peak, MB"]
    page.write("growth", page.table(header, rows))
    assert not failed, f"steps went unsolved at {'; '.join(failed)}"
