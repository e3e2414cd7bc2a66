"""What becomes of a FollowJointTrajectory goal. Times are in nanoseconds."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.signals.fields import from_stamp
from rmpc_ros.signals.target import Target
from rmpc_ros.signals.trajectory import JointField


class Code(IntEnum):
    """The action's `error_code`."""

    SUCCESSFUL = 0
    INVALID_GOAL = -1
    INVALID_JOINTS = -2
    OLD_HEADER_TIMESTAMP = -3
    PATH_TOLERANCE_VIOLATED = -4
    GOAL_TOLERANCE_VIOLATED = -5


@dataclass(frozen=True)
class GoalResult:
    code: Code
    text: str = ""


class RefusalError(ValueError):
    """A goal cannot be started."""

    def __init__(self, code: Code, text: str) -> None:
        super().__init__(text)
        self.outcome = GoalResult(code, text)


@dataclass(frozen=True)
class Defaults:
    """The tolerances of a goal that states none."""

    position: float
    seconds: float


@dataclass(frozen=True)
class Feedback:
    """Each of "position" and "velocity" that every joint of the goal has, in the goal's order."""

    elapsed: int
    desired: dict[str, list[float]]
    actual: dict[str, list[float]]
    outcome: GoalResult | None  # None while the goal goes on


class ActionGoal:
    """Sets `target` on the goal's trajectory, and judges how well the state follows it."""

    def __init__(self, request: Any, target: Target, defaults: Defaults, now: int) -> None:
        """Raises RefusalError, and then leaves `target` as it was."""
        message, fields = request.trajectory, target.fields
        self.joints = list(message.joint_names)
        _require_known(self.joints, fields)
        if not message.points:
            raise RefusalError(Code.INVALID_GOAL, "the trajectory has no points")
        multi_dof = getattr(request, "multi_dof_trajectory", None)
        if multi_dof is not None and multi_dof.points:
            raise RefusalError(Code.INVALID_GOAL, "a multi_dof_trajectory cannot be followed")
        start = from_stamp(message.header.stamp)
        if start and start + from_stamp(message.points[-1].time_from_start) < now:
            raise RefusalError(Code.OLD_HEADER_TIMESTAMP, "the trajectory ends in the past")
        if target.state is None:
            raise RefusalError(Code.INVALID_GOAL, "no state has been measured")

        self._target = target
        self._places = {f: i for i, f in enumerate(fields) if f and f[0] in self.joints}
        self._on_path = self._tolerances(request.path_tolerance, math.inf)
        self._at_goal = self._tolerances(request.goal_tolerance, defaults.position)
        self._patience = from_stamp(request.goal_time_tolerance) or round(defaults.seconds * 1e9)
        try:
            target.follow(message, now)
        except ValueError as error:
            raise RefusalError(Code.INVALID_GOAL, str(error)) from None
        assert target.trajectory is not None
        self._trajectory = target.trajectory

    def progress(self, x: Array, stamp: int) -> Feedback:
        """Judge the state of a tick. A goal that fails brings the reference to rest."""
        trajectory = self._trajectory
        desired = trajectory.preview(stamp, np.zeros(1))[0]
        outcome = self._outcome(np.abs(desired - x), stamp)
        if outcome and outcome.code is not Code.SUCCESSFUL:
            self.cancel()
        elapsed = max(stamp - trajectory.start, 0)
        return Feedback(elapsed, self._by_joint(desired), self._by_joint(x), outcome)

    def cancel(self) -> None:
        """Come to rest, unless another reference has taken over."""
        if self._target.trajectory is self._trajectory:
            self._target.stop(at_state=True)

    def _outcome(self, errors: Array, stamp: int) -> GoalResult | None:
        trajectory = self._trajectory
        if self._target.trajectory is not trajectory:
            return GoalResult(Code.INVALID_GOAL, "pre-empted by another reference")
        if stamp < trajectory.end:
            excess = self._excess(errors, self._on_path) if stamp >= trajectory.start else ""
            return GoalResult(Code.PATH_TOLERANCE_VIOLATED, excess) if excess else None
        if not (excess := self._excess(errors, self._at_goal)):
            return GoalResult(Code.SUCCESSFUL)
        overdue = stamp > trajectory.end + self._patience
        return GoalResult(Code.GOAL_TOLERANCE_VIOLATED, excess) if overdue else None

    def _excess(self, errors: Array, tolerances: dict[JointField, float]) -> str:
        for (joint, quantity), i in self._places.items():
            if errors[i] > (allowed := tolerances[joint, quantity]):
                return f"the {quantity} of {joint} is off by {errors[i]:.3g}, beyond {allowed:g}"
        return ""

    def _tolerances(self, stated: Iterable[Any], on_position: float) -> dict[JointField, float]:
        """As the action defines them: zero keeps the default, and a negative one lifts it."""
        found = {f: on_position if f[1] == "position" else math.inf for f in self._places}
        for tolerance in stated:
            if tolerance.name not in self.joints:
                cause = f"a tolerance names the joint {tolerance.name!r}, which the goal does not"
                raise RefusalError(Code.INVALID_JOINTS, cause)
            for quantity in ("position", "velocity"):
                if value := getattr(tolerance, quantity):
                    found[tolerance.name, quantity] = value if value > 0 else math.inf
        return found

    def _by_joint(self, x: Array) -> dict[str, list[float]]:
        return {
            quantity: [float(x[self._places[joint, quantity]]) for joint in self.joints]
            for quantity in ("position", "velocity")
            if all((joint, quantity) in self._places for joint in self.joints)
        }


def _require_known(joints: Sequence[str], fields: Sequence[JointField | None]) -> None:
    known = list(dict.fromkeys(field[0] for field in fields if field))
    if not joints or len(set(joints)) < len(joints) or not set(joints) <= set(known):
        cause = f"expected some of the joints {', '.join(known)}, each once, found {list(joints)}"
        raise RefusalError(Code.INVALID_JOINTS, cause)
