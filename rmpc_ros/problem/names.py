"""The names of a problem's signals, and a reference that gives values to some of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.definition import Outputs, Problem, Signal, Sizes
from rmpc_ros.problem.drift import with_their_causes
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.features import equilibria_of, features_of

_DEPENDENT = 1e-9  # a direction with less than this share of the largest effect has none


@dataclass(frozen=True, eq=False)
class NamedReference:
    """What a reference asks for:  rows · (x, u) = levels[k]  at step k. All else is free."""

    names: tuple[str, ...]  # in the problem's order, with the states first
    rows: Array  # (names, n + m)
    levels: Array  # (1 or N + 1, names): the values, less each output's constant


@dataclass(frozen=True, eq=False)
class Names:
    """The states, inputs and outputs of one problem."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: Outputs

    @property
    def measures(self) -> tuple[str, ...]:
        """The states and then the outputs: all that may be tracked, or weighted by Q."""
        return self.states + self.outputs.names

    def objection(self, name: object) -> str:
        """Return why `name` cannot be tracked or weighted by Q, or "" if it can."""
        if name in self.inputs:
            return f"{quote(name)} is an input; expected a state, or an output that reads it"
        if name not in self.measures:
            return f"{quote(name)} is no state or output; {suggest(str(name), self.measures)}"
        if name in self.outputs.uncertain:
            return (
                f"the output {quote(name)} has an uncertain coefficient, so it can only be "
                "limited; expected an output with constant coefficients"
            )
        return ""

    def rows(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Return the rows on (x, u) and the constants of these states and outputs."""
        n, outputs = len(self.states), self.outputs
        rows = np.vstack((np.eye(n, n + len(self.inputs)), np.hstack((outputs.C, outputs.Du))))
        chosen = [self.measures.index(name) for name in names]
        return rows[chosen], np.concatenate((np.zeros(n), outputs.offset))[chosen]

    def reference(self, values: Mapping[str, float | Array]) -> NamedReference:
        """Return the reference with these values: for each name one, or one for each step."""
        names = tuple(name for name in self.measures if name in values)
        rows, constants = self.rows(names)
        levels = np.zeros((max(map(np.size, values.values()), default=1), len(names)))
        for i, name in enumerate(names):
            levels[:, i] = values[name] - constants[i]
        return NamedReference(names, rows, levels)


def no_outputs(n: int, m: int) -> Outputs:
    return Outputs((), np.zeros((0, n)), np.zeros((0, m)), np.zeros(0))


def names_of(problem: Problem) -> Names:
    outputs = problem.outputs or no_outputs(*problem.model.B.shape)
    return Names(problem.states, problem.inputs, outputs)


def named_states(reference: NamedReference, states: Sequence[str], others: Array) -> Array:
    """Return a state for each step, with the values that are named and otherwise the `others`."""
    full = np.array(np.broadcast_to(others, (len(reference.levels), len(states))))
    for name, levels in zip(reference.names, reference.levels.T):
        if name in states:
            full[:, states.index(name)] = levels
    return full


def with_rows(signal: Signal, rows: Array, in_place_of: int = 0) -> Signal:
    """Return a signal that ends with these rows on (x, u), `in_place_of` so many of its own."""
    kept, below = slice(len(signal.C) - in_place_of), ((0, len(rows)), (0, 0))
    C, Du = np.split(rows, [signal.C.shape[1]], axis=1)
    return Signal(
        np.vstack((signal.C[kept], C)),
        np.vstack((signal.Du[kept], Du)),
        np.pad(signal.Dp[kept], below),
        np.pad(signal.Dw[kept], below),
    )


def least_change(rows: Array, sizes: Array) -> Array:
    """Return M for which M e is the least move, in typical `sizes`, that changes the rows by e."""
    scaled = rows * sizes
    lengths = np.linalg.norm(scaled, axis=1)
    lengths[lengths == 0] = 1.0
    inverse = np.linalg.pinv(scaled / lengths[:, None], _DEPENDENT)
    return sizes[:, None] * inverse / lengths  # type: ignore[no-any-return]


class Completion:
    """Makes whole states of a reference by name, for readers that need them. No limit counts."""

    def __init__(self, problem: Problem, sizes: Sizes) -> None:
        """`sizes` are those of the core problem."""
        (n, m), features = problem.model.B.shape, features_of(problem)
        self._states, self._origin = problem.states, np.r_[features.state, features.input]
        self._sizes, self._drifting = np.r_[sizes.x[:n], sizes.u[:m]], sizes.drifting[:n]
        self._model = problem.model
        self._maps: dict[tuple[str, ...], tuple[Array, Array, Array]] = {}

    def of(self, reference: NamedReference, near: Array | None = None) -> Array:
        """Return, for each step, the nominal equilibrium that comes nearest to the values.

        Of several, it is the nearest to the state `near`, or else to the operating point. The
        states are then moved as little as will make the values exact.
        """
        n, rows = len(self._states), reference.rows
        if reference.names not in self._maps:
            self._maps[reference.names] = self._maps_for(rows)
        of_levels, of_near, exact = self._maps[reference.names]
        levels = reference.levels - rows @ self._origin
        points = levels @ of_levels.T
        if near is not None:
            points += (near - self._origin[:n] - points[:, :n]) @ of_near.T
        states = points[:, :n] + (levels - points @ rows.T) @ exact.T
        states[np.abs(states) < 1e-13 * self._sizes[:n]] = 0.0
        return named_states(reference, self._states, states + self._origin[:n])

    def _maps_for(self, rows: Array) -> tuple[Array, Array, Array]:
        n, sizes, A = len(self._states), self._sizes, self._model.A
        # A state that may drift need not rest, unless it does so by itself.
        restless = self._drifting & (np.abs(A.diagonal()) >= 1 - _DEPENDENT)
        free = np.r_[with_their_causes(A, ~restless), np.ones(len(sizes) - n, bool)]
        resting = np.vstack(equilibria_of(A, self._model.B, sizes, free))
        basis = np.hstack((resting, np.diag(sizes)[:, ~free]))

        lengths = np.linalg.norm(rows * sizes, axis=1, keepdims=True)
        meeting, left = solved_within(rows @ basis / lengths, np.eye(basis.shape[1]))
        nearing, _ = solved_within(basis[:n] / sizes[:n, None], left)
        exact = least_change(rows[:, :n], sizes[:n])
        return basis @ meeting / lengths.T, basis @ nearing / sizes[:n], exact


def solved_within(M: Array, directions: Array) -> tuple[Array, Array]:
    """Return (S, rest): S b is the shortest move along `directions` that minimises ‖M move − b‖.

    The columns of `rest` are the directions that M leaves open. M must be of order one.
    """
    seen = M @ directions
    if not seen.size:
        return np.zeros(M.T.shape), directions
    U, singular, Vt = np.linalg.svd(seen)
    rank = int((singular > _DEPENDENT).sum())
    turned = directions @ Vt.T
    return turned[:, :rank] / singular[:rank] @ U[:, :rank].T, turned[:, rank:]


def with_whole_reference(problem: Problem, sizes: Sizes) -> Problem:
    """Return a problem whose `reference` is the completion of its `named_reference`."""
    assert problem.named_reference is not None
    reference = names_of(problem).reference(problem.named_reference)
    states = Completion(problem, sizes).of(reference, near=problem.simulation.initial_state)
    whole = states[0] if len(states) == 1 else states
    return replace(problem, reference=whole, completion=whole)
