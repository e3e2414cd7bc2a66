"""The choices that make a controller, in a form that a file or another process can hold."""

from __future__ import annotations

from dataclasses import dataclass

from rmpc_ros.control import Controller
from rmpc_ros.offline import load_table
from rmpc_ros.problem import Problem


@dataclass(frozen=True)
class ControllerSettings:
    method: str = "ce_rmpc"
    grouping: str | None = None
    solver: str = "builtin"
    table: str | None = None  # the table's file

    def build(self, problem: Problem) -> Controller:
        table = load_table(self.table, problem) if self.table else None
        return Controller(problem, table, self.method, self.grouping, self.solver)
