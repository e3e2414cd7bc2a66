"""The options that say how to read a recording, for the subcommands that take one."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rmpc_ros.recordings.data import CsvOptions

DATA_HELP = "a CSV file, or a folder from ros2 bag record"


def add_recording_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("for a bag").add_argument
    add("--params", metavar="YAML", help="the controller's parameters: read the topics they name")
    add("--namespace", default="", help="of the controller")
    add = parser.add_argument_group("for a CSV file").add_argument
    add(
        "--column",
        metavar="NAME=HEADER",
        type=_assignment,
        action="append",
        default=[],
        help="the column of a state, an input or the time, if it has another name; repeatable",
    )
    add(
        "--time-unit",
        choices=("s", "ms", "us", "ns", "min", "h"),
        help="default: the header's, or else s",
    )
    add("--decimal", choices=("point", "comma"), help="the decimal mark, if the file leaves doubt")
    add("--encoding", help="such as cp1251, if the file is in a code page other than Windows-1252")


def csv_options(arguments: argparse.Namespace) -> CsvOptions:
    from rmpc_ros.recordings.data import CsvOptions

    columns = dict(arguments.column)
    return CsvOptions(columns, arguments.time_unit, arguments.decimal, arguments.encoding)


def _assignment(text: str) -> tuple[str, str]:
    name, _, header = text.partition("=")
    if not (name.strip() and header.strip()):
        raise argparse.ArgumentTypeError(f"expected NAME=HEADER, found {text!r}")
    return name.strip(), header.strip()
