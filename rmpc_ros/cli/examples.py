"""`rmpc examples`: lists the example problems, or copies one to edit."""

from __future__ import annotations

import argparse
import os

from rmpc_ros.cli.paths import check_outputs
from rmpc_ros.cli.report import count, show
from rmpc_ros.examples import example_names, example_path
from rmpc_ros.files import write_atomically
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
    target = arguments.output or source.name
    if os.path.isdir(target):
        target = os.path.join(target, source.name)
    if os.path.isfile(target):
        raise ValueError(f"{target}: the file exists; choose another name with -o")
    check_outputs([target], [])
    write_atomically(target, source.read_bytes())
    show("saved", target)
    return 0


def _list() -> None:
    names = example_names()
    for name in names:
        problem = load_problem(example_path(name))
        sizes = f"{count(len(problem.states), 'state')}, {count(len(problem.inputs), 'input')}"
        print(f"{name:<{max(map(len, names))}}  {sizes}, terminal: {problem.terminal}")
