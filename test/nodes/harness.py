"""Drives the real nodes, each in its own process, as a user's stack would."""

from installed import require_ros

require_ros()
# ruff: noqa: E402

import numpy as np
import psutil
import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from lifecycle_msgs.srv import GetState
from rcl_interfaces.srv import GetParameters, SetParametersAtomically
from rclpy.parameter import Parameter, parameter_value_to_python
from rclpy.signals import SignalHandlerOptions

from rmpc_ros.examples import example_path
from rmpc_ros.msg import Command, Prediction, State, Status  # noqa: F401
from rmpc_ros.nodes.demo.rig import Rig
from rmpc_ros.nodes.endpoints import to_stamp
from rmpc_ros.problem import load_problem
from rmpc_ros.signals.fields import from_stamp
from rmpc_ros.simulation import Plant

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR

# A sample time that no load on the machine makes the solver miss. The test stamps its samples
# this far apart, but sends each as soon as the last is answered.
SLOW = 5.0


class Bench(Rig):
    """A rig that can also play the plant, one sample at a time."""

    def __init__(self):
        if not rclpy.ok():
            rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        super().__init__()
        self.commands = self.record(Command, "command")
        self.predictions = self.record(Prediction, "rmpc_controller/prediction")
        self.reports = self.record(DiagnosticArray, "/diagnostics")
        self.state_publisher = self.node.create_publisher(State, "state", 10)
        self.stamp = self.now() - 3000 * 10**9

    def now(self):
        return self.node.get_clock().now().nanoseconds

    def start_controller(self, example="mass_spring", **parameters):
        """Start a controller for `tick`, and leave it unconfigured."""
        path = self.use_example(example)
        parameters = {"problem_file": path, "state_timeout": 3600} | parameters
        self.controller = self.start("controller", **parameters)

    def use_example(self, example):
        path = self.retimed(example_path(example), SLOW)
        self.problem = load_problem(path)
        self.plant = Plant(self.problem)
        return path

    def restart(self, **parameters):
        """Reactivate with new live parameters, and put the plant back at its start."""
        assert self.transition("deactivate")
        assert self.set(**parameters).successful
        assert self.transition("activate")
        self.plant = Plant(self.problem)

    def send_state(self, x, stamp, command="command"):
        def matched():
            heard = self.state_publisher.get_subscription_count() > 1  # the rig is one
            return heard and all(
                self.node.count_publishers(f"{self.namespace}/{topic}")
                for topic in (command, "rmpc_controller/status")
            )

        self.wait(matched, "the controller's topics")
        message = State(x=[float(value) for value in x])
        message.header.stamp = to_stamp(stamp)
        self.state_publisher.publish(message)

    def tick(self, x=None, periods=1):
        """Send the plant's state, or `x`, and apply the command. Returns the status."""
        self.stamp += round(periods * SLOW * 1e9)
        self.send_state(self.plant.state if x is None else x, self.stamp)
        self.wait(lambda: self.answers(self.statuses) and self.answers(self.commands), "a tick", 20)
        (command,), (status,) = self.answers(self.commands), self.answers(self.statuses)
        assert command.u == status.u
        assert np.all((self.problem.input_min <= command.u) & (command.u <= self.problem.input_max))
        self.plant.step(command.u)
        return status

    def tick_until(self, source):
        """Tick until that rung answers, and return the statuses."""
        statuses = [self.tick()]
        while statuses[-1].source != source:
            assert len(statuses) < 200, f"{source} never answered\n{self.output}"
            self.run(0.2)
            statuses.append(self.tick())
        return statuses

    def answers(self, messages):
        return [message for message in messages if from_stamp(message.state_stamp) == self.stamp]

    def safe_commands(self):
        return [list(command.u) for command in self.commands if not from_stamp(command.state_stamp)]

    def lifecycle_state(self, node="rmpc_controller"):
        request = GetState.Request()
        return self.call(GetState, f"{node}/get_state", request).current_state.label

    def set(self, node="rmpc_controller", **values):
        parameters = [Parameter(name, value=v).to_parameter_msg() for name, v in values.items()]
        request = SetParametersAtomically.Request(parameters=parameters)
        service = f"{node}/set_parameters_atomically"
        return self.call(SetParametersAtomically, service, request).result

    def get(self, name):
        request = GetParameters.Request(names=[name])
        (value,) = self.call(GetParameters, "rmpc_controller/get_parameters", request).values
        return parameter_value_to_python(value)

    def diagnostic(self, part, level, text=""):
        """Wait for such an entry on /diagnostics, and drop the reports so far."""
        name = f"{self.namespace[1:]}/rmpc_controller: {part}"

        def found():
            entries = (entry for report in self.reports for entry in report.status)
            return [e for e in entries if (e.name, e.level) == (name, level) and text in e.message]

        self.wait(found, f"{part} at level {level} with {text!r}", 15)
        entry = found()[-1]
        self.reports.clear()
        return {value.key: value.value for value in entry.values}

    def logged(self, text):
        self.wait(lambda: text in self.output, f"{text!r} in the log", 15)

    def solvers(self):
        return psutil.Process(self.controller.pid).children(recursive=True)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
