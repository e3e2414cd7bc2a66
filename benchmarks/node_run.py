"""Runs both real nodes for a time at a rate, and reports rungs, times and memory.

    ./run exec python benchmarks/node_run.py --rate 50 --seconds 600
    ./run exec python benchmarks/node_run.py --problem plant.yaml --reference moving

The reference alternates between the file's and the start state, so the solver never rests. With
`--reference moving` it wanders along the plant's equilibria, and is new five times a second.
"""

from __future__ import annotations

import argparse
import os
import sys
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.loops import FRESH
from benchmarks.references import alternating, moving
from rmpc_ros.examples import example_path
from rmpc_ros.nodes.demo import add_run_arguments, node_parameters, positive
from rmpc_ros.nodes.demo.rig import Rig, RigError
from rmpc_ros.nodes.demo.summary import count_violations, save_plot, summarise
from rmpc_ros.nodes.isolation import isolate
from rmpc_ros.nodes.runtime import ros_process
from rmpc_ros.problem import ProblemError, load_problem

REFERENCES = {"alternating": alternating, "moving": moving}
PAUSE = 0.2  # seconds between two looks at the reference


def resident_megabytes(node: psutil.Process, children: list[psutil.Process]) -> tuple[float, float]:
    """Of the node, and of its children. Libraries that they share are counted in both."""
    sizes = [process.memory_info().rss / 1e6 for process in (node, *children)]
    return sizes[0], sum(sizes[1:])


def distinct_megabytes(processes: list[psutil.Process]) -> float:
    """What the processes hold together, with a file that several map counted at its largest."""
    anonymous, files = 0, {}
    for process in processes:
        for region in process.memory_maps():
            anonymous += region.anonymous
            files[region.path] = max(files.get(region.path, 0), region.rss - region.anonymous)
    return (anonymous + sum(files.values())) / 1e6


def memory_report(samples: np.ndarray, distinct: float, children: int) -> str:
    """`samples` has the columns seconds, node and children."""
    lines = [f"{'Resident, MB':<20}{'first':>9}{'last':>9}{'peak':>9}{'MB/min':>9}"]
    late = slice(len(samples) // 2, None)  # the slope is over the second half, once caches are full
    columns = {"node": samples[:, 1], "solver": samples[:, 2], "sum": samples[:, 1:].sum(1)}
    for name, sizes in columns.items():
        slope = 60 * np.polyfit(samples[late, 0], sizes[late], 1)[0] if len(sizes) > 3 else np.nan
        lines.append(f"  {name:<18}{sizes[0]:9.1f}{sizes[-1]:9.1f}{sizes.max():9.1f}{slope:9.2f}")
    lines.append(f"  {'shared once':<18}{distinct:18.1f}")
    return "\n".join([*lines, f"  in at most {1 + children} processes"])


def verdict(rig: Rig, violations: int, references: int) -> str:
    """The line that says whether the loop kept up and kept its limits."""
    fresh = np.mean([status.source in FRESH for status in rig.statuses])
    return (
        f"{fresh:.2%} of ticks freshly solved, and a limit broken at {violations} steps, "
        f"over {references} references"
    )


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_run_arguments(parser, seconds=60)
    parser.add_argument("--problem", type=Path, metavar="FILE", help="in place of an example")
    parser.add_argument("--rate", type=positive, help="in Hz; the file's by default")
    parser.add_argument("--deadline", type=positive, help="in seconds; the node's by default")
    parser.add_argument("--reference", default="alternating", choices=REFERENCES)
    parser.add_argument("--move", type=positive, default=300, help="ticks between its jumps")
    return parser.parse_args()


def main() -> int:
    options = parse_options()
    controller, simulator = node_parameters(options)
    controller["deadline"] = options.deadline
    path = example_path(options.example)
    if options.problem:
        path, controller["table_file"] = options.problem.resolve(), None
    isolate()
    with ros_process() as stopping, Rig(stopping) as rig:
        try:
            if options.rate:
                path = rig.retimed(path, 1 / options.rate)
            problem = load_problem(path)
            reference_at = REFERENCES[options.reference](problem, options.move)
        except (ProblemError, ValueError, OSError) as error:
            print(error, file=sys.stderr)
            return 2
        samples, most_children, sent = [], 0, [problem.reference]
        try:
            node = psutil.Process(rig.start_loop(path, controller, simulator).pid)
            os.nice(19)  # the recorder must not take the processor from what it records
            start = time.monotonic()
            while True:
                elapsed = time.monotonic() - start
                finished = elapsed >= options.seconds or stopping()
                if finished or elapsed >= len(samples):  # once a second
                    children = node.children(recursive=True)
                    samples.append((elapsed, *resident_megabytes(node, children)))
                    most_children = max(most_children, len(children))
                if finished:
                    break
                reference = reference_at(len(rig.statuses))
                if not np.array_equal(reference, sent[-1]):
                    rig.send_reference(reference.ravel().tolist())
                    sent.append(reference)
                rig.run(min(PAUSE, options.seconds - elapsed))
            distinct = distinct_megabytes([node, *children])
        except RigError as error:
            print(error, file=sys.stderr)
            return 1
    violations = count_violations(problem, rig)
    print(summarise(problem, rig), end="\n\n")
    print(memory_report(np.array(samples), distinct, most_children))
    print(f"\n{len(rig.statuses)} ticks for {len(rig.applied)} plant steps in {elapsed:.1f} s")
    print(verdict(rig, violations, len(sent)))
    if options.plot:
        save_plot(problem, rig, options.plot)
    return 1 if violations else 0


if __name__ == "__main__":
    sys.exit(main())
