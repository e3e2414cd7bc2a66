"""The look-up table: what it answers at a state, and whether it belongs to a problem."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.lmi.conditions import Start
from rmpc_ros.lmi.formulation import Formulation
from rmpc_ros.lmi.plan import Plan
from rmpc_ros.offline.first_sizes import first_sizes
from rmpc_ros.offline.table_content import Cell, TableContent, TableError
from rmpc_ros.offline.table_file import read_table, save_table
from rmpc_ros.problem import Problem
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.problem.enclosing.folding import unfolded
from rmpc_ros.terminal.ellipsoid import Ellipsoid
from rmpc_ros.terminal.ellipsoid_search import compute_terminal_set


@dataclass(frozen=True, eq=False)
class Table(TableContent):
    """A look-up table, which gives a certified input with no solve. `build_table` makes one.

    It covers a region of start states with boxes, the `cells`. A controller that is given a table
    uses it when a solve is missed and no earlier plan is stored.

    Attributes:
        fingerprint: A digest of the plant, limits, horizon and terminal condition that it is for.
        axes: The cells are boxes in the coordinates `axes @ x`.
        axis_names: The name of each of those coordinates.
        cells: See `Cell`.
        terminal: The terminal set in which the cells' plans end, if the problem has one.
        terminal_cost: A record of the weight on the last state with which the cells were tuned.
            A controller works out its own, since its weights may differ.
        source: The file that it was read from, for messages.
        sizes: The typical sizes in which all of it is scaled. A file of format 1 has none.

    Example:
        >>> from rmpc_ros import load_table
        >>> from rmpc_ros.examples import example_table
        >>> table = load_table(example_table("unstable"))
        >>> len(table.cells), table.certified_share, table.nearest_cell([7, 7]).lower.tolist()
        (25, 1.0, [5.25, 5.25])
    """

    @cached_property
    def _boxes(self) -> tuple[Array, Array, Array]:
        lower, upper = np.array([[c.lower, c.upper] for c in self.cells]).transpose(1, 0, 2)
        return (lower + upper) / 2, (upper - lower) / 2, np.array([c.beta for c in self.cells])

    @property
    def certified_share(self) -> float:
        """The share of the region's volume that lies in certified cells."""
        _, half, beta = self._boxes
        volume = (half / half.max(axis=0)).prod(axis=1)
        return float(volume[beta <= 1].sum() / volume.sum())

    def nearest_cell(self, x: Array) -> Cell:
        """Return the cell that holds x, or else the nearest. On a border, the lower β wins."""
        centre, half, beta = self._boxes
        outside = ((np.abs(self.axes @ x - centre) - half) / half.max(axis=0)).max(axis=1)
        nearest = np.flatnonzero(outside <= max(outside.min(), 0) + 1e-12)
        return self.cells[nearest[beta[nearest].argmin()]]

    def gain_near(self, x: Array) -> tuple[Array, bool]:
        """Return the gain of the cell nearest to x, and whether that cell is certified."""
        cell = self.nearest_cell(x)
        return cell.gain, cell.certified

    def plan_at(self, x: Array) -> Plan | None:
        """Return the plan that a certified cell gives for x. It is still to be checked."""
        cell = self.nearest_cell(x)
        xi = (2 * self.axes @ x - cell.lower - cell.upper) / (cell.upper - cell.lower)
        if not cell.certified or np.abs(xi).max() > 1 + 1e-9:
            return None
        return Plan(Start(x), cell.d + cell.law @ xi, cell.law[:, :0], cell.gain, cell.values)

    def require_match(self, problem: Problem) -> None:
        """Raise TableError unless the table's certificates are about `problem`."""
        if self.fingerprint not in (fingerprint(problem), fingerprint(unfolded(problem))):
            raise TableError(
                f"{self.source or 'the table'}: made for another plant, limits, horizon or "
                f"terminal condition than {problem.source or problem.name}; "
                "build it again with `rmpc table`"
            )

    def require_fit(self, formulation: Formulation) -> None:
        """Raise TableError unless the arrays have the shapes that `formulation` expects."""
        cell, n = min(self.cells, key=lambda cell: cell.beta), len(self.axes)
        plan = Plan(Start(np.zeros(n), np.eye(n)), cell.d, cell.law, cell.gain, cell.values)
        if n != len(formulation.stacked.stage.A) or not formulation.fits(plan):
            raise TableError(f"{self.source or 'the table'}: is corrupt: its arrays do not fit")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to `path`, for `load_table`. The file appears whole or not at all."""
        save_table(self, path)


def load_table(path: str | os.PathLike[str], problem: Problem | None = None) -> Table:
    """Read a table that `Table.save` or `rmpc table` wrote.

    Args:
        path: The file.
        problem: If it is given, the table must have been made for it.

    Returns:
        The table, to pass to `Controller`.

    Raises:
        TableError: The file is missing or corrupt, or was made for another problem.

    Example:
        >>> from rmpc_ros import Controller, load_problem, load_table
        >>> from rmpc_ros.examples import example_path, example_table
        >>> problem = load_problem(example_path("unstable"))
        >>> table = load_table(example_table("unstable"), problem)
        >>> print(Controller(problem, table).step([7, 7], deadline=0).source)
        table
    """
    table = Table(**vars(read_table(path)))
    if problem is not None:
        table.require_match(problem)
    return table


def fingerprint(problem: Problem) -> str:
    """Return a digest of all that a certificate depends on: neither reference nor weights."""
    problem = core_of(problem)
    model = problem.model
    arrays = [
        model.A,
        model.B,
        model.Bp,
        model.Cq,
        model.Dqu,
        model.Bw,
        model.bound,
        model.Cq_final,
    ]
    for limits in (problem.limits, problem.final_limits):
        arrays += [limits.C, limits.Du, limits.Dp, limits.Dw, limits.lower, limits.upper]
    words = [f"{problem.horizon} {problem.terminal}"]
    words += [f"{block.kind} {block.rows} {block.columns}" for block in model.blocks]
    words += [f"ball {model.ball}"] if model.ball else []
    # Twelve digits, so that the last bits of another platform's arithmetic do not count.
    words += [f"{a.shape} " + " ".join(f"{value + 0.0:.11e}" for value in a.flat) for a in arrays]
    return hashlib.sha256("\n".join(words).encode()).hexdigest()


def problem_for(problem: Problem, table: Table | None) -> Problem:
    """Return `problem` as the table's certificates know it. Raises TableError if they do not."""
    if table is None:
        return problem
    if not isinstance(table, Table):
        raise TypeError(f"table must come from load_table or build_table, not be {table!r}")
    if table.fingerprint != fingerprint(problem):
        table.require_match(problem)
        problem = unfolded(problem)  # the table is from before enclosures were folded
    core = core_of(problem)
    sizes = table.sizes or first_sizes(core)
    if (len(sizes.x), len(sizes.u)) != core.model.B.shape:
        raise TableError(f"{table.source or 'the table'}: is corrupt: its arrays do not fit")
    return replace(problem, sizes=sizes)


def terminal_set_for(
    problem: Problem, table: Table | None, known: Ellipsoid | None = None
) -> Ellipsoid | None:
    """Return the table's ellipsoid or a known one, checked again, or else a new one."""
    problem = problem_for(problem, table)
    if problem.terminal != "invariant":
        return None
    known = known if table is None else table.terminal
    if known is None:
        return compute_terminal_set(problem)
    checked = known.checked_for(core_of(problem))
    if checked is None:
        raise TableError(
            f"{(table and table.source) or 'the table'}: its terminal set fails the check"
        )
    return checked
