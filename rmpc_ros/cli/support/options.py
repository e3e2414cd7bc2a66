"""Options that several subcommands share."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from dataclasses import replace

from rmpc_ros.cli.support.paths import find_table
from rmpc_ros.prediction.step import GROUPINGS, METHODS, SOLVERS
from rmpc_ros.problem.errors import quote
from rmpc_ros.problem.reading.parser import plain_signs
from rmpc_ros.signals.assignments import Value, is_by_name, parse_assignments
from rmpc_ros.simulation.settings import ControllerSettings

FILE_HELP = "a problem file, or the name of an example"


def add_controller_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("controller")
    group.add_argument("--method", choices=METHODS, help="default: ce_rmpc")
    group.add_argument(
        "--grouping",
        choices=GROUPINGS,
        help="the tube form, or how limits share LMIs (default: auto)",
    )
    group.add_argument("--solver", choices=SOLVERS, help="of the LMIs (default: builtin)")
    group.add_argument("--table", metavar="TABLE", help="a table file, or the name of an example")


def controller_settings(
    arguments: argparse.Namespace, base: ControllerSettings | None = None
) -> ControllerSettings:
    """`base`, or the defaults, with the options that were given."""
    given = {key: getattr(arguments, key) for key in ("method", "grouping", "solver", "table")}
    if given["table"] is not None:
        given["table"] = str(find_table(given["table"]).absolute())
    changes = {key: value for key, value in given.items() if value is not None}
    return replace(base or ControllerSettings(), **changes)


def whole(least: int, most: int = 10**7) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and len(text) < 30 and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(
                f"expected a whole number from {least} to {most:,}, found {quote(text)}"
            )
        return int(text)

    return parse


def number(text: str) -> float:
    try:
        value = float(plain_signs(text))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"expected a finite number like 0.5, found {quote(text)}")
    return value


def seconds(text: str) -> float:
    if number(text) < 0:
        raise argparse.ArgumentTypeError(f"expected 0 seconds or more, found {quote(text)}")
    return number(text)


def numbers(text: str) -> list[float]:
    return [number(word) for word in text.strip("[] ").replace(",", " ").split()]


def numbers_or_names(text: str) -> list[float] | dict[str, Value]:
    """Numbers in the problem's order, or else NAME=VALUE words."""
    if not is_by_name(text):
        return numbers(text)
    try:
        found = parse_assignments(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"in {quote(text)}: {error}") from None
    if found.base:
        raise argparse.ArgumentTypeError(f"expected a name for every value, found {quote(text)}")
    return {name: value for name, value in found.values.items() if value is not None}


def assignment(text: str) -> tuple[str, float]:
    name, sign, value = text.rpartition("=")
    if not sign or not name.strip():
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, found {quote(text)}")
    return name.strip(), number(value)
