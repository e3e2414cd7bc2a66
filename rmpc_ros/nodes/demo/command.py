"""Runs the controller and the simulator on an example, and says how it went."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from rmpc_ros.examples import example_names, example_path, example_table
from rmpc_ros.nodes.demo.rig import Rig, RigError
from rmpc_ros.nodes.demo.summary import count_violations, save_plot, summarise
from rmpc_ros.nodes.isolation import isolate
from rmpc_ros.nodes.runtime import ros_process
from rmpc_ros.prediction.step import METHODS
from rmpc_ros.problem import Problem, load_problem
from rmpc_ros.signals.schema import AUTO, SIMULATOR
from rmpc_ros.simulation import DISTURBANCES, VARIATIONS

_LEARNT, _LEARNING = "mass_spring", "mass_spring_constant"  # the same plant, so one table fits both


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number, found {text}")
    return float(text)


def add_run_arguments(parser: argparse.ArgumentParser, seconds: float) -> None:
    """The options that choose a run of both nodes."""
    parser.add_argument("--example", default="mass_spring", choices=example_names())
    parser.add_argument("--seconds", type=positive, default=seconds)
    parser.add_argument("--method", default="ce_rmpc", choices=METHODS)
    parser.add_argument(
        "--set", action="append", metavar="NAME=VALUE", help="a true parameter, such as k=10"
    )
    parser.add_argument("--variation", default="constant", choices=VARIATIONS)
    parser.add_argument("--disturbance", default="none", choices=DISTURBANCES)
    parser.add_argument("--plot", type=Path, metavar="PNG", help="where to save a plot")


def node_parameters(options: argparse.Namespace) -> tuple[dict[str, object], dict[str, object]]:
    """The parameters of the controller and of the simulator that those options stand for."""
    return (
        {"table_file": example_table(options.example), "method": options.method},
        {
            "parameters": options.set,
            "variation": options.variation,
            "disturbance": options.disturbance,
        },
    )


def parse_options(arguments: Sequence[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./run demo", description=__doc__)
    add_run_arguments(parser, seconds=20)
    parser.add_argument(
        "--learn", action="store_true", help="take the mass-spring's k as constant, and learn it"
    )
    options = parser.parse_args(arguments)
    if options.learn and options.example not in (_LEARNT, _LEARNING):
        parser.error(f"--learn is for the example {_LEARNT}, and not for {options.example}")
    if options.learn and options.variation != "constant":
        parser.error(
            f"--learn takes k to be constant, but --variation {options.variation} moves it"
        )
    if options.learn:
        options.example = _LEARNT  # whose table is used
    return options


def _true_parameters(problem: Problem, options: argparse.Namespace) -> dict[str, float]:
    """Those that the simulator holds at a known value."""
    (spec,) = (each for each in SIMULATOR if each.name == "parameters")
    of_file = problem.simulation.parameters if options.variation == "constant" else {}
    return {**of_file, **(spec.parse(options.set or AUTO) or {})}


def main() -> int:
    options = parse_options()
    path = example_path(_LEARNING if options.learn else options.example)
    problem = load_problem(path)
    isolate()
    with ros_process() as stopping, Rig(stopping) as rig:
        try:
            print("Starting the controller and the simulator...", flush=True)
            rig.start_loop(path, *node_parameters(options))
            print(f"Running for {options.seconds:g} s...\n", flush=True)
            rig.run(options.seconds)
        except RigError as error:
            print(error, file=sys.stderr)
            return 1
    print(summarise(problem, rig))
    if options.plot:
        save_plot(problem, rig, options.plot, _true_parameters(problem, options))
        print(f"\nPlot: {options.plot}")
    return 1 if count_violations(problem, rig) else 0
