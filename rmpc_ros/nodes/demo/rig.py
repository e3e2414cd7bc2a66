"""Runs the installed nodes as child processes, drives them and records them, without `launch`.

The demo, the benchmark and the tests share it.
"""

from __future__ import annotations

import re
import subprocess
import tempfile
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import rclpy
import yaml
from ament_index_python.packages import get_package_prefix
from lifecycle_msgs.srv import ChangeState
from rclpy.executors import SingleThreadedExecutor

from rmpc_ros.msg import Command, Ranges, Reference, State, Status
from rmpc_ros.nodes.transport import without_shared_memory


class RigError(RuntimeError):
    """A node did not do what was asked. The message ends with the nodes' output."""


class Rig:
    """A context manager. Everything is in a namespace of its own, and `wait` does the recording."""

    def __init__(self, stopping: Callable[[], bool] = lambda: False) -> None:
        self.namespace = f"/rig_{uuid.uuid4().hex[:8]}"
        with without_shared_memory():
            self.node = rclpy.create_node(
                "rig", namespace=self.namespace, start_parameter_services=False
            )
        self.processes: list[subprocess.Popen[bytes]] = []
        self._stopping = stopping
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._temporary = tempfile.TemporaryDirectory(prefix="rmpc_rig_")
        self.folder = Path(self._temporary.name)
        self.log_file = self.folder / "output.log"
        self.log_file.touch()
        self._clients: dict[str, Any] = {}
        self._reference = self.node.create_publisher(Reference, "reference", 1)
        self.states = self.record(State, "state")
        self.true_states = self.record(State, "plant_simulator/true_state")
        self.statuses = self.record(Status, "rmpc_controller/status")
        self.ranges = self.record(Ranges, "rmpc_controller/ranges")
        self.applied = self.record(Command, "plant_simulator/applied")

    def __enter__(self) -> Rig:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.terminate()
        for process in self.processes:
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
        self._executor.shutdown()
        self.node.destroy_node()
        self._temporary.cleanup()

    @property
    def output(self) -> str:
        return self.log_file.read_text(errors="replace")

    def record(self, message_type: type, topic: str) -> list[Any]:
        """A list that grows by each message on the topic."""
        messages: list[Any] = []
        self.node.create_subscription(
            message_type, topic, lambda message: messages.append(message), 1000
        )
        return messages

    def retimed(self, problem_file: Path, sample_time: float) -> Path:
        """A copy of a problem with another sample time. A discrete plant only runs faster."""
        line = f"sample_time: {sample_time!r}"
        copy = self.folder / problem_file.name
        text = re.sub(r"(?m)^sample_time:.*$", line, problem_file.read_text(encoding="utf-8"))
        copy.write_text(text, encoding="utf-8")
        return copy

    def start(
        self,
        executable: str,
        /,
        *params_files: Path,
        remap: Sequence[str] = (),
        **parameters: object,
    ) -> subprocess.Popen[bytes]:
        """Start a node as `ros2 run` would. A parameter that is None keeps its default."""
        program = Path(get_package_prefix("rmpc_ros"), "lib", "rmpc_ros", executable)
        command = [str(program), *self.ros_arguments(*remap)]
        values = {
            name: str(value) if isinstance(value, Path) else value
            for name, value in parameters.items()
            if value is not None
        }
        if values:
            params_file = self.folder / f"{len(self.processes)}.params.yaml"
            params_file.write_text(yaml.safe_dump({"/**": {"ros__parameters": values}}))
            params_files += (params_file,)
        for params_file in params_files:
            command += ["--params-file", str(params_file)]
        return self.spawn(command)

    def ros_arguments(self, *remap: str) -> list[str]:
        """Put a node into the rig's namespace, with a /clock of the rig's own."""
        rules = (*remap, f"__ns:={self.namespace}", f"/clock:={self.namespace}/clock")
        return ["--ros-args", *(word for rule in rules for word in ("-r", rule))]

    def spawn(self, command: Sequence[str]) -> subprocess.Popen[bytes]:
        """Start a process that logs to `output` and ends with the rig."""
        with self.log_file.open("ab") as log:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        self.processes.append(process)
        return process

    def start_loop(
        self, problem_file: Path, controller: dict[str, Any], simulator: dict[str, Any]
    ) -> subprocess.Popen[bytes]:
        """Start both nodes, and wait for the first tick. Returns the controller's process."""
        process = self.start("controller", problem_file=problem_file, **controller)
        plant = self.start("simulator", problem_file=problem_file, **simulator)
        self.wait(lambda: self.states or plant.poll() is not None, "the simulator")
        if not self.states:
            raise RigError(f"the simulator did not start\n{self.output}")
        self.bring_up()
        self.wait(lambda: self.statuses, "the first tick")
        return process

    def bring_up(self, node: str = "rmpc_controller") -> None:
        for label in ("configure", "activate"):
            if not self.transition(label, node):
                raise RigError(f"the controller failed to {label}\n{self.output}")

    def transition(self, label: str, node: str = "rmpc_controller") -> bool:
        request = ChangeState.Request()
        request.transition.label = label
        return bool(self.call(ChangeState, f"{node}/change_state", request, 150).success)

    def call(self, service_type: type, name: str, request: Any, timeout: float = 30) -> Any:
        if name not in self._clients:
            self._clients[name] = self.node.create_client(service_type, name)
        self.wait(self._clients[name].service_is_ready, f"the service {name}")
        future = self._clients[name].call_async(request)
        self.wait(future.done, f"a reply from {name}", timeout)
        return future.result()

    def send_reference(self, x: list[float]) -> None:
        self.wait(self._reference.get_subscription_count, "a subscriber to the reference")
        self._reference.publish(Reference(x=[float(value) for value in x]))

    def wait(self, condition: Callable[[], object], what: str, timeout: float = 60) -> None:
        """Record until `condition()` is true. Raises RigError if it does not come true."""
        end = time.monotonic() + timeout
        while not condition():
            if self._stopping():
                raise RigError(f"interrupted while waiting for {what}")
            if time.monotonic() > end:
                raise RigError(f"waited {timeout:g} s for {what}\n{self.output}")
            self._executor.spin_once(timeout_sec=0.02)

    def run(self, seconds: float) -> None:
        """Record for a time, or until asked to stop. Raises RigError if a node ends meanwhile."""
        end = time.monotonic() + seconds
        running = [process for process in self.processes if process.poll() is None]
        while time.monotonic() < end and not self._stopping():
            self._executor.spin_once(timeout_sec=0.02)
            if any(process.poll() is not None for process in running):
                raise RigError(f"a node ended unasked\n{self.output}")
