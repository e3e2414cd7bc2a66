"""Names for the numbers in standard messages. Works on any object of the right shape."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

PACKAGES = {
    "State": "rmpc_ros",
    "Command": "rmpc_ros",
    "Float64": "std_msgs",
    "Float64MultiArray": "std_msgs",
    "Imu": "sensor_msgs",
    "JointState": "sensor_msgs",
    "JointTrajectory": "trajectory_msgs",
    "Odometry": "nav_msgs",
    "PoseStamped": "geometry_msgs",
    "Twist": "geometry_msgs",
    "TwistStamped": "geometry_msgs",
    "WrenchStamped": "geometry_msgs",
}
JOINT_QUANTITIES = ("position", "velocity", "effort")


def axes(*vectors: str) -> tuple[str, ...]:
    return tuple(f"{vector}.{axis}" for vector in vectors for axis in "xyz")


ANGLES = ("roll", "pitch", "yaw")
POSE_FIELDS = (*axes("position"), *ANGLES)
_TWIST_FIELDS = axes("linear", "angular")
ODOMETRY_FIELDS = (*POSE_FIELDS, *_TWIST_FIELDS)

# For each type with fixed fields: the path within the message that leads to each field's name.
FIELD_PATHS = {
    "Odometry": dict.fromkeys(POSE_FIELDS, "pose.pose.")
    | dict.fromkeys(_TWIST_FIELDS, "twist.twist."),
    "PoseStamped": dict.fromkeys(POSE_FIELDS, "pose."),
    "TwistStamped": dict.fromkeys(_TWIST_FIELDS, "twist."),
    "Imu": dict.fromkeys((*ANGLES, *axes("angular_velocity", "linear_acceleration")), ""),
}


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
    return number_in("Odometry", message, field)


def number_in(type_name: str, message: Any, field: str) -> float:
    """Return one field of a message whose type is in `FIELD_PATHS`. Raises ValueError."""
    path = FIELD_PATHS[type_name][field]
    if type_name == "Imu":  # which marks a part that it does not measure
        part = "orientation" if field in ANGLES else field.partition(".")[0]
        if getattr(message, f"{part}_covariance")[0] == -1:
            raise ValueError(f"its {part} is marked as not measured")
    if field not in ANGLES:
        return float(attrgetter(path + field)(message))
    w, x, y, z = attrgetter(*"wxyz")(attrgetter(f"{path}orientation")(message))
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
