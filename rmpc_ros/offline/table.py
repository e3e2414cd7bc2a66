"""The look-up table: cells of start states, each with a gain and perhaps a certified law."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.lmi.conditions import Start
from rmpc_ros.lmi.formulation import Formulation
from rmpc_ros.lmi.plan import Key, Plan
from rmpc_ros.offline.first_sizes import first_sizes
from rmpc_ros.problem import Problem
from rmpc_ros.problem.core import core_of
from rmpc_ros.problem.folding import unfolded
from rmpc_ros.problem.model import Sizes
from rmpc_ros.terminal.ellipsoid import Ellipsoid
from rmpc_ros.terminal.ellipsoid_search import compute_terminal_set


class TableError(ValueError):
    """A table is missing, corrupt, or made for another problem."""


@dataclass(frozen=True, eq=False)
class Cell:
    """The states with lower ≤ axes · x ≤ upper.

    A cell with β ≤ 1 is certified. Any other is a hint, whose gain is only a place to start.
    """

    lower: Array
    upper: Array
    beta: float
    gain: Array
    d: Array  # the decision at the centre
    law: Array  # its change along each axis, from the centre to the face
    values: dict[Key, Array]  # the multipliers, which hold at every state of a certified cell

    @property
    def certified(self) -> bool:
        """Whether the cell's law keeps the limits from all of its states."""
        return self.beta <= 1


@dataclass(frozen=True, eq=False)
class Table:
    """The result of Algorithm 1, with the terminal set that its laws end in."""

    fingerprint: str
    axes: Array
    axis_names: tuple[str, ...]
    cells: tuple[Cell, ...]
    terminal: Ellipsoid | None = None
    terminal_cost: Array | None = None  # P, for the weights that the table was built with
    source: str = ""
    sizes: Sizes | None = None  # in which all of it is scaled; format 1 does not store them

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
        """Return the gain of the nearest cell, and whether that cell is certified."""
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
        """Raise TableError unless the arrays have the shapes that the problem gives them."""
        cell, n = min(self.cells, key=lambda cell: cell.beta), len(self.axes)
        plan = Plan(Start(np.zeros(n), np.eye(n)), cell.d, cell.law, cell.gain, cell.values)
        if n != len(formulation.stacked.stage.A) or not formulation.fits(plan):
            raise TableError(f"{self.source or 'the table'}: is corrupt: its arrays do not fit")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table. The file appears whole or not at all."""
        from rmpc_ros.offline.table_file import save_table

        save_table(self, path)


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
