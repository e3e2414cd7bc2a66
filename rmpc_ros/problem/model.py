"""What the user states, as immutable data in the user's own units.

    x⁺ = A x + B u + Bp p + Bw w      p = Δ q,  q = Cq x + Dqu u,  ‖Δ‖ ≤ 1,  |w| ≤ bound

Every matrix is two-dimensional. One that does not apply has no rows or no columns.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rmpc_ros.arrays import Array, Mask

if TYPE_CHECKING:
    from rmpc_ros.problem.truth import Truth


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
    """A named value in [low, high]. If uncertain, it is centre + radius·δ of its own block."""

    name: str
    low: float
    high: float

    @property
    def uncertain(self) -> bool:
        return self.low < self.high

    @property
    def centre(self) -> float:
        return self.low / 2 + self.high / 2 if self.uncertain else self.low

    @property
    def radius(self) -> float:
        return self.high / 2 - self.low / 2


@dataclass(frozen=True)
class Block:
    """One diagonal block of Δ: δ·I if `scalar`, any matrix of norm at most one if `full`."""

    kind: Literal["scalar", "full"]
    rows: int  # entries of p
    columns: int  # entries of q
    name: str = ""


@dataclass(frozen=True, eq=False)
class Model(OwnsArrays):
    """The discrete plant. Δ and w may change at every step."""

    A: Array
    B: Array
    Bp: Array
    Cq: Array
    Dqu: Array
    blocks: tuple[Block, ...]
    Bw: Array
    bound: Array  # (N, nw): one row for each step of the horizon
    Cq_final: Array  # q_N = Cq_final x_N and p_N = Δ_N q_N, with the blocks of Δ

    def block_slices(self) -> list[tuple[Block, slice, slice]]:
        """Each block with its entries of p and of q."""
        found, p, q = [], 0, 0
        for block in self.blocks:
            found.append((block, slice(p, p + block.rows), slice(q, q + block.columns)))
            p, q = p + block.rows, q + block.columns
        return found


@dataclass(frozen=True, eq=False)
class Limits(OwnsArrays):
    """Named rows lower ≤ C x + Du u + Dp p + Dw w ≤ upper. An absent side is infinite."""

    names: tuple[str, ...]
    C: Array
    Du: Array
    Dp: Array
    Dw: Array
    lower: Array  # (steps, rows)
    upper: Array  # (steps, rows)


@dataclass(frozen=True, eq=False)
class Signal(OwnsArrays):
    """z = C (x − r) + Du u + Dp p + Dw w, which adds zᵀz to the cost."""

    C: Array
    Du: Array
    Dp: Array
    Dw: Array


@dataclass(frozen=True, eq=False)
class Cost(OwnsArrays):
    """Σ_{k<N} (x−r)ᵀQ(x−r) + uᵀRu + ‖signal‖², plus (x_N−r)ᵀP(x_N−r) + ‖final_signal‖²."""

    Q: Array
    R: Array
    P: Array
    signal: Signal
    final_signal: Signal  # Du and Dw are zero, and Dp acts on p_N
    P_follows_Q: bool = False  # the user gave no P


@dataclass(frozen=True, eq=False)
class TableSpec(OwnsArrays):
    """The region that a table covers, in the coordinates `axes @ x`."""

    axes: Array  # (n, n) and invertible; the identity unless the file says otherwise
    names: tuple[str, ...]
    edges: tuple[Array, ...]  # increasing, at least two for each axis
    subdivide: bool  # True for a region, False for the user's own cells


@dataclass(frozen=True, eq=False)
class Scenario(OwnsArrays):
    """The start state and the true parameters of a simulation."""

    initial_state: Array
    parameters: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class SoftLimit(OwnsArrays):
    """Bounds on a row of `Problem.limits` that may be exceeded, at weight · excess² a step."""

    row: int  # its hard bounds are infinite
    weight: float
    lower: Array  # (N,)
    upper: Array


@dataclass(frozen=True, eq=False)
class Features(OwnsArrays):
    """What a real plant adds to the model. `core.core_of` turns it into a plain problem."""

    state: Array  # the operating point: the model is in deviations from it, and the rest is not
    input: Array
    delay: int  # steps from a command to its effect
    rate_min: Array  # on uₖ − uₖ₋₁
    rate_max: Array
    rate_weight: Array
    error: Array  # |estimate − state| ≤ error
    soft: tuple[SoftLimit, ...] = ()
    offset_time: float | None = None  # the time constant of offset-free tracking, in seconds

    @cached_property
    def memory(self) -> int:
        """How many past inputs matter."""
        rated = np.isfinite([self.rate_min, self.rate_max]).any() or self.rate_weight.any()
        return max(self.delay, int(rated))


@dataclass(frozen=True, eq=False)
class Channels(OwnsArrays):
    """A model, and how its p enters the limits."""

    model: Model
    Dp: Array  # of `Problem.limits`
    final_Dp: Array  # of `Problem.final_limits`


@dataclass(frozen=True, eq=False)
class Folding:
    """What folding the enclosure's negligible terms changed. `folding.unfolded` undoes it."""

    before: Channels
    after: Channels


@dataclass(frozen=True, eq=False)
class Sizes:
    """A positive typical size for each state and input of a core problem."""

    x: Array
    u: Array
    reach: Array  # how far each state can move in one horizon, or zero
    marks: Array  # points (x, u) near which the plant is known to work, one in each row
    drifting: Mask  # the states that nothing weighs or depends on, and no near limit reads
    first_format: bool = False  # all is scaled as a table of format 1 assumes


@dataclass(frozen=True, eq=False)
class Problem(OwnsArrays):
    """A whole control problem."""

    name: str
    sample_time: float
    horizon: int
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    model: Model
    limits: Limits  # steps 0 … N−1: state, input and linear rows
    final_limits: Limits  # one step, N: state rows and the terminal polytope; Du = Dw = 0
    input_min: Array  # (m,) the input box at step 0, which is also among `limits`
    input_max: Array
    cost: Cost
    terminal: Literal["none", "polytope", "invariant"]
    reference: Array  # (n,), or (N + 1, n) for steps 0 … N
    table: TableSpec | None
    simulation: Scenario
    source: str = ""  # the file, for messages
    parameters: tuple[Parameter, ...] = ()  # constants too
    truth: Truth | None = None  # None if `model` is exactly the stated plant
    matrix_files: tuple[str, ...] = ()  # that were read beside `source`
    features: Features | None = None
    hidden_states: int = 0  # in a core problem, the last states are past inputs
    virtual_inputs: int = 0  # and the last inputs relax soft limits
    folding: Folding | None = None  # None if nothing is folded, here or in the core problem
    sizes: Sizes | None = None  # of the core problem, if they are pinned, as by a table
