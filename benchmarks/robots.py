"""The joint and the base of the integrations, with physics that owes nothing to rmpc_ros.

A command acts when it arrives, or a fixed time later. Times are in nanoseconds.
"""

from __future__ import annotations

import math
from bisect import bisect
from collections import deque
from typing import Any

import numpy as np
from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, Header

_SUBSTEP = 500_000


class Body:
    """Integrates `rates` by the midpoint rule, and keeps the whole motion."""

    def __init__(self, x: list[float], rest: tuple[float, ...], delay: float) -> None:
        self.x, self.u, self._delay = np.array(x, dtype=float), rest, round(delay * 1e9)
        self._coming: deque[tuple[int, tuple[float, ...]]] = deque()
        self.times: list[int] = []
        self.path: list[np.ndarray] = []

    def rates(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def command(self, u: tuple[float, ...], now: int) -> None:
        self._coming.append((now + self._delay, u))

    def advance(self, now: int) -> None:
        if not self.times:
            self.times, self.path = [now], [self.x]
        while (time := self.times[-1]) < now:
            while self._coming and self._coming[0][0] <= time:
                self.u = self._coming.popleft()[1]
            until = min(now, time + _SUBSTEP, self._coming[0][0] if self._coming else now)
            dt = (until - time) / 1e9
            self.x = self.x + dt * self.rates(self.x + dt / 2 * self.rates(self.x))
            self.times.append(until)
            self.path.append(self.x)

    def at(self, stamps: list[int]) -> np.ndarray:
        """Return the true state at each of these times."""
        times, wanted = (np.subtract(each, self.times[0]) for each in (self.times, stamps))
        return np.column_stack([np.interp(wanted, times, row) for row in np.array(self.path).T])


class Joint(Body):
    period, limits = 50_000_000, np.array([[-1.2, -1.0], [1.2, 1.0]])
    state_type, state_topic = JointState, "joint_states"
    command_type, command_topic = Float64MultiArray, "effort_controller/commands"

    def __init__(self, angle: float = 0.0, inertia: float = 0.41, delay: float = 0.0) -> None:
        super().__init__([angle, 0.0], (0.0,), delay)
        self._inertia = inertia

    def rates(self, x: np.ndarray) -> np.ndarray:
        friction = 0.3 * x[1] + 0.05 * math.tanh(x[1] / 0.1)
        return np.array([x[1], (self.u[0] - friction) / self._inertia])

    def take(self, message: Any, now: int) -> None:
        self.command(tuple(message.data), now)

    def message(self, header: Header) -> JointState:
        motion = {"position": [9.0, self.x[0]], "velocity": [9.0, self.x[1]]}
        return JointState(header=header, name=["elbow", "shoulder"], **motion)


class Base(Body):
    """Its twist is a mean over `window` updates of 10 ms, as diff_drive_controller has it."""

    period, limits = 100_000_000, np.array([[-1, -0.5, -0.3, -1], [2.1, 0.5, 0.3, 1]])
    state_type, state_topic = Odometry, "odom"
    command_type, command_topic = TwistStamped, "cmd_vel"

    def __init__(self, x: float = 0.0, window: int = 1, delay: float = 0.0) -> None:
        super().__init__([x, 0.0, 0.25, 0.0], (0.0, 0.0), delay)
        self._window = window * 10_000_000

    def rates(self, x: np.ndarray) -> np.ndarray:
        speed, turn = (np.array(self.u) - x[[1, 3]]) / 0.21
        return np.array([x[1] * math.cos(x[2]), speed, x[3], turn])

    def take(self, message: Any, now: int) -> None:
        self.command((message.twist.linear.x, message.twist.angular.z), now)

    def message(self, header: Header) -> Odometry:
        odometry, (x, _, yaw, _) = Odometry(header=header), self.x
        odometry.header.frame_id = "odom"
        pose, twist = odometry.pose.pose, odometry.twist.twist
        pose.position.x = float(x)
        pose.orientation.z, pose.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
        recent = np.array(self.path[bisect(self.times, self.times[-1] - self._window) :])
        twist.linear.x, twist.angular.z = recent[:, [1, 3]].mean(axis=0).tolist()
        return odometry
