"""A table as a rung of the ladder."""

from __future__ import annotations

from rmpc_ros.lmi.formulation import Formulation
from rmpc_ros.lmi.optimiser import Checked
from rmpc_ros.lmi.report import Reporter
from rmpc_ros.lmi.stacked import Stacked
from rmpc_ros.offline.table import Table, terminal_set_for
from rmpc_ros.prediction.plan import Answer, Request
from rmpc_ros.prediction.step import Source
from rmpc_ros.problem import Problem


class TableRung:
    """Answers with a cell's law. Its plans end in the table's own terminal set."""

    def __init__(self, problem: Problem, table: Table) -> None:
        self._table = table
        self._formulation = Formulation(Stacked(problem, terminal_set_for(problem, table)))
        table.require_fit(self._formulation)
        self._reporter = Reporter(self._formulation)

    def answer(self, request: Request) -> Answer | None:
        """Take a certified cell's law, and check its certificate again at this very state."""
        plan = self._table.plan_at(request.x)
        if plan is None or plan.beta > 1:
            return None
        coverage = self._formulation.check(plan)
        blocked = self._formulation.blocked_by(coverage.slack - plan.d[-1], request.rounding)
        if not coverage.covered or blocked is not None:
            return None
        return self._reporter.certified(request, Checked(plan, coverage.slack), Source.TABLE)
