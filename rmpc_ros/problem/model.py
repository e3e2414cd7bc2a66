"""The plant and its uncertainty, as immutable data in the user's own units.

Every matrix is two-dimensional. One that does not apply has no rows or no columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from rmpc_ros.arrays import Array


def _read_only(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_read_only(item) for item in value)
    if isinstance(value, dict):
        return {key: _read_only(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        value = np.array(value, dtype=float, order="C")
        value.flags.writeable = False
    return value


class OwnsArrays:
    """Keeps a read-only copy of each array field, also after unpickling."""

    def __post_init__(self) -> None:
        self.__setstate__(dict(vars(self)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: _read_only(value) for name, value in state.items()})


@dataclass(frozen=True)
class Parameter:
    """A named number of the plant, which is known only to lie in a range.

        value = centre + radius · δ,    |δ| ≤ 1

    Attributes:
        name: As in the problem file.
        low, high: The ends of the range. They are equal for a constant.

    Example:
        >>> from rmpc_ros.problem import Parameter
        >>> mass = Parameter("mass", 1.0, 3.0)
        >>> mass.uncertain, mass.centre, mass.radius
        (True, 2.0, 1.0)
    """

    name: str
    low: float
    high: float

    @property
    def uncertain(self) -> bool:
        """Whether the range holds more than one value."""
        return self.low < self.high

    @property
    def centre(self) -> float:
        """The middle of the range."""
        return self.low / 2 + self.high / 2 if self.uncertain else self.low

    @property
    def radius(self) -> float:
        """Half the width of the range."""
        return self.high / 2 - self.low / 2


@dataclass(frozen=True)
class Block:
    """One diagonal block of the uncertainty Δ, which maps some entries of q to some of p.

    Attributes:
        kind: A "scalar" block is δ·I with |δ| ≤ 1. A "full" block is any matrix of norm at most 1.
        rows: The number of its entries of p.
        columns: The number of its entries of q.
        name: The parameter or term that it stands for, or the name that the file gave it.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> load_problem(example_path("mass_spring")).model.blocks
        (Block(kind='scalar', rows=1, columns=1, name='k'),)
    """

    kind: Literal["scalar", "full"]
    rows: int
    columns: int
    name: str = ""


VERTEX = "vertex"  # the parameter by which a simulation chooses among `model.vertices`


@dataclass(frozen=True, eq=False)
class Hull(OwnsArrays):
    """A convex hull of plants, in the coordinates of the box that encloses it."""

    names: tuple[str, ...]  # of the coordinates: each is a parameter in [−1, 1], and a block
    vertices: Array  # one row for each plant, in the order of the file

    def along(self, number: float) -> Array:
        """Return a vertex, counted from 1. A fraction lies on the line to the next one."""
        numbers = np.arange(1, len(self.vertices) + 1)
        return np.array([np.interp(number, numbers, each) for each in self.vertices.T])


@dataclass(frozen=True, eq=False)
class Model(OwnsArrays):
    """The uncertain plant in discrete time, with the state x and the input u.

        x⁺ = A x + B u + Bp p + Bw w,    p = Δ q,    q = Cq x + Dqu u,    ‖Δ‖ ≤ 1,  |w| ≤ bound

    The uncertainty Δ and the disturbance w may change at every step.

    Attributes:
        A, B: The nominal plant, which is the one with Δ = 0.
        Bp: How the uncertainty's output p moves the state.
        Cq, Dqu: The signal q on which the uncertainty acts.
        blocks: The diagonal blocks of Δ, in order.
        Bw: How the disturbance moves the state.
        bound: The bound on each entry of w, with one row for each step of the horizon.
        Cq_final: At the last step N of the horizon there is no input, and q = Cq_final x.
        ball: So many entries of w, from the first on, are bounded together in the 2-norm. Each of
            them has the radius as its `bound`.
        hull: For a plant that was given by its vertices, the values that some scalar blocks can
            truly take together. A simulation keeps to them, and a certificate covers all of Δ.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> model = load_problem(example_path("mass_spring")).model
        >>> stiffest = model.A + model.Bp @ model.Cq  # the plant with Δ = 1
        >>> round(float(stiffest[2, 1]), 6)  # the sample time 0.1 times k = 10
        1.0
    """

    A: Array
    B: Array
    Bp: Array
    Cq: Array
    Dqu: Array
    blocks: tuple[Block, ...]
    Bw: Array
    bound: Array
    Cq_final: Array
    ball: int = 0
    hull: Hull | None = None

    def disturbance_reach(self, gains: Array) -> Array:
        """Return the largest gains · w at step 0, for each row of `gains`."""
        sizes = np.abs(gains) * self.bound[0]
        in_ball, in_box = sizes[..., : self.ball], sizes[..., self.ball :]
        return np.asarray(np.linalg.norm(in_ball, axis=-1) + in_box.sum(axis=-1))

    def block_slices(self) -> list[tuple[Block, slice, slice]]:
        """Return each block with its entries of p and of q."""
        found, p, q = [], 0, 0
        for block in self.blocks:
            found.append((block, slice(p, p + block.rows), slice(q, q + block.columns)))
            p, q = p + block.rows, q + block.columns
        return found


@dataclass(frozen=True, eq=False)
class AffineMatrix(OwnsArrays):
    """nominal + Σ δ·slopes[name], with each uncertain term's δ in [−1, 1]."""

    nominal: Array
    slopes: dict[str, Array] = field(default_factory=dict)

    def slope(self, name: str) -> Array:
        return self.slopes[name] if name in self.slopes else np.zeros_like(self.nominal)

    @classmethod
    def block(cls, rows: Sequence[Sequence[AffineMatrix]]) -> AffineMatrix:
        """As `numpy.block`, with the terms in the order of their names."""
        names = sorted({name for row in rows for part in row for name in part.slopes})
        slopes = {k: np.block([[part.slope(k) for part in row] for row in rows]) for k in names}
        return cls(np.block([[part.nominal for part in row] for row in rows]), slopes)
