"""Serves control_msgs/FollowJointTrajectory. `signals/goals.py` decides, and this passes it on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rclpy.action import ActionServer, CancelResponse, GoalResponse
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.task import Future

from rmpc_ros.arrays import Array
from rmpc_ros.nodes.endpoints import to_stamp
from rmpc_ros.signals.goals import ActionGoal, Code, Feedback, GoalResult, RefusalError
from rmpc_ros.signals.schema import ParameterError

_ARRAYS = {"position": "positions", "velocity": "velocities"}


class TrajectoryAction:
    """One goal runs at a time, and a new one takes over from it."""

    def __init__(self, node: Node, name: str, start: Callable[[Any], ActionGoal]) -> None:
        """`start` begins the goal of a request, or raises RefusalError."""
        try:
            from control_msgs.action import FollowJointTrajectory
        except ImportError:
            cause = "the package control_msgs is not installed (apt: ros-$ROS_DISTRO-control-msgs)"
            raise ParameterError("action_name", name, cause) from None
        self.name, self._type = name, FollowJointTrajectory
        self._node, self._start = node, start
        self._goal: ActionGoal | None = None
        self._handle: Any = None
        self._outcomes: dict[bytes, Future] = {}
        self._server = ActionServer(
            node,
            FollowJointTrajectory,
            name,
            self._result,
            goal_callback=self._on_request,
            handle_accepted_callback=self._on_accepted,
            cancel_callback=self._on_cancel,
        )

    def on_tick(self, x: Array, stamp: int) -> None:
        if self._goal is None or self._handle is None:
            return
        if self._handle.is_cancel_requested:
            self._finish(GoalResult(Code.SUCCESSFUL, "cancelled"))
            return
        progress = self._goal.progress(x, stamp)
        self._handle.publish_feedback(self._feedback(self._goal, progress, stamp))
        if progress.outcome:
            self._finish(progress.outcome)

    def abort(self, reason: str) -> None:
        """End any goal, and come to rest."""
        if self._goal is not None:
            self._goal.cancel()
            self._finish(GoalResult(Code.INVALID_GOAL, reason))

    def destroy(self) -> None:
        self._server.destroy()

    def _on_request(self, request: Any) -> GoalResponse:
        try:
            goal = self._start(request)
        except RefusalError as refusal:
            self._node.get_logger().warning(f"rejected a goal: {refusal}")
            return GoalResponse.REJECT
        self._finish(GoalResult(Code.INVALID_GOAL, "pre-empted by a new goal"))
        self._goal = goal
        return GoalResponse.ACCEPT

    def _on_accepted(self, handle: Any) -> None:
        self._handle, self._outcomes[bytes(handle.goal_id.uuid)] = handle, Future()
        handle.execute()

    def _on_cancel(self, handle: Any) -> CancelResponse:
        if self._goal is not None and self._handle is handle:
            self._goal.cancel()
        return CancelResponse.ACCEPT

    def _finish(self, outcome: GoalResult) -> None:
        handle, self._handle, self._goal = self._handle, None, None
        if handle is not None:
            self._outcomes[bytes(handle.goal_id.uuid)].set_result(outcome)

    async def _result(self, handle: Any) -> Any:
        """The executor runs this beside the ticks, which go on while it waits."""
        key = bytes(handle.goal_id.uuid)
        outcome: GoalResult = await self._outcomes[key]
        del self._outcomes[key]
        if handle.is_cancel_requested:
            handle.canceled()
        elif outcome.code is Code.SUCCESSFUL:
            handle.succeed()
        else:
            self._node.get_logger().warning(f"aborted a goal: {outcome.text}")
            handle.abort()
        return self._type.Result(error_code=int(outcome.code), error_string=outcome.text)

    def _feedback(self, goal: ActionGoal, progress: Feedback, stamp: int) -> Any:
        feedback = self._type.Feedback(joint_names=goal.joints)
        feedback.header.stamp = to_stamp(stamp)
        for quantity, desired in progress.desired.items():
            actual, array = progress.actual[quantity], _ARRAYS[quantity]
            setattr(feedback.desired, array, desired)
            setattr(feedback.actual, array, actual)
            setattr(feedback.error, array, [a - b for a, b in zip(desired, actual)])
        for point in (feedback.desired, feedback.actual, feedback.error):
            point.time_from_start = Duration(nanoseconds=progress.elapsed).to_msg()
        return feedback
