"""The reference in force: a fixed one, or a trajectory. The last to be given holds."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import as_reference
from rmpc_ros.prediction.equilibria import Rest
from rmpc_ros.prediction.scaling import scales_of
from rmpc_ros.problem import Problem
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.problem.features import features_of
from rmpc_ros.problem.names import Completion, NamedReference
from rmpc_ros.signals.trajectory import JointField, Trajectory, at_rest


def standstill(problem: Problem) -> Callable[[Array], Array]:
    """Return the function from a state to the nearest one at which the plant can rest."""
    rest, origin = Rest(core_of(problem)), features_of(problem).state
    return lambda x: origin + rest.nearest(x - origin)[0]


class Target:
    """With a `standstill` as its `rest`, moves begin at the measured state."""

    def __init__(
        self,
        problem: Problem,
        fields: Sequence[JointField | None],
        reference: Array | Mapping[str, Any],
        rest: Callable[[Array], Array] | None = None,
    ) -> None:
        self._offsets = problem.sample_time * np.arange(problem.horizon + 1.0)
        self.fields, self._rest = fields, rest
        self.state: Array | None = None  # as last measured in this activation
        self._problem, self._completion = problem, Completion(problem, scales_of(problem))
        self.hold(reference)

    @property
    def states(self) -> Array:
        """The reference of the last tick as whole states, for the steps 0 … N."""
        return self._reference

    @property
    def standing(self) -> Array:
        """The reference of the last tick, with the joints at rest."""
        return at_rest(self._reference[0], self.fields)

    def activate(self) -> None:
        """Begin an activation. With `rest`, the first state to be seen is then held."""
        self.state, self._still = None, self._rest is not None

    def see(self, x: Array, now: int) -> None:
        """Take note of a measured state."""
        self.state, early = x, self._early
        if self._still and self._rest:
            self._hold_one(self._rest(x))
        if early is not None:
            self.follow(early, now)

    def hold(self, reference: Array | Mapping[str, Any]) -> None:
        """Track this reference for the steps 0 … N from now on."""
        self._named = reference if isinstance(reference, Mapping) else None
        if isinstance(reference, Mapping):
            named = as_reference(self._problem, reference)
            assert isinstance(named, NamedReference)
            near = self._problem.simulation.initial_state if self.state is None else self.state
            reference = self._completion.of(named, near)
        self._reference: Array = reference
        self.trajectory: Trajectory | None = None
        self._early: Any = None  # a trajectory that waits for the state from which it starts
        self._still = False  # the next state is to be held
        self._stamp = 0

    def follow(self, message: Any, now: int) -> None:
        """Follow a JointTrajectory. An empty one stops the last. Raises ValueError."""
        if not message.points:
            self.stop()
            return
        running = self.trajectory if self.trajectory and now < self.trajectory.end else None
        if running:
            start = running.preview(now, self._offsets[:1])[0]
        else:
            start = self._at_state() if self._rest else self._settled()
        trajectory = Trajectory(message, self.fields, start, now)
        self._early = message if self._still else None
        # Teleoperation sends one goal again and again, which must not put off the arrival.
        repeated = running and trajectory.start <= now and trajectory.has_points_of(running)
        if not (repeated or self._still):
            self.trajectory = trajectory

    def stop(self, at_state: bool = False) -> None:
        """Come to rest where the trajectory has got to, or else where the joints have."""
        self._early = None
        if self.trajectory:
            here = self._at_state() if at_state or self._rest else self._reference[0]
            self._hold_one(at_rest(here, self.fields))

    def at(self, stamp: int) -> Array | Mapping[str, Any]:
        """The reference of the tick with this stamp."""
        if stamp < self._stamp:  # the clock went back, and would run the trajectory again
            self.stop()
        self._stamp = stamp
        if self.trajectory:
            self._reference = self.trajectory.preview(stamp, self._offsets)
        return self._reference if self.trajectory or self._named is None else self._named

    def _hold_one(self, reference: Array) -> None:
        self.hold(np.tile(reference, (len(self._offsets), 1)))

    def _settled(self) -> Array:
        """The reference once any trajectory has ended, which may be since the last tick."""
        if self.trajectory is None:
            return self._reference[0]  # type: ignore[no-any-return]
        return self.trajectory.preview(self.trajectory.end, self._offsets[:1])[0]  # type: ignore[no-any-return]

    def _at_state(self) -> Array:
        """The reference of the last tick, with the joints as they are measured."""
        state = self._reference[0] if self.state is None else self.state
        return np.where([bool(field) for field in self.fields], state, self._reference[0])
