"""The choices that make a controller, in a form that a file or another process can hold."""

from __future__ import annotations

from dataclasses import dataclass

from rmpc_ros.control import Controller
from rmpc_ros.offline import Table, load_table
from rmpc_ros.problem import Problem


@dataclass(frozen=True)
class ControllerSettings:
    """The choices that make a controller, for `verify` and for its counterexamples.

    Attributes:
        method, grouping, solver: As for `Controller`.
        table: The path of a table's file, or None.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> from rmpc_ros.simulation import ControllerSettings
        >>> problem = load_problem(example_path("double_integrator"))
        >>> ControllerSettings(grouping="tube").build(problem).grouping
        'tube'
    """

    method: str = "ce_rmpc"
    grouping: str | None = None
    solver: str = "builtin"
    table: str | None = None

    def load_table(self, problem: Problem) -> Table | None:
        """Return the table, checked against `problem`, or None if the settings name none."""
        return load_table(self.table, problem) if self.table else None

    def build(self, problem: Problem, table: Table | None = None) -> Controller:
        """Return a new controller for `problem`. Pass the `table` if its file was read already."""
        table = table or self.load_table(problem)
        return Controller(problem, table, self.method, self.grouping, self.solver)
