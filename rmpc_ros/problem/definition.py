"""A whole control problem and its parts, as immutable data in the user's own units.

Throughout, n counts the states, m the inputs and N the steps of the horizon. `Model` defines the
signals p and w.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.problem.model import Model, OwnsArrays, Parameter
from rmpc_ros.problem.timing import Timing
from rmpc_ros.problem.truth import Truth

TerminalKind = Literal["none", "polytope", "invariant"]


@dataclass(frozen=True, eq=False)
class Limits(OwnsArrays):
    """Named limits, each of which is one row of

        lower ≤ C x + Du u + Dp p + Dw w ≤ upper.

    Attributes:
        names: The name of each row: a state, an input, an output or a linear limit.
        C, Du, Dp, Dw: The coefficients on the state, the input, the uncertainty and w.
        lower, upper: The bounds, with one row for each step. An absent side is infinite. Those of
            an output are less its offset.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> limits = load_problem(example_path("mass_spring")).limits
        >>> force = limits.names.index("force")
        >>> float(limits.lower[0, force]), float(limits.upper[0, force])
        (-1.0, 1.0)
    """

    names: tuple[str, ...]
    C: Array
    Du: Array
    Dp: Array
    Dw: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Signal(OwnsArrays):
    """A further signal z, which adds zᵀz to the cost. With the reference r,

        z = C (x − r) + Du u + Dp p + Dw w.

    Attributes:
        C, Du, Dp, Dw: The coefficients, with one row for each entry of z.

    Example:
        >>> from rmpc_ros import problem_from_dict
        >>> problem = problem_from_dict({
        ...     "sample_time": 1, "horizon": 3, "states": ["x"], "inputs": ["u"],
        ...     "model": {"A": 1, "B": 1},
        ...     "cost": {"Q": 1, "R": 1, "signal": {"state": 2, "input": 3}},
        ... })
        >>> problem.cost.signal.C.tolist(), problem.cost.signal.Du.tolist()
        ([[2.0]], [[3.0]])
    """

    C: Array
    Du: Array
    Dp: Array
    Dw: Array


@dataclass(frozen=True, eq=False)
class Outputs(OwnsArrays):
    """Named signals that can be tracked, weighted and limited. In absolute values,

        y = C x + Du u + offset.

    Attributes:
        names: The name of each output.
        C, Du, offset: The coefficients and the constant, with one row or entry for each output.
        uncertain: The outputs with an uncertain coefficient, which can only be limited. C and Du
            hold the middle of its range.

    Example:
        >>> from rmpc_ros import problem_from_dict
        >>> outputs = problem_from_dict({
        ...     "sample_time": 1, "horizon": 3, "states": ["a", "b"], "inputs": ["u"],
        ...     "outputs": {"total": "a + 2*b - 1"},
        ...     "model": {"A": [[1, 0], [1, 0.5]], "B": [1, 0]},
        ...     "cost": {"Q": {"total": 1}, "R": 1},
        ... }).outputs
        >>> outputs.names, outputs.C.tolist(), outputs.offset.tolist()
        (('total',), [[1.0, 2.0]], [-1.0])
    """

    names: tuple[str, ...]
    C: Array
    Du: Array
    offset: Array
    uncertain: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Cost(OwnsArrays):
    """The cost of a motion over the horizon. With the error e = x − r from the reference, it is

        Σ_{k<N} (eₖᵀ Q eₖ + uₖᵀ R uₖ + ‖signalₖ‖²)  +  e_Nᵀ P e_N + ‖final_signal‖².

    Attributes:
        Q, R, P: The weights on the state, the input and the last state.
        signal: A further term at each of the steps 0 … N−1.
        final_signal: A further term at step N. Its Du and Dw are zero.
        P_follows_Q: The user gave no P, so a new Q is the new P too.
        by_name: Under "Q" and "P", the weights that were given by name. An output's weight is
            part of the matrix, or if the output reads an input, one of the last rows of `signal`.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> cost = load_problem(example_path("mass_spring")).cost
        >>> cost.Q.diagonal().tolist(), cost.R.tolist()
        ([25.0, 25.0, 25.0, 25.0], [[1.0]])
    """

    Q: Array
    R: Array
    P: Array
    signal: Signal
    final_signal: Signal
    P_follows_Q: bool = False
    by_name: Mapping[str, Mapping[str, float]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class TableSpec(OwnsArrays):
    """The region of start states that a look-up table is to cover.

    Attributes:
        axes: An invertible n × n matrix. The region is a box in the coordinates `axes @ x`.
        names: The name of each axis.
        edges: For each axis, the edges of the cells: at least two, in increasing order.
        subdivide: Whether the cells may be cut further. It is false for the user's own cells.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> spec = load_problem(example_path("unstable")).table
        >>> [len(edges) - 1 for edges in spec.edges], spec.subdivide
        ([5, 5], False)
    """

    axes: Array
    names: tuple[str, ...]
    edges: tuple[Array, ...]
    subdivide: bool


@dataclass(frozen=True, eq=False)
class Scenario(OwnsArrays):
    """How a simulation of the problem begins.

    Attributes:
        initial_state: The start state.
        parameters: The true values of uncertain parameters, by name. The controller ignores them.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> scenario = load_problem(example_path("mass_spring")).simulation
        >>> scenario.initial_state.tolist(), scenario.parameters
        ([0.0, 0.0, 0.0, 0.0], {'k': 1.0})
    """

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
    """What a real plant adds to its linear model.

    Attributes:
        state, input: The operating point. The model acts on the deviations from it, while limits
            and references are absolute.
        delay: The steps from a command to its effect. A latency is rounded up to whole steps.
        rate_min, rate_max: The limits on an input's change in one step, uₖ − uₖ₋₁.
        rate_weight: The weight on that change.
        error: For each state, the most by which its estimate differs from its true value.
        soft: The limits that may be exceeded at a price.
        offset_time: The time constant of offset-free tracking in seconds, or None if it is off.
        timing: The latency and the age of the states, or None if the file states no latency.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> features = load_problem(example_path("lift")).features
        >>> features.state.tolist(), features.delay
        ([10.0, 0.0], 1)
    """

    state: Array
    input: Array
    delay: int
    rate_min: Array
    rate_max: Array
    rate_weight: Array
    error: Array
    soft: tuple[SoftLimit, ...] = ()
    offset_time: float | None = None
    timing: Timing | None = None

    @cached_property
    def memory(self) -> int:
        """How many past inputs matter."""
        rated = np.isfinite([self.rate_min, self.rate_max]).any() or self.rate_weight.any()
        return max(self.delay, int(rated), self.timing.memory if self.timing else 0)

    @property
    def between_ticks(self) -> Timing | None:
        """The timing, if states are measured or commands take effect between the ticks."""
        return None if self.timing is None or self.timing.is_whole else self.timing


@dataclass(frozen=True)
class MeasuredParameter:
    """An uncertain parameter whose value is given at run time."""

    name: str
    accuracy: float  # the most by which a measurement is wrong
    rate: float  # the most by which it changes in a second, or infinity if the file does not say
    bands: int  # into how many parts its range is cut


@dataclass(frozen=True)
class MeasuredDisturbance:
    """An entry of w whose value is given at run time, now or along the horizon."""

    name: str
    accuracy: float
    bound: float  # as the file states it
    column: int  # of the model's Bw
    unit: float = 1.0  # the stated value at which that entry of the model's w is one


@dataclass(frozen=True, eq=False)
class Adaptation:
    """What the controller may come to know of the plant as it runs.

    Attributes:
        constant: The uncertain parameters that do not change, and so are learnt.
        parameters: The uncertain parameters that are measured, each with a `name`, an `accuracy`,
            a greatest `rate` of change and a number of `bands`.
        disturbances: The measured entries of w, each with a `name`, an `accuracy` and a `bound`.
        document: The problem as it was stated, from which those of narrower ranges are made.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> load_problem(example_path("mass_spring_constant")).adaptation.constant
        ('k',)
    """

    constant: tuple[str, ...]
    parameters: tuple[MeasuredParameter, ...]
    disturbances: tuple[MeasuredDisturbance, ...]
    document: Any = field(repr=False)

    @property
    def measured(self) -> tuple[str, ...]:
        """The names under `model.measured`: the parameters, and then the disturbances."""
        return tuple(each.name for each in self.parameters) + tuple(
            each.name for each in self.disturbances
        )


@dataclass(frozen=True, eq=False)
class UncertainParts(OwnsArrays):
    """The parts of a problem that folding changes: its model, and how p enters the limits."""

    model: Model
    Dp: Array  # of `Problem.limits`
    final_Dp: Array  # of `Problem.final_limits`


@dataclass(frozen=True, eq=False)
class Folding:
    """What folding the enclosure's negligible terms changed. `folding.unfolded` undoes it."""

    before: UncertainParts
    after: UncertainParts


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
    """A plant, what is uncertain about it, its limits and its cost.

    Make one with `load_problem` or `problem_from_dict`, which check it. It can be pickled.

    Attributes:
        name: For reports and plots.
        sample_time: The seconds between two steps.
        horizon: N, the number of steps that a plan looks ahead.
        states, inputs: Their names, in the order of every vector.
        model: The plant in discrete time.
        limits: The limits at the steps 0 … N−1.
        final_limits: The limits at step N, which include any terminal polytope.
        input_min, input_max: The limits on the input at step 0, which are also among `limits`.
        cost: What a plan minimises.
        terminal: Where a plan must end. Only "invariant" gives the guarantee for all time.
        reference: The state to track, or one for each of the steps 0 … N. Of a reference by name,
            it is a nominal equilibrium that has the named values.
        table: The region that a table is to cover, if the file states one.
        simulation: The start and the true parameters of a simulation.
        source: The file that it was read from, for messages.
        parameters: Every named parameter, constants included.
        truth: The plant as it was stated, or None if `model` says all about it.
        matrix_files: The further files that were read.
        features: The operating point, delay and the like, or None if the file states none.
        hidden_states, virtual_inputs: Zero, except in the *core problem* that the controller
            solves. There the last states are past inputs, and the last inputs relax soft limits.
        folding: How to restore the disturbances that were merged with others, if any were.
        sizes: The typical sizes of the core problem, if they are fixed, as they are by a table.
        timed: True only in a core problem whose uncertainty includes a latency or a state's age.
        outputs: The named outputs, or None if the file states none.
        named_reference: The reference if it is stated by name, and otherwise None. It is tracked in
            place of `reference`.
        completion: The `reference` that was found for it. If `reference` is replaced by another,
            that one is tracked.
        adaptation: What is learnt or measured as the controller runs, or None if nothing is.

    Example:
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> problem = load_problem(example_path("mass_spring"))
        >>> problem.inputs, problem.sample_time, problem.terminal
        (('force',), 0.1, 'invariant')
    """

    name: str
    sample_time: float
    horizon: int
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    model: Model
    limits: Limits
    final_limits: Limits
    input_min: Array
    input_max: Array
    cost: Cost
    terminal: TerminalKind
    reference: Array
    table: TableSpec | None
    simulation: Scenario
    source: str = ""
    parameters: tuple[Parameter, ...] = ()
    truth: Truth | None = None
    matrix_files: tuple[str, ...] = ()
    features: Features | None = None
    hidden_states: int = 0
    virtual_inputs: int = 0
    folding: Folding | None = None
    sizes: Sizes | None = None
    timed: bool = False
    outputs: Outputs | None = None
    named_reference: Mapping[str, float | Array] | None = None
    completion: Array | None = None
    adaptation: Adaptation | None = None

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each uncertain parameter, by name."""
        of_hull = self.model.hull.names if self.model.hull else ()
        uncertain = (p for p in self.parameters if p.uncertain and p.name not in of_hull)
        return {p.name: (p.low, p.high) for p in uncertain}

    @property
    def stated_reference(self) -> Array | Mapping[str, float | Array]:
        """The reference to track: `named_reference`, or failing that `reference`."""
        replaced = self.completion is not None and not np.array_equal(
            self.completion, self.reference
        )
        return self.reference if self.named_reference is None or replaced else self.named_reference
