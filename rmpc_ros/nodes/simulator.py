"""The `simulator` executable: the node `plant_simulator`, a problem's true plant in real time."""

from __future__ import annotations

import sys

import numpy as np
from rclpy.logging import get_logger
from rclpy.node import Node

from rmpc_ros.msg import Command, State
from rmpc_ros.nodes.parameters import Parameters, find_file
from rmpc_ros.nodes.runtime import Alarm, ros_process, spin
from rmpc_ros.nodes.schema import SIMULATOR
from rmpc_ros.nodes.topics import advertise, from_stamp, subscribe, to_stamp
from rmpc_ros.problem import load_problem
from rmpc_ros.simulation import Plant

_NAME = "plant_simulator"
_GRACE = 0.001  # seconds, in which a command that is already queued gets its turn
_MOST_LAG = 2  # periods; any further behind, the stamps skip ahead to the clock


class SimulatorNode(Node):
    """Publishes x_k, and one period later applies the command that answered it.

    The stamps keep to a grid. When the operating system delays a sample, the controller still
    gets a whole period for it, and the simulator catches up as the answers come.
    """

    def __init__(self) -> None:
        super().__init__(_NAME)
        values = Parameters(self, SIMULATOR).read()
        problem = load_problem(find_file("problem_file", values["problem_file"]))
        self._plant = Plant(
            problem,
            parameters=values["parameters"],
            variation=values["variation"],
            disturbance=values["disturbance"],
            seed=values["seed"],
            initial_state=values["initial_state"],
        )
        self._period = round(problem.sample_time * 1e9)
        self._waiting = values["wait_for_controller"]
        self._command = Command(u=[0.0] * len(problem.inputs))
        self._overdue = False
        subscribe(self, Command, "command", self._on_command, reliable=True)
        self._states = advertise(self, State, "state")
        self._applied = advertise(self, Command, "~/applied")
        self._alarm = Alarm(self, self._on_alarm, self.get_clock())
        self._publish(self._now())

    def _now(self) -> int:
        return int(self.get_clock().now().nanoseconds)

    def _answered(self) -> bool:
        return from_stamp(self._command.state_stamp) == self._stamp

    def _publish(self, stamp: int) -> None:
        self._stamp, self._published = stamp, self._now()
        message = State(x=self._plant.state.tolist())
        message.header.stamp = to_stamp(stamp)
        self._states.publish(message)
        self._overdue = False
        self._alarm.set((stamp + self._period - self._now()) / 1e9)

    def _on_command(self, command: Command) -> None:
        m = len(self._command.u)
        if len(command.u) != m or not np.isfinite(command.u).all():
            self.get_logger().warning(
                f"ignored the command {list(command.u)}: expected {m} finite numbers",
                throttle_duration_sec=5.0,
            )
            return
        self._command = command
        if self._answered():
            self._waiting = False
            if self._overdue:
                self._advance()

    def _on_alarm(self) -> None:
        if self._answered() or self._overdue:
            self._advance()
        else:
            self._overdue = True
            left = min(self._published + self._period - self._now(), self._period)
            self._alarm.set(max(left / 1e9, _GRACE))

    def _advance(self) -> None:
        stamp, now = self._stamp + self._period, self._now()
        if not self._answered() or abs(now - stamp) > _MOST_LAG * self._period:
            stamp = now
        if not self._waiting:
            self._plant.step(np.array(self._command.u))
            self._command.header.stamp = to_stamp(self._stamp)
            self._applied.publish(self._command)
        self._publish(stamp)


def main() -> int:
    with ros_process() as stopping:
        try:
            node = SimulatorNode()
        except (ValueError, OSError) as error:
            get_logger(_NAME).fatal(str(error))
            return 1
        try:
            spin(node, stopping)
        finally:
            node.destroy_node()
    return 0


if __name__ == "__main__":
    sys.exit(main())
