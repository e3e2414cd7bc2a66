"""What the user states: the plant, its uncertainty, its limits and its cost, as immutable data.

Two subpackages make that data: `reading` checks a file, and `enclosing` turns what it states into
the form that the controller solves. This module joins them, and nothing else here imports either.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

from rmpc_ros.problem.definition import (
    Adaptation,
    Cost,
    Features,
    Limits,
    Outputs,
    Problem,
    Scenario,
    Signal,
    TableSpec,
)
from rmpc_ros.problem.enclosing.assembly import assemble
from rmpc_ros.problem.errors import ProblemError
from rmpc_ros.problem.model import Block, Model, Parameter
from rmpc_ros.problem.reading.document import read_document
from rmpc_ros.problem.reading.entry import Entry, entry_from_python
from rmpc_ros.problem.reading.forms.transfer import with_transfer_names
from rmpc_ros.problem.reading.forms.vertices import require_listed_vertex
from rmpc_ros.problem.reading.sections.cost import with_weights
from rmpc_ros.problem.reading.sections.statement import FORMAT, read_statement
from rmpc_ros.problem.reading.systems import expand_system
from rmpc_ros.problem.timing import Timing

__all__ = [
    "Adaptation",
    "Block",
    "Cost",
    "Features",
    "Limits",
    "Model",
    "Outputs",
    "Parameter",
    "Problem",
    "ProblemError",
    "Scenario",
    "Signal",
    "TableSpec",
    "Timing",
    "load_problem",
    "problem_from_dict",
    "with_weights",
]


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a problem file. docs/problem-file.md describes its keys.

    Args:
        path: The YAML file. Any matrix files that it names are relative to its folder.

    Returns:
        The checked problem, with its plant in discrete time.

    Raises:
        ProblemError: The file cannot be used. The message gives the line, the key and the cause.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> load_problem(example_path("mass_spring")).horizon
        6
    """
    file = Path(path)
    return problem_of_document(read_document(file), file.stem, file.parent)


def problem_from_dict(mapping: Mapping[str, object]) -> Problem:
    """Build a problem from the keys of a problem file, given in Python.

    Args:
        mapping: The keys and their values. `format` may be left out, a matrix may be a NumPy
            array, and `model` may be a python-control or SciPy `StateSpace` or `TransferFunction`.

    Returns:
        The checked problem, with its plant in discrete time.

    Raises:
        ProblemError: The mapping cannot be used. The message gives the key and the cause.

    Example:
        >>> from rmpc_ros import problem_from_dict
        >>> tank = problem_from_dict({
        ...     "sample_time": 1, "horizon": 5, "states": ["level"], "inputs": ["flow"],
        ...     "parameters": {"leak": [0.1, 0.3]},
        ...     "model": {"A": "1 - leak", "B": 1},
        ...     "constraints": {"state": {"min": 0, "max": 2}},
        ...     "cost": {"Q": 1, "R": 0.1},
        ... })
        >>> tank.model.A.round(6).tolist()  # at the middle of the range
        [[0.8]]
    """
    if isinstance(mapping, Mapping):
        mapping = {"format": FORMAT, **expand_system(mapping)}
    return problem_of_document(entry_from_python(mapping), "problem", Path())


def problem_of_document(document: Entry, default_name: str, folder: Path) -> Problem:
    """Return the problem of a parsed file, whose links start from `folder`."""
    statement = read_statement(with_transfer_names(document, folder), default_name, folder)
    require_listed_vertex(document, statement.plant.model.hull, statement.simulation.parameters)
    return assemble(statement)
