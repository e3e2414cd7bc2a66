"""`rmpc plot`: draws the cells of a table."""

from __future__ import annotations

import argparse

from rmpc_ros.cli.support import options
from rmpc_ros.cli.support.paths import check_outputs, find_table
from rmpc_ros.cli.support.report import show
from rmpc_ros.control.arguments import as_vector
from rmpc_ros.offline import load_table

SUMMARY = "draw which cells of a table are certified"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", metavar="TABLE", help="a table file, or the name of an example")
    add("-o", "--output", metavar="OUT", required=True, help="a .png, .pdf or .svg")
    add(
        "--through",
        type=options.numbers_or_names,
        metavar="A1,A2,...",
        help="where to slice, on the table's axes, in order or as NAME=VALUE,... "
        "(default: the largest certified cell)",
    )


def run(arguments: argparse.Namespace) -> int:
    from rmpc_ros.simulation.table_plot import plot_table  # matplotlib is slow to import

    path = find_table(arguments.table)
    check_outputs([arguments.output], [str(path)])
    table, through = load_table(path), arguments.through
    if isinstance(through, dict):
        through = as_vector(through, table.axis_names, "--through")
    plot_table(table, arguments.output, through=through)
    show("saved", arguments.output)
    return 0
