"""Runs the real controller under injected faults, and prints what came of it as Markdown.

    ./run exec python benchmarks/soak.py --seconds 1800
    ./run exec python benchmarks/soak.py --seconds 1800 --on-arrival

This process is the plant, and owns /clock, which keeps pace with the wall clock but can jump.
It exits 1 if a tick was missed without excuse, or a limit broke under the guarantee.
"""

from __future__ import annotations

import argparse
import gc
import itertools
import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import psutil
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from rosgraph_msgs.msg import Clock

from benchmarks import soak_on_arrival
from benchmarks.soak_on_arrival import withheld
from rmpc_ros.control.step import Source
from rmpc_ros.examples import example_path, example_table
from rmpc_ros.msg import Command, State
from rmpc_ros.nodes.demo import positive
from rmpc_ros.nodes.demo.rig import Rig, RigError
from rmpc_ros.nodes.endpoints import to_stamp
from rmpc_ros.nodes.isolation import isolate
from rmpc_ros.nodes.runtime import STEADY, Alarm, ros_process
from rmpc_ros.prediction.judge import Judge
from rmpc_ros.problem import Problem, load_problem
from rmpc_ros.signals.fields import from_stamp
from rmpc_ros.simulation import Plant

DEADLINE = 0.8  # sample times
VISITOR = "import rclpy; rclpy.init(); rclpy.spin_once(rclpy.create_node('visitor'), timeout_sec=1)"


@dataclass
class Sample:
    stamp: int
    sent: float  # time.monotonic()
    waited: float  # `withheld` at that time
    excuse: str  # why it need not be answered, if so
    latency: float | None = None  # None if no answer came within the period
    withheld: float = 0.0
    broke: bool = False  # the step that followed it went beyond a limit


class Robot:
    """The plant in real time. It holds the last command, whichever sample that answers."""

    def __init__(self, rig: Rig, problem: Problem, controller: int) -> None:
        self.samples: list[Sample] = []
        self.safe_inputs = self.resets = 0
        self.offset = 10**13  # of the clock
        self.send = self.publish  # a fault replaces this
        self.excuse = "starting"  # lasts until a sample is answered after `recovering` is set
        self.recovering = True
        self._rig, self._problem, self._pids = rig, problem, (controller, os.getpid())
        self._plant = Plant(problem, variation="jumping")
        self._judge = Judge(problem)
        self._u = np.zeros(len(problem.inputs))
        self._clock = rig.node.create_publisher(Clock, "clock", 1)
        self._states = rig.node.create_publisher(State, "state", 10)
        rig.node.create_subscription(Command, "command", self._on_command, 100)
        self._alarm, self._graced = Alarm(rig.node, self._on_alarm, STEADY), False
        self._sample()

    def goal_at(self, place: float) -> list[float]:
        return [place, place, 0.0, 0.0]

    def publish(self, state: State) -> None:
        self._states.publish(state)

    def restart_publisher(self) -> None:
        self._rig.node.destroy_publisher(self._states)
        self._states = self._rig.node.create_publisher(State, "state", 10)

    def _on_command(self, command: Command) -> None:
        self._u, sample = np.array(command.u), self.samples[-1]
        self.safe_inputs += not from_stamp(command.state_stamp)
        if from_stamp(command.state_stamp) == sample.stamp:
            sample.latency = time.monotonic() - sample.sent
            if self.recovering:
                self.excuse, self.recovering = "", False

    def _on_alarm(self) -> None:
        sample, limits = self.samples[-1], self._problem.limits
        if sample.latency is None and not self._graced:  # the answer may be in our own queue
            self._graced = True
            self._alarm.set(0.001)
            return
        sample.withheld = withheld(*self._pids) - sample.waited
        if self.excuse == "inactive":  # it may have been cut off in mid-tick
            sample.excuse = self.excuse
        values = limits.C @ self._plant.step(self._u) + limits.Du @ self._u
        sample.broke = bool(self._judge.broken(values).any())
        if self._judge.slack(values).min() < -0.5:  # without commands, this plant is unstable
            self.resets += 1
            self._plant = Plant(self._problem, variation="jumping", seed=self.resets)
        self._sample()

    def _sample(self) -> None:
        period = self._problem.sample_time
        stamp = self.offset + round((len(self.samples) + 1) * period * 1e9)
        self.samples.append(Sample(stamp, time.monotonic(), withheld(*self._pids), self.excuse))
        self._graced = False
        self._alarm.set(period)
        state = State(x=self._plant.state.tolist())
        state.header.stamp = to_stamp(stamp)
        self._clock.publish(Clock(clock=state.header.stamp))
        self.send(state)


class Faults:
    """Each public method injects one fault, and returns when it is over."""

    def __init__(self, rig: Rig, robot: Robot, controller: psutil.Process, period: float) -> None:
        self._rig, self._robot, self._controller, self._period = rig, robot, controller, period
        self._places = itertools.cycle((-0.8, 0.8))

    def states_twice(self) -> None:
        self._sending(10, lambda state: [self._robot.publish(state) for _ in range(2)])

    def states_out_of_order(self) -> None:
        sent: list[State] = []

        def send(state: State) -> None:
            self._robot.publish(state)
            self._later(0.5, sent[-1:])
            sent.append(state)

        self._sending(10, send)

    def states_late(self) -> None:
        self._sending(5, lambda state: self._later(1.5, [state]), "state")

    def states_in_a_burst(self) -> None:
        held: list[State] = []
        self._sending(3, held.append, "state")
        for state in held:
            self._robot.publish(state)

    def one_state_lost(self) -> None:
        self._sending(1, lambda state: None, "state")

    def states_stop(self) -> None:
        self._sending(6, lambda state: None, "state")

    def publisher_restarts(self) -> None:
        self._robot.restart_publisher()
        self._sending(1, self._robot.publish, "state")

    def clock_jumps_forward(self) -> None:
        self._robot.offset += 10**11 + 1  # the odd nanosecond keeps every stamp unique
        self._sending(1, self._robot.publish, "state")

    def clock_jumps_back(self) -> None:
        self._robot.offset -= 10**11 - 1
        self._sending(1, self._robot.publish, "state")

    def reference_is_set(self) -> None:
        place = next(self._places)
        value = Parameter("reference", value=self._robot.goal_at(place)).to_parameter_msg()
        request = SetParameters.Request(parameters=[value])
        self._rig.call(SetParameters, "rmpc_controller/set_parameters", request)

    def another_node_comes_and_goes(self) -> None:
        self._beside([VISITOR], 4.0)

    def cpu_is_saturated(self) -> None:
        self._beside(["while True: pass"] * 2 * len(os.sched_getaffinity(0)), 3.0)

    def solver_is_stopped(self) -> None:
        self._signal_solver(psutil.Process.suspend)

    def solver_is_killed(self) -> None:
        self._signal_solver(psutil.Process.kill)

    def deactivated_and_activated(self) -> None:
        self._robot.excuse, self._robot.recovering = "inactive", False
        if not (self._rig.transition("deactivate") and self._rig.transition("activate")):
            raise RigError(f"a transition failed\n{self._rig.output}")
        self._robot.recovering = True

    def _sending(self, samples: int, send, excuse: str = "") -> None:
        robot, end = self._robot, len(self._robot.samples) + samples
        robot.send, robot.excuse, robot.recovering = send, excuse, False
        self._rig.wait(lambda: len(robot.samples) >= end, "the samples")
        robot.send, robot.recovering = robot.publish, True

    def _later(self, periods: float, states: list[State]) -> None:
        def fire() -> None:
            self._rig.node.destroy_timer(timer)
            for state in states:
                self._robot.publish(state)

        timer = self._rig.node.create_timer(periods * self._period, fire, clock=STEADY)

    def _beside(self, programs: list[str], seconds: float) -> None:
        processes = [subprocess.Popen([sys.executable, "-c", program]) for program in programs]
        try:
            self._rig.run(seconds)
        finally:
            for process in processes:
                process.kill()
        self._rig.wait(lambda: all(p.poll() is not None for p in processes), "them to end")

    def _signal_solver(self, action) -> None:
        for solver in self._controller.children():
            with suppress(psutil.NoSuchProcess):
                action(solver)
        self._rig.run(5.0)


def resident_megabytes(controller: psutil.Process) -> float:
    total = 0
    for process in (controller, *controller.children()):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e6


def tally(rig: Rig, robot: Robot, period: float) -> dict[str, object]:
    samples = list(itertools.dropwhile(lambda s: s.excuse == "starting", robot.samples[:-1]))
    missed = [sample for sample in samples if sample.latency is None]
    excuses = Counter(
        sample.excuse or ("cpu" if sample.withheld >= (1 - DEADLINE) * period else "none")
        for sample in missed
    )
    certified = {from_stamp(status.state_stamp) for status in rig.statuses if status.certified}
    covered = Counter(s.latency is not None and s.stamp in certified for s in samples if s.broke)
    latencies = [1e3 * sample.latency for sample in samples if sample.latency is not None]
    rungs = Counter(status.source for status in rig.statuses)
    return {
        "Samples": len(samples),
        "Answered in time": len(latencies),
        "Missed: the state was held back, or the clock jumped": excuses["state"],
        "Missed: the controller was deactivated": excuses["inactive"],
        "Missed: the operating system withheld the CPU": excuses["cpu"],
        "Missed: no excuse": excuses["none"],
        "Safe inputs": robot.safe_inputs,
        "Tick to command, ms: median, p99, longest": ", ".join(
            f"{value:.1f}" for value in np.percentile(latencies or [np.nan], (50, 99, 100))
        ),
        "Limit violations after a certified, timely command": covered[True],
        "Limit violations after any other": covered[False],
        "Plant put back at its start": robot.resets,
        **{
            f"Ticks by `{r}`": f"{rungs[str(r)] / rungs.total():.2%}"
            for r in Source
            if rungs[str(r)]
        },
    }


def print_table(header: tuple[str, str], rows: dict[str, object]) -> None:
    lines = [f"| {name} | {value} |" for name, value in (header, *rows.items())]
    print(lines[0], "|---|---|", *lines[1:], sep="\n", end="\n\n")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=positive, default=1800)
    parser.add_argument("--rate", type=positive, default=10, help="in Hz")
    parser.add_argument("--calm", type=positive, default=4, help="seconds between faults")
    parser.add_argument("--on-arrival", action="store_true", help="the joint, at its own 20 Hz")
    options = parser.parse_args()
    period, injected, memory = 0.05 if options.on_arrival else 1 / options.rate, Counter(), []
    cut_short = False
    isolate()
    with ros_process() as stopping, Rig(stopping) as rig:
        path = rig.retimed(example_path("mass_spring"), period)
        parameters = {"table_file": example_table("mass_spring"), "deadline": DEADLINE * period}
        if options.on_arrival:
            path, parameters = example_path("servo").parent / "integrations" / "joint.yaml", {}
        try:
            process = rig.start("controller", problem_file=path, use_sim_time=True, **parameters)
            rig.bring_up()
            controller = psutil.Process(process.pid)
            gc.disable()  # a collection over the growing record would stall the plant
            plant = soak_on_arrival.Robot if options.on_arrival else Robot
            robot = plant(rig, load_problem(path), process.pid)
            rig.wait(lambda: not robot.excuse, "the first command")
            faults, start = Faults(rig, robot, controller, period), time.monotonic()
            for name in itertools.cycle(name for name in vars(Faults) if name[0] != "_"):
                rig.run(options.calm)
                memory.append(resident_megabytes(controller))
                if time.monotonic() - start >= options.seconds or stopping():
                    break
                rig.wait(lambda: not robot.excuse, "the controller to recover", 5)
                getattr(faults, name)()
                injected[name.replace("_", " ").capitalize().replace("Cpu", "CPU")] += 1
                gc.collect(0)
        except RigError as error:
            print(error, file=sys.stderr)
            if not memory:
                return 1
            cut_short = True
        rows = (
            soak_on_arrival.tally(rig, robot) if options.on_arrival else tally(rig, robot, period)
        )
    quarter = max(len(memory) // 4, 1)
    early, late = np.median(memory[:quarter]), np.median(memory[-quarter:])
    rows["Resident MB of both processes: first quarter, last quarter, peak"] = (
        f"{early:.1f}, {late:.1f}, {max(memory):.1f}"
    )
    print_table((f"{time.monotonic() - start:.0f} s at {1 / period:g} Hz", "Result"), rows)
    print_table(("Fault", "Times"), dict(injected))
    failures = ("Missed: no excuse", "Limit violations after a certified, timely command")
    return int(cut_short or any(rows[name] for name in failures))


if __name__ == "__main__":
    sys.exit(main())
