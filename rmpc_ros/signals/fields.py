"""Names for the numbers in standard messages. Works on any object of the right shape."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

PACKAGES = {
    "State": "rmpc_ros",
    "Command": "rmpc_ros",
    "Float64MultiArray": "std_msgs",
    "JointState": "sensor_msgs",
    "JointTrajectory": "trajectory_msgs",
    "Odometry": "nav_msgs",
    "Twist": "geometry_msgs",
    "TwistStamped": "geometry_msgs",
    "WrenchStamped": "geometry_msgs",
}
JOINT_QUANTITIES = ("position", "velocity", "effort")


def axes(*vectors: str) -> tuple[str, ...]:
    return tuple(f"{vector}.{axis}" for vector in vectors for axis in "xyz")


ANGLES = ("roll", "pitch", "yaw")
ODOMETRY_FIELDS = (*axes("position"), *ANGLES, *axes("linear", "angular"))


def from_stamp(stamp: Any) -> int:
    """A time or a duration in nanoseconds."""
    return int(stamp.sec) * 10**9 + int(stamp.nanosec)


def joint_field(text: str, quantities: Sequence[str] = JOINT_QUANTITIES) -> tuple[str, str]:
    """Split JOINT.QUANTITY, where the joint's name may itself have dots."""
    joint, _, quantity = text.rpartition(".")
    if not joint or quantity not in quantities:
        expected = " or ".join(f"JOINT.{quantity}" for quantity in quantities)
        raise ValueError(f"expected {expected}, found {text!r}")
    return joint, quantity


def joint_value(message: Any, field: str) -> float | None:
    """None if this JointState is about other joints or quantities."""
    joint, quantity = joint_field(field)
    names, values = list(message.name), getattr(message, quantity)
    if joint not in names or not len(values):
        return None
    if len(values) != len(names):
        raise ValueError(f"it has {len(names)} names but {len(values)} values of {quantity}")
    return float(values[names.index(joint)])


def odometry_value(message: Any, field: str) -> float:
    if field not in ANGLES:
        part = message.pose.pose if field.startswith("position") else message.twist.twist
        return float(attrgetter(field)(part))
    w, x, y, z = attrgetter(*"wxyz")(message.pose.pose.orientation)
    norm = w * w + x * x + y * y + z * z
    if not 0.5 < norm < 2:
        raise ValueError("its orientation is not a unit quaternion")
    if field == "roll":
        return math.atan2(2 * (w * x + y * z), w * w - x * x - y * y + z * z)
    if field == "pitch":
        return math.asin(max(-1.0, min(1.0, 2 * (w * y - z * x) / norm)))
    return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def require_one_each(entries: Sequence[object], names: Sequence[str]) -> None:
    if len(entries) != len(names):
        raise ValueError(f"needs one entry for each of {', '.join(names)}, but has {len(entries)}")
