"""The `simulator` executable: the node `plant_simulator`, which runs a problem's true plant."""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import Any

import numpy as np
from rclpy.logging import get_logger
from rclpy.node import Node
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64, Float64MultiArray, Header
from visualization_msgs.msg import MarkerArray

from rmpc_ros.arrays import Array
from rmpc_ros.msg import Command, State
from rmpc_ros.nodes.endpoints import advertise, message_class, subscribe, to_stamp
from rmpc_ros.nodes.markers import gauges
from rmpc_ros.nodes.pace import ClockPace, FreeClockPace, FreePace, Pace
from rmpc_ros.nodes.parameters import Parameters, find_file
from rmpc_ros.nodes.runtime import ros_process, spin
from rmpc_ros.nodes.transport import without_shared_memory
from rmpc_ros.problem import load_problem
from rmpc_ros.problem.features import adaptation_of, features_of, resting_input
from rmpc_ros.signals.fields import from_stamp, joint_field, require_one_each
from rmpc_ros.signals.schema import SIMULATOR, ParameterError
from rmpc_ros.signals.settings import vector_of
from rmpc_ros.signals.wiring import blaming, command_of, default_measured_source
from rmpc_ros.simulation import Plant
from rmpc_ros.simulation.free_running import FreeRunning

_NAME = "plant_simulator"


class SimulatorNode(Node):
    """Applies each command when it arrives, or else to the whole sample that it answers."""

    def __init__(self) -> None:
        with without_shared_memory():
            super().__init__(_NAME)
        values = Parameters(self, SIMULATOR).read()
        problem = load_problem(find_file("problem_file", values["problem_file"]))
        self._plant = Plant(
            problem,
            parameters=values["parameters"],
            variation=values["variation"],
            disturbance=values["disturbance"],
            seed=values["seed"],
            initial_state=vector_of("initial_state", values["initial_state"], problem.states),
        )
        self._format = command_of(problem, values)
        self._joint_fields = {}
        with blaming("joint_fields", values) as names:
            if names:
                require_one_each(names, problem.states)
                self._joint_fields = {joint_field(n): i for i, n in enumerate(names) if n != "-"}
        self._frame, self._waiting = values["marker_frame"], values["wait_for_controller"]
        self._command = Command(u=resting_input(problem).tolist())
        self._stamp: int | None = None

        command_type = message_class(self._format.type)
        subscribe(self, command_type, self._format.topic, self._on_command, reliable=True)
        self._states = advertise(self, State, "state")
        self._true_states = advertise(self, State, "~/true_state")
        self._applied = advertise(self, Command, "~/applied")
        self._markers = advertise(self, MarkerArray, "~/markers")
        if self._joint_fields:
            self._joints = advertise(self, JointState, "joint_states")
        self._measurements = self._advertise_measurements()
        self._free = _free_running(self._plant, values)
        self._pace = self._free_pace(values) if self._free else self._stepping_pace(values)
        self._pace.start()

    def _advertise_measurements(self) -> dict[str, Any]:
        """Return a publisher for each name under `model.measured`."""
        problem, publishers = self._plant.problem, {}
        for name in adaptation_of(problem).measured:
            try:
                source = default_measured_source(problem, name)
            except ValueError as error:
                self.get_logger().warning(f"model.measured: {name} is not published: {error}")
                continue
            publishers[name] = advertise(self, message_class(source.type), source.topic)
        return publishers

    def _stepping_pace(self, values: dict[str, Any]) -> Pace:
        period = round(self._plant.problem.sample_time * 1e9)
        if values["publish_clock"]:
            return ClockPace(self, period, self._advance, values["real_time_factor"])
        return Pace(self, period, self._advance)

    def _free_pace(self, values: dict[str, Any]) -> FreePace:
        rate, jitter, speed = (
            values["state_rate"],
            values["state_jitter"],
            values["real_time_factor"],
        )
        interval = 1 / rate if rate else self._plant.problem.sample_time
        if not values["publish_clock"]:
            return FreePace(self, interval, jitter, values["seed"], self._measure)
        if not speed:
            raise ParameterError("real_time_factor", speed, "must be above 0 under on_arrival")
        return FreeClockPace(self, interval, jitter, values["seed"], self._measure, speed)

    def _on_command(self, message: Any) -> None:
        u, m = self._format.read(message), len(self._command.u)
        if len(u) != m or not np.isfinite(u).all():
            self.get_logger().warning(
                f"ignored the command {u.tolist()}: expected {m} finite numbers",
                throttle_duration_sec=5.0,
            )
            return
        if isinstance(self._pace, FreePace):
            assert self._free is not None
            if self._waiting and self._measurements:  # so that they change just before a sample
                self._free.advance(min(self._pace.last_beat, self._pace.now()))
            self._free.send(u, self._pace.now())
            self._waiting = False
            return
        # A standard message does not say which sample it answers.
        answers = getattr(message, "state_stamp", to_stamp(self._pace.stamp))
        self._command = Command(state_stamp=answers, u=u.tolist())
        if from_stamp(answers) == self._pace.stamp:
            self._waiting = False
            self._pace.on_answer()

    def _advance(self, stamp: int) -> None:
        u = np.array(self._command.u)
        if self._stamp is not None and not self._waiting:
            timed = features_of(self._plant.problem).between_ticks  # it is measured at the stamp
            self._plant.step(u, replace(self._plant.draw(u), ages=(0.0,)) if timed else None)
            self._command.header.stamp = to_stamp(self._stamp)
            self._applied.publish(self._command)
        self._stamp = stamp
        self._publish(stamp, u)

    def _measure(self, stamp: int) -> None:
        """Publish the state of a plant that takes its commands on arrival."""
        assert self._free is not None
        if not self._waiting:
            self._free.advance(stamp)
            applied = Command(state_stamp=to_stamp(stamp), u=self._free.acting.tolist())
            applied.header.stamp = applied.state_stamp
            self._applied.publish(applied)
        self._publish(stamp, self._free.acting)

    def _publish(self, stamp: int, u: Array) -> None:
        x = self._plant.state
        header = Header(stamp=to_stamp(stamp), frame_id=self._frame)
        self._publish_measurements()  # first, since the state starts a tick
        self._states.publish(State(header=header, x=x.tolist()))
        self._true_states.publish(State(header=header, x=self._plant.true_state.tolist()))
        if self._joint_fields:
            self._joints.publish(self._joint_state(header, x))
        if self._markers.get_subscription_count():
            self._markers.publish(gauges(self._plant.problem, self._plant.true_state, u, header))

    def _publish_measurements(self) -> None:
        measured = self._plant.measured if self._measurements else {}
        for name, publisher in self._measurements.items():
            values = np.ravel(measured[name]).astype(float).tolist()
            is_number = publisher.msg_type is Float64
            publisher.publish(
                Float64(data=values[0]) if is_number else Float64MultiArray(data=values)
            )

    def _joint_state(self, header: Header, x: Array) -> JointState:
        """A quantity that only some joints have is NaN for the others."""
        fields = self._joint_fields
        message = JointState(header=header, name=list(dict.fromkeys(joint for joint, _ in fields)))
        for quantity in {quantity for _, quantity in fields}:
            places = (fields.get((joint, quantity)) for joint in message.name)
            setattr(message, quantity, [np.nan if i is None else float(x[i]) for i in places])
        return message


def _free_running(plant: Plant, values: dict[str, Any]) -> FreeRunning | None:
    """Return the plant as it takes commands on arrival, if that is asked for."""
    problem, mode = plant.problem, values["commands_act"]
    features = features_of(problem)
    given = [name for name in ("command_delay", "state_rate") if values[name] is not None]
    given += ["state_jitter"] * bool(values["state_jitter"])
    if mode == "per_sample" and given:
        raise ParameterError(given[0], values[given[0]], "needs commands_act: on_arrival")
    # A clock that waits for the answer shows any latency, unless the controller holds its commands.
    timing = features.between_ticks
    needed = timing is not None and (timing.low > 0 or not values["publish_clock"])
    if mode == "per_sample" or not (mode or given or needed):
        return None
    delay = values["command_delay"]
    if delay is None:
        delay = 0.0 if timing else features.delay * problem.sample_time
    try:
        return FreeRunning(plant, delay)
    except ValueError as error:
        raise ParameterError("commands_act", "on_arrival", error) from None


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
