"""Runs both real nodes for a time at a rate, and reports rungs, times and memory.

    ./run exec python benchmarks/node_run.py --rate 50 --seconds 600

The reference alternates between the file's and the start state, so the solver never rests.
"""

from __future__ import annotations

import argparse
import os
import sys
import time

import numpy as np
import psutil

from rmpc_ros.examples import example_path
from rmpc_ros.nodes.demo import add_run_arguments, node_parameters, positive
from rmpc_ros.nodes.isolation import isolate
from rmpc_ros.nodes.rig import Rig, RigError
from rmpc_ros.nodes.runtime import ros_process
from rmpc_ros.nodes.summary import count_violations, save_plot, summarise
from rmpc_ros.problem import load_problem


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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_run_arguments(parser, seconds=60)
    parser.add_argument("--rate", type=positive, help="in Hz; the file's by default")
    parser.add_argument("--deadline", type=positive, help="in seconds; the node's by default")
    parser.add_argument("--move", type=positive, default=300, help="ticks between references")
    options = parser.parse_args()
    controller, simulator = node_parameters(options)
    controller["deadline"] = options.deadline
    isolate()
    with ros_process() as stopping, Rig(stopping) as rig:
        path = example_path(options.example)
        if options.rate:
            path = rig.retimed(path, 1 / options.rate)
        problem = load_problem(path)
        references = (problem.reference.ravel(), problem.simulation.initial_state)
        samples, most_children, leg = [], 0, 0
        try:
            node = psutil.Process(rig.start_loop(path, controller, simulator).pid)
            os.nice(19)  # the recorder must not take the processor from what it records
            start = time.monotonic()
            while True:
                elapsed = time.monotonic() - start
                children = node.children(recursive=True)
                samples.append((elapsed, *resident_megabytes(node, children)))
                most_children = max(most_children, len(children))
                if elapsed >= options.seconds or stopping():
                    break
                if len(rig.statuses) >= (leg + 1) * options.move:
                    leg += 1
                    rig.send_reference(references[leg % 2].tolist())
                rig.run(min(1.0, options.seconds - elapsed))
            distinct = distinct_megabytes([node, *children])
        except RigError as error:
            print(error, file=sys.stderr)
            return 1
    print(summarise(problem, rig), end="\n\n")
    print(memory_report(np.array(samples), distinct, most_children))
    print(f"\n{len(rig.statuses)} ticks for {len(rig.applied)} plant steps in {elapsed:.1f} s")
    if options.plot:
        save_plot(problem, rig, options.plot)
    return 1 if count_violations(problem, rig) else 0


if __name__ == "__main__":
    sys.exit(main())
