"""The controller's topics: their names, their quality of service and their messages."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import QoSPolicyKind, QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions
from rclpy.time import Time

from rmpc_ros.arrays import Array
from rmpc_ros.control.step import Step
from rmpc_ros.msg import Command, Prediction, Reference, State, Status
from rmpc_ros.problem import Problem

_OVERRIDABLE = QoSOverridingOptions(
    policy_kinds=(
        QoSPolicyKind.DEPTH,
        QoSPolicyKind.DURABILITY,
        QoSPolicyKind.HISTORY,
        QoSPolicyKind.RELIABILITY,
    )
)


def advertise(node: Node, message_type: type, topic: str) -> Any:
    """A reliable publisher, which matches every kind of subscriber."""
    return node.create_publisher(message_type, topic, 10, qos_overriding_options=_OVERRIDABLE)


def subscribe(
    node: Node, message_type: type, topic: str, callback: Callable, *, reliable: bool
) -> None:
    """Subscribe to the newest message only. Best effort matches every kind of publisher."""
    reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
    qos = QoSProfile(depth=1, reliability=reliability)
    node.create_subscription(
        message_type, topic, callback, qos, qos_overriding_options=_OVERRIDABLE
    )


def to_stamp(nanoseconds: int) -> Any:
    return Time(nanoseconds=nanoseconds).to_msg()


def from_stamp(stamp: Any) -> int:
    return int(stamp.sec * 10**9 + stamp.nanosec)


@dataclass(frozen=True, eq=False)
class Tick:
    """A sample that is being answered."""

    stamp: int  # nanoseconds on the node's clock
    x: Array
    reference: Array  # (n,), at step 0
    gap: bool
    started: float  # time.monotonic()


class Topics:
    """Hands states and references on as arrays, and turns steps into messages.

    The topics last as long as the node, so that they are matched before the first command and
    still there for the last.
    """

    def __init__(
        self,
        node: Node,
        on_state: Callable[[Array, int], None],
        on_reference: Callable[[Array], None],
    ) -> None:
        self._clock = node.get_clock()
        self._command = advertise(node, Command, "command")
        self._status = advertise(node, Status, "~/status")
        self._prediction = advertise(node, Prediction, "~/prediction")

        def state(message: State) -> None:
            stamp = from_stamp(message.header.stamp) or self._clock.now().nanoseconds
            on_state(np.array(message.x), stamp)

        def reference(message: Reference) -> None:
            on_reference(np.array(message.x))

        subscribe(node, State, "state", state, reliable=False)
        subscribe(node, Reference, "reference", reference, reliable=True)

    def send_command(self, u: Array, state_stamp: int = 0) -> Command:
        command = Command(state_stamp=to_stamp(state_stamp), u=u.tolist())
        command.header.stamp = self._clock.now().to_msg()
        self._command.publish(command)
        return command

    def send_step(self, problem: Problem, tick: Tick, step: Step, missed: bool) -> Status:
        """Publish the command, and then what explains it."""
        status = _status(self.send_command(step.u, tick.stamp), tick, step, missed)
        self._status.publish(status)
        self._prediction.publish(_prediction(problem, tick, step))
        return status

    def flush(self) -> None:
        """Give the last command a moment to arrive before the process ends."""
        self._command.wait_for_all_acked(Duration(seconds=0.5))


def _status(command: Command, tick: Tick, step: Step, missed: bool) -> Status:
    tightest = step.tightest
    return Status(
        header=command.header,
        state_stamp=command.state_stamp,
        x=tick.x.tolist(),
        reference=tick.reference.tolist(),
        u=command.u,
        source=str(step.source),
        certified=bool(step.certified),
        cost_bound=math.nan if step.cost_bound is None else float(step.cost_bound),
        solve_time=step.solve_time,
        latency=(from_stamp(command.header.stamp) - tick.stamp) / 1e9,
        deadline_missed=missed,
        gap=tick.gap,
        tightest_limit=tightest.limit if tightest else "",
        tightest_step=int(tightest.step) if tightest else 0,
        tightest_margin=float(tightest.margin) if tightest else math.nan,
        infeasible=bool(step.infeasible),
        model_violation=bool(step.model_violation),
        equilibrium=[] if step.equilibrium is None else step.equilibrium.tolist(),
        reference_admissible=bool(step.reference_admissible),
        detail=step.detail,
    )


def _prediction(problem: Problem, tick: Tick, step: Step) -> Prediction:
    message = Prediction(
        sample_time=float(problem.sample_time),
        state_names=list(problem.states),
        input_names=list(problem.inputs),
    )
    message.header.stamp = to_stamp(tick.stamp)
    if step.prediction is not None:
        for field in ("states", "inputs", "lower", "upper"):
            setattr(message, field, getattr(step.prediction, field).ravel().tolist())
    return message
