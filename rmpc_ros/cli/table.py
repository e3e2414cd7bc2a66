"""`rmpc table`: builds a problem's look-up table."""

from __future__ import annotations

import argparse

from rmpc_ros.cli.support import long_run, options
from rmpc_ros.cli.support.paths import files_of, find_problem
from rmpc_ros.cli.support.report import count, show
from rmpc_ros.control.choice import against_lmis
from rmpc_ros.lmi.size import typical_seconds
from rmpc_ros.offline import build_table
from rmpc_ros.problem import Problem, load_problem
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.terminal.find import Terminals
from rmpc_ros.terminal.tail import Tail

SUMMARY = "build the look-up table, and report how much of its region is certified"
_SLOWEST_STEP = 0.25  # seconds for the LMIs, at which a table of the default size takes hours


def why_not_needed(problem: Problem) -> str:
    """Return why a file that asks for no table is better off without one, or "" if it is not."""
    core = core_of(problem)
    if problem.table is not None:
        return ""
    obstacle = against_lmis(core) if typical_seconds(core) >= _SLOWEST_STEP else ""
    if (
        not obstacle
        and core.terminal == "invariant"
        and isinstance(Terminals(core).for_lmis(), Tail)
    ):
        obstacle = "its cells must end in an ellipsoid, where this problem has only a tail"
    return obstacle and (
        "the tube form solves this problem afresh at each step; "
        f"a table is made of LMIs, and {obstacle}"
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=options.FILE_HELP)
    parser.add_argument("-o", "--output", metavar="OUT", required=True, help="the table file")
    parser.add_argument(
        "--budget", type=options.whole(1), metavar="N", help="most cells to examine"
    )
    long_run.add_arguments(parser, "OUT.checkpoint")


def run(arguments: argparse.Namespace) -> int:
    problem = load_problem(find_problem(arguments.file))
    output = arguments.output
    if problem.adaptation is not None:
        show("ranges", "a table is made for the file's own, with nothing learnt or measured")
    if reason := why_not_needed(problem):
        show("not needed", reason)
        show("", "no table was written; a 'table' section in the file asks for one anyway")
        return 0
    with long_run.resumable(arguments, output, output, files_of(problem)) as where:
        table = build_table(problem, budget=arguments.budget, **where)
        table.save(output)
    certified = sum(cell.certified for cell in table.cells)
    show("cells", f"{certified:,} certified, {count(len(table.cells) - certified, 'hint')}")
    show("certified", f"{table.certified_share:.1%} of the region")
    show("saved", arguments.output)
    return 0
