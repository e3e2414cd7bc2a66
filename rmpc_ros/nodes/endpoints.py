"""Publishers and subscriptions with this package's quality of service, and their messages."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSPolicyKind, QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions
from rclpy.time import Time

from rmpc_ros.signals.fields import PACKAGES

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
    node: Node,
    message_type: type,
    topic: str,
    callback: Callable,
    *,
    reliable: bool,
    depth: int = 1,
) -> Any:
    """Subscribe to the newest messages only. Best effort matches every kind of publisher."""
    reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
    qos = QoSProfile(depth=depth, reliability=reliability)
    return node.create_subscription(
        message_type, topic, callback, qos, qos_overriding_options=_OVERRIDABLE
    )


def waiting_messages(subscription: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Take what is in a subscription's queue ahead of the executor, each with rclpy's info.

    rclpy has no public way to do so. Its executor takes them like this, and allows for a queue
    that it then finds empty.
    """
    for _ in range(max(subscription.qos_profile.depth, 1)):  # a flood must not hold the caller
        with subscription.handle:
            taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
        if taken is None:
            return
        yield taken


def to_stamp(nanoseconds: int) -> Any:
    return Time(nanoseconds=nanoseconds).to_msg()


def message_class(name: str) -> Any:
    """Imported on demand, since each package of messages costs memory."""
    return getattr(import_module(f"{PACKAGES[name]}.msg"), name)
