"""A JointTrajectory as a reference that is previewed over the horizon."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import LARGEST
from rmpc_ros.signals.fields import from_stamp

JointField = tuple[str, str]  # the joint, and `position` or `velocity`


class Trajectory:
    """Cubic between points that have velocities, and otherwise linear. At rest outside them.

    `standing` is where the motion is now. It gives the start of a trajectory whose first point is
    in the future, and every state that the message does not name. Raises ValueError.
    """

    def __init__(
        self, message: Any, fields: Sequence[JointField | None], standing: Array, now: int
    ) -> None:
        names, points = list(message.joint_names), message.points
        self.start = from_stamp(message.header.stamp) or now
        self._standing = at_rest(standing, fields)
        self._driven = [
            (i, names.index(field[0]), field[1])
            for i, field in enumerate(fields)
            if field and field[0] in names
        ]
        if not self._driven:
            known = ", ".join(dict.fromkeys(field[0] for field in fields if field))
            raise ValueError(f"the trajectory names none of the joints {known}")
        if any(len(point.positions) != len(names) for point in points):
            raise ValueError(f"each point needs {len(names)} positions, one for each joint")
        counts = {len(point.velocities) for point in points}
        if counts not in ({0}, {len(names)}):
            raise ValueError(f"either each point has {len(names)} velocities, or none has any")
        self._cubic = counts != {0}
        times = np.array([from_stamp(point.time_from_start) / 1e9 for point in points])
        if times[0] < 0 or (np.diff(times) <= 0).any():
            raise ValueError("time_from_start must increase from point to point, from 0 or later")
        p = np.array([point.positions for point in points], dtype=float)
        v = np.array([point.velocities for point in points]) if self._cubic else np.zeros(p.shape)
        if not (np.abs([p, v]) < LARGEST).all():
            raise ValueError("the positions and velocities must be finite")
        self._points = (names, times.tolist(), p.tolist(), v.tolist(), self._cubic)
        self.end = self.start + from_stamp(points[-1].time_from_start)
        if times[0] > 0:
            first = {"position": p[0].copy(), "velocity": np.zeros(len(names))}
            for i, joint, quantity in self._driven:
                first[quantity][joint] = standing[i]
            times = np.r_[0.0, times]
            p, v = np.vstack((first["position"], p)), np.vstack((first["velocity"], v))
        self._times, self._p, self._v = times, p, v

    def has_points_of(self, other: Trajectory) -> bool:
        return self._points == other._points

    def preview(self, stamp: int, offsets: Array) -> Array:
        """The reference at each of `offsets`, in seconds after `stamp`."""
        motion = dict(zip(("position", "velocity"), self._at((stamp - self.start) / 1e9 + offsets)))
        reference = np.tile(self._standing, (len(offsets), 1))
        for i, joint, quantity in self._driven:
            reference[:, i] = motion[quantity][:, joint]
        return reference

    def _at(self, t: Array) -> tuple[Array, Array]:
        times, p, v = self._times, self._p, self._v
        if len(times) == 1:
            return np.tile(p, (len(t), 1)), np.zeros((len(t), p.shape[1]))
        k = np.clip(np.searchsorted(times, t, side="right") - 1, 0, len(times) - 2)
        h = (times[k + 1] - times[k])[:, None]
        s = np.clip((t - times[k])[:, None] / h, 0, 1)
        slope = (p[k + 1] - p[k]) / h
        a, b = (v[k], v[k + 1]) if self._cubic else (slope, slope)
        # p(s) = p₀ + h (a s + c₂ s² + c₃ s³), with the slope a at s = 0 and b at s = 1
        c2, c3 = 3 * slope - 2 * a - b, a + b - 2 * slope
        moving = ((t >= times[0]) & (t < times[-1]))[:, None]
        return p[k] + h * s * (a + s * (c2 + s * c3)), moving * (a + s * (2 * c2 + 3 * s * c3))


def at_rest(reference: Array, fields: Sequence[JointField | None]) -> Array:
    """The same reference with the velocities of the joints at zero."""
    return np.where([bool(field and field[1] == "velocity") for field in fields], 0.0, reference)
