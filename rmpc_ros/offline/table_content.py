"""What a look-up table holds, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

from rmpc_ros.arrays import Array
from rmpc_ros.lmi.plan import Key
from rmpc_ros.problem.definition import Sizes
from rmpc_ros.terminal.ellipsoid import Ellipsoid


class TableError(ValueError):
    """A table is missing, corrupt, or made for another problem. The message names its file.

    Example:
        >>> from rmpc_ros import TableError, load_table
        >>> try:
        ...     load_table("absent.npz")
        ... except TableError as error:
        ...     print(error)
        absent.npz: cannot be read: No such file or directory
    """


@dataclass(frozen=True, eq=False)
class Cell:
    """One box of a table, with a plan for every start state in it.

    The box holds the states with  lower ≤ axes · x ≤ upper.  Let ξ be a state's place in it, from
    −1 to 1 along each axis. The plan from that state has the decision  d + law · ξ.

    Attributes:
        lower, upper: The corners of the box.
        beta: The factor by which the limits must widen for the plans to keep them. With β ≤ 1 the
            cell is certified. Any other is a *hint*, whose gain is only a place to start a solve.
        gain: The plans' feedback gain, scaled.
        d: The decision at the centre, which begins with the scaled nominal inputs.
        law: The decision's change along each axis, from the centre to a face.
        values: The multipliers that prove a certified cell's plans, for each condition.

    Example:
        >>> from rmpc_ros import load_table
        >>> from rmpc_ros.examples import example_table
        >>> cell = load_table(example_table("unstable")).nearest_cell([0, 0])
        >>> cell.lower.tolist(), cell.upper.tolist(), cell.certified
        ([-2.8, -2.8], [2.8, 2.8], True)
    """

    lower: Array
    upper: Array
    beta: float
    gain: Array
    d: Array
    law: Array
    values: dict[Key, Array]

    @property
    def certified(self) -> bool:
        """Whether the cell's law keeps the limits from all of its states."""
        return self.beta <= 1


@dataclass(frozen=True, eq=False)
class TableContent:
    """The fields of a `Table`, which describes them. They are all that its file knows."""

    fingerprint: str
    axes: Array
    axis_names: tuple[str, ...]
    cells: tuple[Cell, ...]
    terminal: Ellipsoid | None = None
    terminal_cost: Array | None = None
    source: str = ""
    sizes: Sizes | None = None
