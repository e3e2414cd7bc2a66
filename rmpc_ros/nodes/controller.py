"""The `controller` executable: the lifecycle node `rmpc_controller`."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from lifecycle_msgs.srv import ChangeState
from rcl_interfaces.msg import SetParametersResult
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn

from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import as_trajectory
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.watchdog.supervisor import SolverError, Supervisor
from rmpc_ros.control.watchdog.worker import Setup
from rmpc_ros.nodes.controller_topics import Topics
from rmpc_ros.nodes.endpoints import advertise
from rmpc_ros.nodes.health import ERROR, OK, WARN, diagnostic
from rmpc_ros.nodes.loop import Configuration, Loop
from rmpc_ros.nodes.parameters import Parameters, find_file
from rmpc_ros.nodes.runtime import STEADY, ros_process, spin
from rmpc_ros.nodes.transport import without_shared_memory
from rmpc_ros.offline import load_table
from rmpc_ros.problem import load_problem
from rmpc_ros.signals.schema import CONTROLLER
from rmpc_ros.signals.settings import resolve
from rmpc_ros.signals.target import Target
from rmpc_ros.signals.wiring import wire

SUCCESS, FAILURE = TransitionCallbackReturn.SUCCESS, TransitionCallbackReturn.FAILURE


class ControllerNode(LifecycleNode):
    """Loads a problem on configure, and answers each state sample while active."""

    def __init__(self, stopping: Callable[[], bool] = lambda: False) -> None:
        with without_shared_memory():
            super().__init__("rmpc_controller")
        self._stopping = stopping
        self._configuration: Configuration | None = None
        self._loop: Loop | None = None
        self._lifecycle = (OK, "unconfigured")
        self._topics = Topics(self, self._on_state, self._on_reference, self._on_trajectory)
        self._diagnostics = advertise(self, DiagnosticArray, "/diagnostics")
        self._values = Parameters(self, CONTROLLER, self._on_parameters)
        self.add_on_set_parameters_callback(self._keep_clock)  # rclpy runs the newest first
        self._solver_news = self.create_guard_condition(self._on_solver_news)
        self.create_timer(1.0, self._report, clock=STEADY)
        self._refuse_invalid_transitions()

    def on_configure(self, state: LifecycleState) -> TransitionCallbackReturn:
        # rclpy would swallow an exception without a word.
        try:
            self._configuration = self._configure()
        except Exception as error:
            expected = isinstance(error, ValueError | OSError | SolverError)
            self._lifecycle = (ERROR, f"configure failed: {error}")
            self.get_logger().error(self._lifecycle[1] if expected else traceback.format_exc())
            return FAILURE
        self.get_logger().info(f"configured with {self._configuration.problem.source}")
        self._lifecycle = (OK, "inactive")
        return SUCCESS

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        assert self._configuration is not None
        self._configuration.supervisor.reset()
        self._loop = Loop(self, self._topics, self._configuration)
        self._lifecycle = (OK, "active")
        return SUCCESS

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._stop_loop()
        self._lifecycle = (OK, "inactive")
        return SUCCESS

    def on_cleanup(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._release()
        self._lifecycle = (OK, "unconfigured")
        return SUCCESS

    def on_shutdown(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._release()
        self._lifecycle = (OK, "finalized")
        return SUCCESS

    def on_error(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._release()
        self._lifecycle = (ERROR, f"unconfigured by an error in a transition from {state.label}")
        self.get_logger().error(self._lifecycle[1])
        return SUCCESS

    def on_fault(self, error: Exception) -> None:
        """Contain an error that escaped from a callback."""
        if self._loop:
            self._loop.on_fault(f"internal error: {error!r}")
        trace = "".join(traceback.format_exception(error))
        self.get_logger().error(trace, throttle_duration_sec=5.0)

    def destroy_node(self) -> None:
        self._release()
        self._topics.flush()
        super().destroy_node()

    def _configure(self) -> Configuration:
        values = self._values.read()
        problem = load_problem(find_file("problem_file", values["problem_file"]))
        table = None
        if values["table_file"]:
            table = load_table(find_file("table_file", values["table_file"]), problem)
        settings, wiring = resolve(problem, values), wire(problem, values)
        self._topics.connect(wiring)  # first, so that they match while the solver warms up
        supervisor = Supervisor(
            Setup(
                settings.problem,
                table,
                values["grouping"],
                values["solver"],
                method=settings.method,
            ),
            timeout=settings.solver_timeout,
            startup_timeout=values["startup_timeout"],
            notify=self._solver_news.trigger,
            warn=self.get_logger().warning,
        )
        try:
            supervisor.start(self._stopping)
            ladder = Ladder(settings.problem, table, supervisor.terminal, values["safe_input"])
        except BaseException:
            supervisor.close()
            raise
        self.get_logger().info(f"grouping {supervisor.choice}")
        target = Target(problem, wiring.trajectory_fields, settings.reference)
        return Configuration(problem, settings, wiring, target, ladder, supervisor)

    def _stop_loop(self) -> None:
        loop, self._loop = self._loop, None
        if loop:
            loop.close()

    def _release(self) -> None:
        self._stop_loop()
        configuration, self._configuration = self._configuration, None
        if configuration:
            configuration.supervisor.close()

    def _on_state(self, topic: str, message: Any) -> None:
        if self._loop:
            self._loop.on_state(topic, message)

    def _on_solver_news(self) -> None:
        if self._loop:
            self._loop.on_solver_news()
        elif self._configuration:
            self._configuration.supervisor.poll()

    def _on_reference(self, flat: Array) -> None:
        self._retarget(lambda now: now.target.hold(as_trajectory(now.problem, flat)))

    def _on_trajectory(self, message: Any) -> None:
        stamp = self.get_clock().now().nanoseconds
        if self._loop:
            self._retarget(lambda now: now.target.follow(message, stamp))
        else:  # it would be part-way through, or over, by the first tick
            self.get_logger().warning("ignored a trajectory: the controller is not active")

    def _retarget(self, change: Callable[[Configuration], None]) -> None:
        try:
            if self._configuration is None:
                raise ValueError("the controller is not configured")
            change(self._configuration)
        except ValueError as error:
            message = f"ignored a reference: {error}"
            self.get_logger().warning(message, throttle_duration_sec=5.0)
            if self._loop:
                self._loop.health.note("reference", WARN, message)

    def _on_parameters(self, changes: dict[str, Any]) -> None:
        configuration = self._configuration
        if configuration is None:
            return  # configure checks them against the problem
        for spec in CONTROLLER:
            if spec.name in changes and not spec.live:
                raise ValueError(f"parameter {spec.name}: read on configure, so clean up first")
        settings = resolve(configuration.problem, self._values.read() | changes)
        configuration.settings = settings
        configuration.supervisor.timeout = settings.solver_timeout
        if "reference" in changes:
            configuration.target.hold(settings.reference)
        if any(name.startswith("cost.") for name in changes):
            configuration.supervisor.set_cost(settings.problem.cost)
            configuration.ladder.set_cost(settings.problem.cost)

    def _keep_clock(self, parameters: list[Any]) -> SetParametersResult:
        """rclpy would switch the clock under the running ticks."""
        simulated = self.get_clock().ros_time_is_active
        if self._loop and any(
            p.name == "use_sim_time" and p.value != simulated for p in parameters
        ):
            reason = "parameter use_sim_time: deactivate first"
            return SetParametersResult(successful=False, reason=reason)
        return SetParametersResult(successful=True)

    def _report(self) -> None:
        self._on_solver_news()  # without ticks, nothing else would replace a lost solver
        report = DiagnosticArray(status=[diagnostic("lifecycle", *self._lifecycle)])
        if self._loop:
            report.status += self._loop.report()
        name = f"{self.get_namespace().rstrip('/')}/{self.get_name()}"
        for status in report.status:
            status.name, status.hardware_id = f"{name.lstrip('/')}: {status.name}", name
        report.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(report)

    def _refuse_invalid_transitions(self) -> None:
        """On Jazzy such a request raises out of the executor, and its sender gets no reply."""
        service = next(service for service in self.services if service.srv_type is ChangeState)
        change_state = service.callback

        def guarded(request: Any, response: Any) -> Any:
            try:
                return change_state(request, response)
            except RuntimeError:
                number = request.transition.id
                self.get_logger().warning(f"refused transition {number}: not valid in this state")
                response.success = False
                return response

        service.callback = guarded


def main() -> int:
    with ros_process() as stopping:
        node = ControllerNode(stopping)
        try:
            spin(node, stopping, node.on_fault)
        finally:
            node.destroy_node()
    return 0


if __name__ == "__main__":
    sys.exit(main())
