"""Runs the shipped integrations in real time, on robots that take each command when it arrives.

    ./run exec python -m benchmarks.real_time joint
    ./run exec python -m benchmarks.real_time arm --seconds 300
    ./run exec python -m benchmarks.real_time car

It writes its table into docs/benchmarks.md, and exits 1 if the controller broke a limit at a tick.
"""

from __future__ import annotations

import argparse
import gc
import itertools
import random
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64, Float64MultiArray, Header

from benchmarks import car, page
from benchmarks.robots import Joint
from rmpc_ros import load_problem
from rmpc_ros.control.ladder import TIMING_FAULT
from rmpc_ros.examples import example_path
from rmpc_ros.msg import Command, State
from rmpc_ros.nodes.demo import positive
from rmpc_ros.nodes.demo.rig import Rig
from rmpc_ros.nodes.endpoints import to_stamp
from rmpc_ros.nodes.isolation import isolate
from rmpc_ros.nodes.runtime import STEADY, Alarm, ros_process
from rmpc_ros.prediction.step import SOLVED
from rmpc_ros.signals.fields import from_stamp

ROOT = Path(__file__).parents[1]
FILES = ROOT / "config" / "integrations"
RATES = (20, 30, 50, 62.5, 100, 125)
CONDITIONS = ((0.0, 0.0), (0.005, 0.0), (0.005, 0.005))  # jitter and bus delay, in seconds
PAYLOAD, GOAL_SECONDS = 0.45, 2.5
COUNTS = ("Ticks", "Certified", "And freshly solved", "Timing faults", "Model violations")
Stopping = Callable[[], bool]


def excess(states: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return how far each row of `states` is beyond its limits: negative if it is inside."""
    return np.maximum(limits[0] - states, states - limits[1]).max(axis=1)


def shares(rig: Rig) -> list[object]:
    """Return the ticks, the shares certified and also freshly solved, and each kind of fault."""
    ticks, solved = rig.statuses, set(map(str, SOLVED))
    return [
        f"{len(ticks):,}",
        f"{np.mean([each.certified for each in ticks]):.2%}",
        f"{np.mean([each.certified and each.source in solved for each in ticks]):.2%}",
        sum(TIMING_FAULT in each.detail for each in ticks),
        sum(each.model_violation for each in ticks),
    ]


def run_joint(
    rate: float, jitter: float, delay: float, seconds: float, stopping: Stopping
) -> list[object]:
    """Send the joint from beyond one limit to beyond the other, again and again."""
    joint, rng = Joint(delay=delay), random.Random(0)
    with Rig(stopping) as rig:
        rig.start("controller", FILES / "joint.params.yaml")
        rig.bring_up()
        states = rig.node.create_publisher(JointState, joint.state_topic, 10)
        rig.node.create_subscription(
            joint.command_type, joint.command_topic, lambda u: joint.take(u, time.time_ns()), 10
        )
        rig.run(1.0)
        beats = itertools.count(time.time_ns(), round(1e9 / rate))

        def measure() -> None:
            joint.advance(now := time.time_ns())
            states.publish(joint.message(Header(stamp=to_stamp(now))))
            alarm.set((next(beats) - time.time_ns()) / 1e9 + rng.uniform(-jitter, jitter))

        alarm = Alarm(rig.node, measure, STEADY)
        next(beats)
        measure()
        rig.wait(lambda: rig.statuses, "the first tick")
        for side in itertools.islice(itertools.cycle((1, -1)), max(round(seconds / 4), 1)):
            rig.send_reference([3.0 * side, 0.0])
            rig.run(4.0)
        joint.advance(time.time_ns())
        at_ticks = joint.at([from_stamp(each.state_stamp) for each in rig.statuses])
        broken, peaks = (
            int((excess(at_ticks, joint.limits) > 0).sum()),
            np.abs(joint.path).max(axis=0),
        )
        timing = f"{rate:g}", f"±{1e3 * jitter:g}", f"{1e3 * delay:g}"
        return [*timing, *shares(rig), *(f"{peak:.3f}" for peak in peaks), broken]


def run_arm(robust: bool, seconds: float, stopping: Stopping) -> list[object]:
    """Send the arm to a new random goal within its limits every few seconds."""
    problem, rng = load_problem(FILES / "arm.yaml"), np.random.default_rng(0)
    limits = np.array([problem.limits.lower[0, :4], problem.limits.upper[0, :4]])
    goals = rng.uniform(*limits, (max(round(seconds / GOAL_SECONDS), 1), 4)) * [1, 1, 0, 0]
    with Rig(stopping) as rig:
        if robust:
            rig.start("controller", FILES / "arm.params.yaml")
            rig.bring_up()
        peer, log = None if robust else NominalNode(rig, goals), rig.folder / "arm.log"
        arm = [sys.executable, str(ROOT / "examples" / "mujoco_arm.py"), "--payload", str(PAYLOAD)]
        process = rig.spawn([*arm, "--log", str(log), *rig.ros_arguments()])
        rig.wait(lambda: rig.statuses or (peer and peer.ticks), "the first tick")
        ends = []
        for number, goal in enumerate(goals):
            if peer:
                peer.goal = number
            else:
                rig.send_reference(goal.tolist())
            rig.run(GOAL_SECONDS)
            ends.append(time.time_ns())
        process.terminate()
        process.wait()

        stamps, path = np.loadtxt(log, np.int64, usecols=0), np.loadtxt(log)[:, 1:]
        missed = np.abs(path[np.searchsorted(stamps, ends) - 1] - goals)[:, :2].max(axis=1)
        ticks = peer.ticks if peer else [from_stamp(each.state_stamp) for each in rig.statuses]
        at_ticks = np.column_stack(
            [np.interp(np.subtract(ticks, stamps[0]), stamps - stamps[0], row) for row in path.T]
        )
        counts = [f"{len(ticks):,}", *"––––"] if peer else shares(rig)
        worst, broken = excess(path, limits).max(), int((excess(at_ticks, limits) > 0).sum())
        name = "rmpc_ros" if robust else "nominal MPC"
        return [name, *counts, f"{np.median(missed):.3f}", f"{worst:+.4f}", broken]


def run_car(seconds: float, stopping: Stopping) -> list[object]:
    """Drive at 33 Hz. A command acts a fixed delay after its state, if it has come by then."""
    vehicle, states, commands, sent = car.Car(), [], {}, [0.0]
    with Rig(stopping) as rig:
        rig.start("controller", problem_file=example_path("lane_keeping"))
        rig.bring_up()
        node = rig.node
        speeds = node.create_publisher(Float64, "measured/v", 10)
        previews = node.create_publisher(Float64MultiArray, "measured/curvature", 10)
        samples = node.create_publisher(State, "state", 10)
        node.create_subscription(
            Command, "command", lambda u: commands.update({from_stamp(u.state_stamp): u.u[0]}), 10
        )
        rig.run(1.0)
        period = round(car.PERIOD * 1e9)
        stamps = itertools.count(time.time_ns(), period)

        def drive() -> None:
            stamp = next(stamps)
            if states:  # the last command that has come for the sample that is now due to act
                sent.append(commands.get(stamp - (car.DELAY + 1) * period, sent[-1]))
                vehicle.move(sent[-1])
            states.append(vehicle.x)
            speed, preview = vehicle.sensors()
            speeds.publish(Float64(data=speed))
            previews.publish(Float64MultiArray(data=preview.tolist()))
            samples.publish(State(header=Header(stamp=to_stamp(stamp)), x=vehicle.x.tolist()))
            alarm.set((stamp + period - time.time_ns()) / 1e9)

        alarm = Alarm(node, drive, STEADY)
        drive()
        rig.run(seconds)
        for status in rig.statuses:
            if not status.certified or status.model_violation:
                print(status.detail, file=sys.stderr)
        latencies = np.percentile([each.latency for each in rig.statuses], (50, 99))
        return [*shares(rig), ", ".join(map(page.ms, latencies)), *car.errors(np.array(states))]


class NominalNode:
    """Nominal MPC on the newest state, at the same rate. It sends each command at once."""

    def __init__(self, rig: Rig, goals: np.ndarray) -> None:
        from benchmarks.nominal import nominal

        problem = load_problem(FILES / "arm.yaml")
        plain = replace(problem, features=replace(problem.features, timing=None, delay=0))
        self._laws = [nominal(replace(plain, reference=goal)) for goal in goals]
        self._state, self.goal, self.ticks = None, 0, []
        rig.node.create_subscription(JointState, "joint_states", self._on_state, 1)
        self._commands = rig.node.create_publisher(
            Float64MultiArray, "effort_controller/commands", 1
        )
        rig.node.create_timer(problem.sample_time, self._tick)

    def _on_state(self, state: JointState) -> None:
        self._state = state

    def _tick(self) -> None:
        if self._state:
            self.ticks.append(time.time_ns())
            u, _ = self._laws[self.goal](np.r_[self._state.position, self._state.velocity])
            self._commands.publish(Float64MultiArray(data=u.tolist()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("robot", choices=("joint", "arm", "car"))
    parser.add_argument(
        "--seconds",
        type=positive,
        help="of each run: 20 for the joint, 300 for the arm, 180 for the car",
    )
    options = parser.parse_args()
    isolate()
    gc.disable()  # a collection over the growing record would stall the robot
    with ros_process() as stopping:
        if options.robot == "joint":
            header = ("States, Hz", "Jitter, ms", "Bus, ms", *COUNTS, "Angle", "Rate")
            cases = itertools.product(RATES, CONDITIONS)
            rows = [run_joint(rate, *how, options.seconds or 20, stopping) for rate, how in cases]
        elif options.robot == "car":
            header = (*COUNTS, "Latency, ms: median, p99", *car.ERRORS[:-1])
            rows = [run_car(options.seconds or 180, stopping)]
        else:
            header = ("Controller", *COUNTS, "Median miss, rad", "Largest excess")
            rows = [run_arm(robust, options.seconds or 300, stopping) for robust in (True, False)]
    page.write(f"real_{options.robot}", page.table((*header, "Ticks beyond a limit"), rows))
    return int(any(row[-1] for row in rows if row[0] != "nominal MPC"))


if __name__ == "__main__":
    sys.exit(main())
