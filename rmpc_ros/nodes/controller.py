"""The `controller` executable: the lifecycle node `rmpc_controller`."""

from __future__ import annotations

import sys
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from lifecycle_msgs.srv import ChangeState
from rcl_interfaces.msg import SetParametersResult
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn

from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import as_trajectory
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.regime import Recipe
from rmpc_ros.control.watchdog.first_plan import first_with_a_plan
from rmpc_ros.control.watchdog.supervisor import SolverError, Supervisor
from rmpc_ros.control.watchdog.worker import Setup
from rmpc_ros.control.workshop import Workshop
from rmpc_ros.nodes.action import TrajectoryAction
from rmpc_ros.nodes.controller_topics import Topics
from rmpc_ros.nodes.endpoints import advertise
from rmpc_ros.nodes.health import ERROR, OK, WARN, diagnostic
from rmpc_ros.nodes.loop import Configuration, Loop
from rmpc_ros.nodes.parameters import Parameters, find_file
from rmpc_ros.nodes.runtime import STEADY, ros_process, spin
from rmpc_ros.nodes.services.announcement import ChangeAnnouncements
from rmpc_ros.nodes.transport import without_shared_memory
from rmpc_ros.offline import Table, load_table
from rmpc_ros.problem import Problem, load_problem
from rmpc_ros.problem.features import features_of
from rmpc_ros.problem.nonlinear.holding import safe_input_warning
from rmpc_ros.signals.goals import ActionGoal, Code, RefusalError
from rmpc_ros.signals.schema import CONTROLLER
from rmpc_ros.signals.settings import resolve, ticks_on_grid, vector_of, with_state_ages
from rmpc_ros.signals.target import Target, standstill
from rmpc_ros.signals.wiring import Wiring, wire

SUCCESS, FAILURE = TransitionCallbackReturn.SUCCESS, TransitionCallbackReturn.FAILURE
_TRIAL_SECONDS = 5.0


class ControllerNode(LifecycleNode):
    """Loads a problem on configure, and ticks while active."""

    def __init__(self, stopping: Callable[[], bool] = lambda: False) -> None:
        with without_shared_memory():
            super().__init__("rmpc_controller")
        self._stopping = stopping
        self._configuration: Configuration | None = None
        self._loop: Loop | None = None
        self._action: TrajectoryAction | None = None
        self._lifecycle = (OK, "unconfigured")
        self._topics = Topics(
            self,
            self._on_state,
            self._on_reference,
            self._on_trajectory,
            self._on_standard_reference,
            self._on_measurement,
        )
        self._announcements = ChangeAnnouncements(self, self._announce_change)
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
        if self._configuration.learns:  # the plant may have changed while nobody watched
            self._configuration.ladder.announce_change(0)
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

    def wind_up(self) -> bool:
        """Stop controlling, and return whether every caller has had a reply."""
        self._stop_loop()
        return not self._announcements.unanswered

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
        on_grid, wiring = ticks_on_grid(problem, values), wire(problem, values)
        resolve(problem, values)  # a bad parameter is refused before any solver starts
        self._topics.connect(wiring, on_grid)  # first, so that they match while the solver warms up
        self._serve_action(wiring.action_name)

        candidates = with_state_ages(problem) if on_grid else [problem]
        configuration = self._prepare_first_with_a_plan(candidates, table, values, wiring)
        if problem.adaptation:  # only now, so that no candidate prepares its bands in vain
            configuration = self._with_workshop(configuration, table, values)
        self.get_logger().info(f"grouping {configuration.supervisor.choice}")
        if len(candidates) > 1 and (timing := features_of(configuration.problem).timing):
            self.get_logger().info(f"the file states no state_age, so it is {timing.oldest:g} s")
        stated = vector_of("safe_input", values["safe_input"], problem.inputs)
        if warning := safe_input_warning(
            problem, None if stated is None else configuration.ladder.safe_input
        ):
            self.get_logger().warning(warning)
        return replace(
            configuration,
            on_grid=on_grid,
            action=self._action,
            safe_input_warning=warning,
            announcements=self._announcements,
        )

    def _prepare_first_with_a_plan(
        self, candidates: list[Problem], table: Table | None, values: dict[str, Any], wiring: Wiring
    ) -> Configuration:
        """Of the ages that a file leaves open, take the greatest under which there is a plan."""
        ready: list[Configuration] = []

        def has_plan(candidate: Problem) -> bool:
            trial = self._prepare(candidate, table, values, wiring)
            if _has_first_plan(trial, self._stopping):
                ready.append(trial)
            else:
                trial.supervisor.close()
            return bool(ready)

        chosen = first_with_a_plan(candidates, has_plan)
        return ready[0] if ready else self._prepare(chosen, table, values, wiring)

    def _prepare(
        self, problem: Problem, table: Table | None, values: dict[str, Any], wiring: Wiring
    ) -> Configuration:
        settings = resolve(problem, values)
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
            ladder = _ladder(settings.problem, table, supervisor, values)
            rest = standstill(problem) if values["on_activate"] == "hold" else None
        except BaseException:
            supervisor.close()
            raise
        target = Target(problem, wiring.trajectory_fields, settings.reference, rest)
        return Configuration(problem, settings, wiring, target, ladder, supervisor)

    def _with_workshop(
        self, configuration: Configuration, table: Table | None, values: dict[str, Any]
    ) -> Configuration:
        """Add what prepares the controllers of narrower ranges, and a ladder that uses them."""
        settings, supervisor = configuration.settings, configuration.supervisor
        choices = values["grouping"], values["solver"], settings.method, values["on_broken_limit"]
        with ExitStack() as on_error:
            on_error.callback(supervisor.close)
            workshop = Workshop(
                Recipe(settings.problem, *choices),
                deliver=supervisor.add_planner,
                withdraw=supervisor.drop_planner,
            )
            on_error.callback(workshop.close)
            workshop.start(self._stopping)
            ladder = _ladder(settings.problem, table, supervisor, values, workshop)
            on_error.pop_all()
        return replace(configuration, ladder=ladder, workshop=workshop)

    def _announce_change(self) -> None:
        if self._configuration and not self._configuration.learns:
            raise ValueError("nothing is learnt, as the problem file has no model.constant")
        if self._loop is None:
            raise ValueError("the controller is not active; it learns afresh on each activation")
        self._loop.announce_change()

    def _serve_action(self, name: str) -> None:
        """The server outlasts a cleanup, so that the result of its last goal is still delivered."""
        if self._action and self._action.name != name:
            self._action.destroy()
            self._action = None
        if name and not self._action:
            self._action = TrajectoryAction(self, name, self._start_goal)

    def _start_goal(self, request: Any) -> ActionGoal:
        if self._loop is None or self._configuration is None or self._loop.health.lacks_state:
            raise RefusalError(Code.INVALID_GOAL, "the controller is not active, or has no state")
        target, settings = self._configuration.target, self._configuration.settings
        return ActionGoal(
            request, target, settings.goal_defaults, self.get_clock().now().nanoseconds
        )

    def _stop_loop(self) -> None:
        loop, self._loop = self._loop, None
        if loop:
            loop.close()

    def _release(self) -> None:
        self._stop_loop()
        configuration, self._configuration = self._configuration, None
        if configuration:
            configuration.close()

    def _on_state(self, topic: str, message: Any) -> None:
        if self._loop:
            self._loop.on_state(topic, message)

    def _on_measurement(self, topic: str, message: Any) -> None:
        if self._loop:
            self._loop.on_measurement(topic, message)

    def _on_solver_news(self) -> None:
        if self._loop:
            self._loop.on_solver_news()
        elif self._configuration:
            self._configuration.supervisor.poll()

    def _on_reference(self, flat: Array) -> None:
        self._retarget(lambda now: now.target.hold(as_trajectory(now.problem, flat)))

    def _on_standard_reference(self, message: Any) -> None:
        def change(now: Configuration) -> None:
            form, target = now.wiring.reference, now.target
            assert form is not None
            frame = self._loop.parts.frame if self._loop else ""
            reference = form.read(message, target.standing, target.state, frame)
            target.hold(as_trajectory(now.problem, reference))

        self._retarget(change)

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
            if configuration.workshop:
                configuration.workshop.set_cost(settings.problem.cost)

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


def _ladder(
    problem: Problem,
    table: Table | None,
    supervisor: Supervisor,
    values: dict[str, Any],
    workshop: Workshop | None = None,
) -> Ladder:
    safe_input = vector_of("safe_input", values["safe_input"], problem.inputs)
    on_broken_limit = values["on_broken_limit"]
    return Ladder(
        problem, table, supervisor.terminal, safe_input, on_broken_limit, workshop=workshop
    )


def _has_first_plan(configuration: Configuration, stopping: Callable[[], bool]) -> bool:
    """Return whether the solver finds a plan from the file's own start state."""
    ladder, supervisor = configuration.ladder, configuration.supervisor
    request = ladder.observe(configuration.problem.simulation.initial_state)
    supervisor.submit(request, "fixed_gain", time.monotonic() + _TRIAL_SECONDS)
    while not (supervisor.poll() or stopping()):
        time.sleep(0.005)
    answer = supervisor.collect().answer
    ladder.reset()
    return answer is not None and answer.plan is not None


def main() -> int:
    with ros_process() as stopping:
        node = ControllerNode(stopping)
        try:
            spin(node, stopping, node.on_fault, node.wind_up)
        finally:
            node.destroy_node()
    return 0


if __name__ == "__main__":
    sys.exit(main())
