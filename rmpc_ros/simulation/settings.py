"""The choices that make a controller, in a form that a file or another process can hold."""

from __future__ import annotations

from dataclasses import dataclass

from rmpc_ros.control import Controller
from rmpc_ros.offline import Table, load_table
from rmpc_ros.problem import Problem


@dataclass(frozen=True)
class ControllerSettings:
    method: str = "ce_rmpc"
    grouping: str | None = None
    solver: str = "builtin"
    table: str | None = None  # the table's file

    def load_table(self, problem: Problem) -> Table | None:
        return load_table(self.table, problem) if self.table else None

    def build(self, problem: Problem, table: Table | None = None) -> Controller:
        """`table` is the content of the table's file, if that was read already."""
        table = table or self.load_table(problem)
        return Controller(problem, table, self.method, self.grouping, self.solver)
