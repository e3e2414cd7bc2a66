"""The plant of `soak.py --on-arrival`: the joint, which takes each torque when it comes."""

from __future__ import annotations

import os
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import psutil
from rosgraph_msgs.msg import Clock

from benchmarks.robots import Joint
from rmpc_ros.control.ladder import TIMING_FAULT
from rmpc_ros.msg import Command, State
from rmpc_ros.nodes.demo.rig import Rig
from rmpc_ros.nodes.endpoints import to_stamp
from rmpc_ros.nodes.runtime import STEADY
from rmpc_ros.problem import Problem
from rmpc_ros.signals.fields import from_stamp

CLOCK_STEP = 0.002  # seconds


def withheld(*pids: int) -> float:
    """Seconds that these main threads have waited for a core, plus what a hypervisor has taken."""
    queued = 0
    for pid in pids:
        with suppress(OSError):  # the process has ended, or the kernel keeps no statistics
            queued += int(Path(f"/proc/{pid}/schedstat").read_text().split()[1])
    return queued / 1e9 + psutil.cpu_times().steal


@dataclass
class Arrival:
    """One command that answered a tick. Times are on the plant's own clock, which never jumps."""

    stamp: int  # of the tick, on /clock
    tick: int
    arrived: int
    waited: float  # `withheld` at that time
    excuse: str  # why ticks before it may be missing, if so


class Robot:
    """Publishes /clock in fine steps and a state every sample time, and waits for nobody."""

    def __init__(self, rig: Rig, problem: Problem, controller: int) -> None:
        self.samples: list[int] = []
        self.arrivals: list[Arrival] = []
        self.safe_inputs = 0
        self.offset = 10**13  # of the clock
        self.send = self.publish  # a fault replaces this
        self.excuse = self._last_excuse = "starting"
        self.recovering = True
        self.joint, self.timing = Joint(), problem.features.timing
        self._rig, self._pids, self._start = rig, (controller, os.getpid()), time.monotonic_ns()
        self._clock = rig.node.create_publisher(Clock, "clock", 1)
        self._states = rig.node.create_publisher(State, "state", 10)
        rig.node.create_subscription(Command, "command", self._on_command, 100)
        rig.node.create_timer(CLOCK_STEP, self._on_step, clock=STEADY)

    def goal_at(self, place: float) -> list[float]:
        return [3 * place, 0.0]  # beyond the limit

    def publish(self, state: State) -> None:
        self._states.publish(state)

    def restart_publisher(self) -> None:
        self._rig.node.destroy_publisher(self._states)
        self._states = self._rig.node.create_publisher(State, "state", 10)

    def _on_step(self) -> None:
        now = time.monotonic_ns() - self._start
        stamp, self._last_excuse = to_stamp(self.offset + now), self.excuse or self._last_excuse
        self._clock.publish(Clock(clock=stamp))
        if not self.samples or now // Joint.period > self.samples[-1] // Joint.period:
            self.joint.advance(now)
            self.samples.append(now)
            state = State(x=self.joint.x.tolist())
            state.header.stamp = stamp
            self.send(state)

    def _on_command(self, command: Command) -> None:
        now, stamp = time.monotonic_ns() - self._start, from_stamp(command.state_stamp)
        self.joint.command(tuple(command.u), now)
        self.safe_inputs += not stamp
        if stamp:
            waited, excuse = withheld(*self._pids), self.excuse or self._last_excuse
            self.arrivals.append(Arrival(stamp, stamp - self.offset, now, waited, excuse))
            self._last_excuse = self.excuse
            if self.recovering:
                self.excuse, self.recovering = "", False


def tally(rig: Rig, robot: Robot) -> dict[str, object]:
    period, timing, arrivals = Joint.period, robot.timing, robot.arrivals
    missed: Counter[str] = Counter()
    for last, each in pairwise(arrivals):
        if lost := max((each.arrived - last.arrived) // period - 1, 0):
            starved = each.waited - last.waited >= period / 1e9
            missed[each.excuse or ("cpu" if starved else "none")] += lost

    # The node cannot see a command that is late on its way, so only the plant can tell.
    latencies = np.array([each.arrived - each.tick for each in arrivals]) / 1e9
    timely = (latencies >= 0) & (latencies <= timing.high)
    certified = {from_stamp(status.state_stamp) for status in rig.statuses if status.certified}
    following = robot.joint.at([each.tick + period for each in arrivals])
    broke = (np.abs(following) > Joint.limits[1]).any(axis=1)
    covered = Counter(
        arrivals[k].stamp in certified and bool(timely[max(k - timing.memory, 0) : k + 1].all())
        for k in np.flatnonzero(broke)
    )
    ticks, unseen = (
        rig.statuses,
        [a for a, ok in zip(arrivals, timely) if not ok and a.stamp in certified],
    )
    usual = 1e3 * latencies[np.abs(latencies) < 10]  # but for those across a jump of the clock
    rungs = Counter(status.source for status in ticks)
    return {
        "Ticks": len(ticks),
        "Certified": f"{np.mean([status.certified for status in ticks]):.2%}",
        "Withheld for a timing fault": sum(TIMING_FAULT in status.detail for status in ticks),
        "Certified, but late at the plant": len(unseen),
        "Model violations": sum(status.model_violation for status in ticks),
        "Missed: the state was held back, or the clock jumped": missed["state"],
        "Missed: the controller was deactivated": missed["inactive"],
        "Missed: the operating system withheld the CPU": missed["cpu"],
        "Missed: no excuse": missed["none"],
        "Safe inputs": robot.safe_inputs,
        "Tick to effect, ms: median, p99, longest": ", ".join(
            f"{value:.1f}" for value in np.percentile(usual, (50, 99, 100))
        ),
        "Limit violations after a certified, timely command": covered[True],
        "Limit violations after any other": covered[False],
        "Largest angle and rate, at any time": ", ".join(
            f"{peak:.3f}" for peak in np.abs(robot.joint.path).max(axis=0)
        ),
        **{f"Ticks by `{rung}`": f"{n / len(ticks):.2%}" for rung, n in rungs.most_common()},
    }
