"""`rmpc examples`: lists the example problems, or copies one to edit."""

from __future__ import annotations

import argparse

from rmpc_ros.cli.support.paths import write_new
from rmpc_ros.cli.support.report import count, show
from rmpc_ros.examples import example_names, example_path
from rmpc_ros.problem import load_problem

SUMMARY = "list the example problems, or copy one"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", nargs="?", help="the example to copy")
    parser.add_argument("-o", "--output", metavar="OUT", help="file or folder (default: NAME.yaml)")


def run(arguments: argparse.Namespace) -> int:
    if arguments.name is None:
        if arguments.output is not None:
            raise ValueError("expected the NAME of the example to copy")
        _list()
        return 0
    source = example_path(arguments.name)
    show("saved", write_new(arguments.output or source.name, source.name, source.read_bytes()))
    return 0


def _list() -> None:
    names = example_names()
    for name in names:
        problem = load_problem(example_path(name))
        sizes = f"{count(len(problem.states), 'state')}, {count(len(problem.inputs), 'input')}"
        print(f"{name:<{max(map(len, names))}}  {sizes}, terminal: {problem.terminal}")
