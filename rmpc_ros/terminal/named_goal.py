"""From a reference by name to what the cost tracks.

The target is an equilibrium. Each of these demands chooses only among those that meet the earlier:

1. It has the named values that the cost weighs, or is nearest to them by those weights.
2. It has the other named values.
3. The states that the cost weighs are where they were when these names came into force.
4. Its input costs least.
5. The other states are where they were, too.

The limits then move it, and they move the named values last.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rmpc_ros import qp
from rmpc_ros.arrays import Array
from rmpc_ros.prediction.equilibria import Nearest, equilibria_with_followers
from rmpc_ros.prediction.plan import Aim, Goal
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.analysis import root
from rmpc_ros.problem.definition import Cost, Problem
from rmpc_ros.problem.names import least_change, solved_within, with_rows
from rmpc_ros.terminal.family import Terminal
from rmpc_ros.terminal.goal import MET, Targets
from rmpc_ros.terminal.steady import SteadyLimits

_REMEMBERED = 16  # sets of names
_UNSEEN = 1e-8  # a named value that moves by less than this share is not moved
_GIVES_WAY = 1e-3  # the weight of a named value that the cost leaves open, beside its least
_ROOM = 0.05  # of a limit's typical size, which a free part of the target leaves if it can
_ROOM_SHARES = (1.0, 0.1, 0.0)


class Goals:
    """Finds the goal of any reference for a core problem, whose sizes are pinned."""

    def __init__(self, problem: Problem, terminal: Terminal | None) -> None:
        self._problem, self._terminal = problem, terminal
        self._of_states = Targets(problem, terminal)
        self._by_names: dict[tuple[str, ...], NamedTargets] = {}

    def targets(self, reference: Array | Aim) -> Targets | NamedTargets:
        """Return what serves references of this kind. It is prepared once for each set of names."""
        if not isinstance(reference, Aim):
            return self._of_states
        if reference.names not in self._by_names:
            if len(self._by_names) >= _REMEMBERED:
                del self._by_names[next(iter(self._by_names))]
            found = NamedTargets(self._problem, self._terminal, reference.rows)
            self._by_names[reference.names] = found
        return self._by_names[reference.names]

    def goal(self, reference: Array | Aim, until: float | None = None) -> Goal:
        """Return the goal. Raises TimeoutError at `until`."""
        targets = self.targets(reference)
        if isinstance(reference, Aim):
            assert isinstance(targets, NamedTargets)
            return targets.named_goal(reference, until)
        return targets.goal(reference, until)


class NamedTargets(Targets):
    """Finds the admissible equilibrium for the values of one set of names.

    Its `cost` is the problem's, and also weighs each named value that nothing else would bring
    about.
    """

    def __init__(self, problem: Problem, terminal: Terminal | None, rows: Array) -> None:
        """`rows` are on the user's states and inputs."""
        stage, signals = Stage(problem), _UserSignals(problem)
        self._lengths = np.linalg.norm(rows * signals.sizes, axis=1)
        self._named = named = rows / self._lengths[:, None]  # each is of order one
        cost = _weighing(problem, stage, signals, named)
        super().__init__(
            problem if cost is problem.cost else replace(problem, cost=cost), terminal, True
        )
        self._basis = basis = signals.of(self._states, self._Eu)
        self._allowed = MET * np.abs(named) @ signals.sizes
        self._reads_inputs = bool(signals.weight[:, signals.n :].any())
        self._aim: Aim | None = None

        # The demands in their order, each as a matrix on φ and one on (named values, start).
        values, start = np.split(np.eye(len(rows) + signals.n), [len(rows)])
        states, inputs = np.split(basis, [signals.n])
        weighed, reached = _weight_on(named, signals), named @ basis
        resting = np.diag(1 / signals.sizes[: signals.n])[states.any(axis=1)]
        demands = [
            (weighed @ reached, weighed @ values),
            (reached, values),
            (signals.on_states @ states, signals.on_states @ start),
            (signals.on_inputs @ inputs, np.zeros((len(signals.on_inputs), len(start.T)))),
            (resting @ states, resting @ start),
        ]
        self._wanted, directions = np.zeros((len(basis.T), len(start.T))), np.eye(len(basis.T))
        for on_phi, wanted in demands:
            move, directions = solved_within(on_phi, directions)
            self._wanted += move @ (wanted - on_phi @ self._wanted)

        least = np.linalg.svd(weighed, compute_uv=False) if weighed.size else np.zeros(0)
        rest = _GIVES_WAY * least[least > _UNSEEN].min(initial=1.0) * np.eye(len(rows))
        none = np.zeros(len(rows), bool)
        self._nearest = Nearest(reached, np.vstack((weighed, rest)), np.ones(len(rows)), none)

        # How the states follow a value that differs from the target's, while the input stays.
        C, along = named[:, : signals.n], self._states @ self._wanted[:, : len(rows)]
        along[signals.n :] = 0.0
        missing = np.eye(len(rows)) - C @ along[: signals.n]
        along[: signals.n] += least_change(C, signals.sizes[: signals.n]) @ missing
        self._following = along

        self._hard = SteadyLimits(problem, stage).at_equilibria(self._states, self._Eu)
        with_soft = SteadyLimits(replace(problem, virtual_inputs=0), stage)
        self._limits = with_soft.at_equilibria(self._states, self._Eu)
        pushes = np.abs(with_soft.C @ problem.model.Bw) @ problem.model.bound.max(axis=0)
        self._room = _ROOM + 2 * pushes

    def named_goal(self, aim: Aim, until: float | None = None) -> Goal:
        """As `goal`, for a reference with these names."""
        last = self._aim
        same = last and (last.levels == aim.levels).all() and (last.start == aim.start).all()
        if self._last is None or not same:
            self._last, self._aim = self._goal_for(aim, until), aim
        return self._last

    def _goal_for(self, aim: Aim, until: float | None) -> Goal:
        levels = aim.levels / self._lengths
        wanted = self._wanted @ np.concatenate((levels[-1], aim.start))
        wanted, possible = self._with_room(self._within_reach(wanted)), True
        if self._terminal is None:
            (phi, possible), theta = self._within_limits(wanted), np.zeros(0)
        else:
            phi = self._admissible(self._terminal, wanted, until)
            theta = self._to_theta @ phi

        x, u = self._states @ phi, self._Eu @ phi
        missed = levels - self._named @ (self._basis @ phi)
        met = bool((np.abs(missed[-1]) <= self._allowed + 1e-9 * np.abs(levels[-1])).all())
        asked = x + missed @ self._following.T
        states = np.where((levels == levels[-1]).all(axis=1, keepdims=True), x, asked)
        setpoints = np.concatenate((states.ravel(), u, theta))
        # As for a list, the stated cost has the input about the operating point, if it can.
        stated = np.concatenate(((asked * self._shown).ravel(), 0 * u, theta))
        if self._reads_inputs:
            stated = np.concatenate((asked.ravel(), u, theta))
        return Goal(asked, setpoints, stated, self._at_rest @ phi, met and possible)

    def _with_room(self, phi: Array) -> Array:
        """Move what is free away from the limits, and from the soft ones too."""
        free = self._nearest.left_open
        if not free.size:
            return phi
        slopes, slack = self._limits[:, 1:] @ free, self._limits[:, 0] + self._limits[:, 1:] @ phi
        movable = np.abs(slopes).max(axis=1) > _UNSEEN
        for share in _ROOM_SHARES:
            step = qp.least_norm(-slopes[movable], (slack - share * self._room)[movable]).x
            if step is not None:
                return phi + free @ step  # type: ignore[no-any-return]
        return phi

    def _within_limits(self, wanted: Array) -> tuple[Array, bool]:
        """With no terminal set, an equilibrium is admissible if it is within the hard limits."""

        def holds(phi: Array) -> bool:
            return bool((self._hard[:, 0] + self._hard[:, 1:] @ phi >= -1e-8).all())

        if holds(wanted):
            return wanted, True
        phi, _ = self._nearest_within(np.pad(self._hard, ((0, 0), (1, 0))), wanted)
        return (self._with_room(phi), True) if holds(phi) else (wanted, False)


class _UserSignals:
    """A core problem at rest, in the user's states and inputs. Each weight has the norm 1 or 0."""

    def __init__(self, core: Problem) -> None:
        cost, sizes = core.cost, Stage(core).scales
        self.n = n = len(core.states) - core.hidden_states
        self.m = m = len(core.inputs) - core.virtual_inputs
        self.sizes = np.r_[sizes.x[:n], sizes.u[:m]]
        # At rest, each past input equals the input.
        past = cost.signal.C[:, n:].reshape(len(cost.signal.C), core.hidden_states // m, m)
        signals = np.hstack((cost.signal.C[:, :n], cost.signal.Du[:, :m] + past.sum(axis=1)))
        Q = np.pad(root(cost.Q[:n, :n], least=1e-12), ((0, 0), (0, m)))
        weight, R = np.vstack((Q, signals)), root(cost.R[:m, :m], least=1e-12)
        self.weight = _of_norm_one(weight, self.sizes)
        self.on_states = _of_norm_one(weight[~weight[:, n:].any(axis=1), :n], self.sizes[:n])
        self.on_inputs = _of_norm_one(R, self.sizes[n:])
        # What a typical error of one weighted signal costs, or failing that of one input.
        rates = cost.signal.Du[:, :m] * self.sizes[n:]
        shares = (
            np.sum(each**2, axis=1) for each in (weight * self.sizes, R * self.sizes[n:], rates)
        )
        self.typical_cost = next((each[each > 0].mean() for each in shares if each.any()), 1.0)

    def of(self, states: Array, inputs: Array) -> Array:
        return np.vstack((states[: self.n], inputs[: self.m]))


def _of_norm_one(F: Array, sizes: Array) -> Array:
    return F / (np.linalg.norm(F * sizes) or 1.0)  # type: ignore[no-any-return]


def _weight_on(named: Array, signals: _UserSignals) -> Array:
    """Return F, where ‖F e‖² is the least cost at which the named values can be off by e."""
    weight = signals.weight * signals.sizes
    reaching, free = solved_within(named * signals.sizes, np.eye(len(signals.sizes)))
    making_up, _ = solved_within(weight, free)
    return weight @ (reaching - making_up @ weight @ reaching)  # type: ignore[no-any-return]


def _weighing(problem: Problem, stage: Stage, signals: _UserSignals, named: Array) -> Cost:
    """Return the cost, with a weight on each named value that can move at no cost."""
    cost, n = problem.cost, signals.n
    basis = signals.of(*equilibria_with_followers(stage, cost, problem.virtual_inputs))
    restless = np.isnan(basis).any(axis=1) if basis.size else np.zeros(len(basis), bool)
    basis = np.nan_to_num(basis)
    _, unseen = solved_within(signals.weight @ basis, np.eye(len(basis.T)))
    loose = np.abs(named @ basis @ unseen).max(axis=1, initial=0) > _UNSEEN
    loose |= named[:, restless].any(axis=1)
    if not loose.any():
        return cost
    rows = named[loose] * np.sqrt(signals.typical_cost)
    C = np.pad(rows[:, :n], ((0, 0), (0, problem.hidden_states)))
    Du = np.pad(rows[:, n:], ((0, 0), (0, problem.virtual_inputs)))
    direct = Du.any(axis=1)
    return replace(
        cost,
        Q=cost.Q + C[~direct].T @ C[~direct],
        P=cost.P + C.T @ C,
        signal=with_rows(cost.signal, np.hstack((C, Du))[direct]),
    )
