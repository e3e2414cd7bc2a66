"""Our controller, with its defaults, on plants from public projects at their own horizons.

python -m benchmarks public public_verify            # the public plants, into the page
python -m benchmarks.public plant.yaml other.yaml    # any files; this only prints
python -m benchmarks.public plant.yaml --parts public_verify public_peers
"""

from __future__ import annotations

import argparse
import statistics
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks import figures, page, public_peers, public_restatements, qp_solvers
from benchmarks.footprint import footprint
from benchmarks.loops import Ours, off_centre_runs, public_files
from benchmarks.nominal import nominal
from rmpc_ros import Problem, ProblemError, load_problem, sdp
from rmpc_ros.simulation import verify

BUDGET = 60.0  # seconds of computing for each run; a slower controller's run is cut short


def against_nominal(files: Sequence[Path]) -> str:
    """Return a table of quality and a table of time, each beside nominal MPC on OSQP."""
    quality, times, ratios, refusals = [], [], [], []
    for file in files:
        print(f"{file.stem}...", file=sys.stderr, flush=True)
        try:
            quality_row, time_row, ratio = _compare(file)
        except ProblemError as error:
            refusals.append(f"`{file.stem}` was refused: {error}")
        else:
            quality.append(quality_row)
            times.append(time_row)
            ratios.append(ratio)
    quality_header = ["Plant", "N", "Grouping", "Certified", "Freshly solved", "Broken"]
    quality_header += ["Nominal: broken", "J ratio"]
    time_header = ["Plant", "Sample, ms", "Median, ms", "p99, ms", "Nominal: median, ms"]
    time_header += ["Time ratio", "Set-up, s", "Peak, MB"]
    parts = [page.table(quality_header, quality), page.table(time_header, times)]
    if ratios:
        mean = statistics.geometric_mean(ratios)
        parts.append(f"The geometric mean of the time ratios is {mean:.2f}.")
    return "\n\n".join(parts + refusals)


def _compare(file: Path) -> tuple[list[object], list[object], float]:
    """Return one plant's row of each table, and its ratio of median times."""
    problem, laws = load_problem(file), []

    def build(problem: Problem) -> Ours:
        laws.append(Ours(problem))
        return laws[-1]

    runs = off_centre_runs(problem, build, budget=BUDGET)
    yardsticks = off_centre_runs(problem, nominal)
    set_up, peak = footprint(file)
    median, nominal_median = figures.step_time(runs), figures.step_time(yardsticks)
    quality = [
        f"`{file.stem}`",
        problem.horizon,
        f"`{laws[0].controller.grouping}`",
        f"{sum(law.certified for law in laws)} of {figures.step_count(runs)}",
        figures.solved_share(runs),
        figures.broken(runs),
        figures.broken(yardsticks),
        figures.cost_ratio(runs, yardsticks),
    ]
    times = [
        f"`{file.stem}`",
        f"{1e3 * problem.sample_time:,g}",
        page.ms(median),
        page.ms(figures.step_time(runs, 99)),
        page.ms(nominal_median),
        f"{median / nominal_median:.1f}",
        f"{set_up:.1f}",
        f"{peak:.0f}",
    ]
    return quality, times, median / nominal_median


def under_attack(files: Sequence[Path]) -> str:
    """Return a table of what `rmpc verify`, with its defaults, finds on each plant."""
    rows = []
    for file in files:
        verdict = verify(load_problem(file), progress=True)
        counts = (verdict.steps, verdict.missed, verdict.violations, verdict.uncertified)
        outcome = "passed" if verdict.passed else "**failed**"
        rows.append([f"`{file.stem}`", *(f"{count:,}" for count in counts), outcome])
    header = ["Plant", "Steps", "Missed solves", "Violations", "Uncertified steps", "Verdict"]
    return page.table(header, rows)


# The name of a part is also that of its markers in the page.
PARTS: dict[str, Callable[[Sequence[Path]], str]] = {
    "public": against_nominal,
    "public_verify": under_attack,
    "public_peers": public_peers.compare,
    "public_restated": public_restatements.compare,
    "qp_solvers": qp_solvers.compare,
}


def write(part: str) -> None:
    """Run one part on the public plants, and write it into the page."""
    page.write(part, PARTS[part](public_files()))


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.public", description=__doc__.splitlines()[0]
    )
    parser.add_argument("files", nargs="*", type=Path, help="the public plants by default")
    parser.add_argument("--parts", nargs="+", default=["public"], choices=PARTS)
    options = parser.parse_args()
    if missing := [str(file) for file in options.files if not file.is_file()]:
        parser.error(f"no such file: {', '.join(missing)}")
    with sdp.one_thread():
        for part in options.parts:
            try:
                print(PARTS[part](options.files or public_files()), end="\n\n", flush=True)
            except ProblemError as error:
                sys.exit(str(error))


if __name__ == "__main__":
    main()
