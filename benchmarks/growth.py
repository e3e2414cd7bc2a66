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

# Each series: the sizes, and the chain (masses, horizon, uncertain springs) for one of them.
SERIES = {
    "horizon": ((6, 12, 24, 40, 60), lambda N: (2, N, 1)),
    "states": ((4, 8, 16, 28, 40), lambda n: (n // 2, 6, 1)),
    "blocks": ((1, 2, 4, 7, 10), lambda blocks: (11, 6, blocks)),
}


def _peak_megabytes() -> float:
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3


def _one(masses: int, horizon: int, uncertain: int) -> tuple[float, float, float, float]:
    problem = chain(masses, horizon, uncertain)
    problem = replace(problem, reference=problem.reference / 2)
    started = time.perf_counter()
    law = ours(problem)
    set_up = time.perf_counter() - started
    trace = run(problem, law, 20, budget=15)
    assert not trace.unsolved
    return set_up, float(np.median(trace.seconds)), trace.seconds.max(), _peak_megabytes()


def measure() -> None:
    """Run each size in a process of its own, so that its peak memory is its own."""
    rows, figure = [], Figure((9, 3.2), layout="constrained")
    times, memory = figure.subplots(1, 2)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, (sizes, arguments) in SERIES.items():
            results = np.array([pool.apply(_one, arguments(size)) for size in sizes])
            for size, (set_up, median, longest, peak) in zip(sizes, results):
                growth = f"{median / results[0, 1]:,.1f}×"
                figures = [
                    page.ms(median),
                    growth,
                    page.ms(longest),
                    f"{set_up:.1f}",
                    f"{peak:.0f}",
                ]
                rows.append([name, size, *figures])
            times.loglog(np.divide(sizes, sizes[0]), 1e3 * results[:, 1], "o-", label=name)
            memory.plot(np.divide(sizes, sizes[0]), results[:, 3], "o-")
    times.set(xlabel="size, relative to the first", ylabel="median step, ms")
    memory.set(xlabel="size, relative to the first", ylabel="peak memory, MB", ylim=0)
    times.legend()
    page.save(figure, "growth")
    header = ["Growing", "Size", "Median, ms", "Growth", "Longest, ms", "Set-up, s", "Peak, MB"]
    page.write("growth", page.table(header, rows))
