"""Has the real node learn one new spring after another, and watches its latency and its memory.

    ./run exec python -m benchmarks.relearning --seconds 300

It writes its table into docs/benchmarks.md, and exits 1 if a limit broke or k left its range.
"""

from __future__ import annotations

import argparse
import gc
import itertools
import sys
import time

import numpy as np
import psutil
from std_msgs.msg import Header
from std_srvs.srv import Trigger

from benchmarks import page
from benchmarks.node_run import resident_megabytes
from benchmarks.real_time import COUNTS, excess, shares
from rmpc_ros import Problem, load_problem
from rmpc_ros.examples import example_path
from rmpc_ros.msg import Command, State
from rmpc_ros.nodes.demo import positive
from rmpc_ros.nodes.demo.rig import Rig
from rmpc_ros.nodes.endpoints import to_stamp
from rmpc_ros.nodes.isolation import isolate
from rmpc_ros.nodes.runtime import STEADY, Alarm, ros_process
from rmpc_ros.signals.fields import from_stamp
from rmpc_ros.simulation import Plant

FILE = example_path("mass_spring_constant")
SECONDS_WITH_A_SPRING = 5.0
CHANGE_TIME = 0.3  # seconds, within which the spring is replaced


class Masses:
    """The two masses in real time. A sample's command is the last that has come by its end."""

    def __init__(self, rig: Rig, problem: Problem) -> None:
        self._problem, self._plant, self._u = problem, Plant(problem), [0.0]
        self._period, self._k = round(problem.sample_time * 1e9), problem.simulation.parameters["k"]
        self.states: list[np.ndarray] = []
        self.k_after: dict[int, float] = {}  # in the sample that begins at each stamp
        self._samples = rig.node.create_publisher(State, "state", 10)
        rig.node.create_subscription(Command, "command", self._on_command, 10)
        rig.run(1.0)
        self._stamps = itertools.count(time.time_ns(), self._period)
        self._alarm = Alarm(rig.node, self._tick, STEADY)
        self._tick()

    def replace_spring(self, k: float) -> None:
        self._k = k
        self._plant = Plant(self._problem, parameters={"k": k}, initial_state=self._plant.state)

    def _on_command(self, command: Command) -> None:
        self._u = command.u

    def _tick(self) -> None:
        stamp = next(self._stamps)
        if self.states:
            self._plant.step(self._u)
            self.k_after[stamp - self._period] = self._k
        self.states.append(x := self._plant.state)
        self._samples.publish(State(header=Header(stamp=to_stamp(stamp)), x=x.tolist()))
        self._alarm.set((stamp + self._period - time.time_ns()) / 1e9)


def run(rig: Rig, seconds: float) -> dict[str, object]:
    """Announce a change, fit a random spring and reverse the move, again and again."""
    problem, rng = load_problem(FILE), np.random.default_rng(0)
    node = psutil.Process(rig.start("controller", problem_file=FILE, change_time=CHANGE_TIME).pid)
    rig.bring_up()
    masses, sides, megabytes = Masses(rig, problem), itertools.cycle((-1, 1)), []
    end = time.monotonic() + seconds
    rig.run(SECONDS_WITH_A_SPRING)
    while time.monotonic() < end:
        reply = rig.call(Trigger, "rmpc_controller/announce_change", Trigger.Request(), 120)
        if not reply.success:
            raise RuntimeError(reply.message)
        masses.replace_spring(rng.uniform(*problem.ranges["k"]))
        rig.send_reference((next(sides) * problem.reference).tolist())
        rig.run(SECONDS_WITH_A_SPRING)
        megabytes.append(sum(resident_megabytes(node, node.children(recursive=True))))

    in_force = {from_stamp(each.state_stamp): (each.low[0], each.high[0]) for each in rig.ranges}
    judged = [(k, *in_force[stamp]) for stamp, k in masses.k_after.items() if stamp in in_force]
    latencies = np.percentile([each.latency for each in rig.statuses], (50, 99, 100))
    limits = np.array([problem.limits.lower[0, :4], problem.limits.upper[0, :4]])
    quarters = [f"{part.mean():.1f}" for part in np.array_split(megabytes, min(4, len(megabytes)))]
    return dict(zip(COUNTS, shares(rig))) | {
        "Announced changes": len(megabytes),
        "Different ranges in force": len(set(in_force.values())),
        "Latency, ms: median, p99, longest": ", ".join(map(page.ms, latencies)),
        "Resident MB of the three processes, in each quarter": ", ".join(quarters),
        "Ticks with k outside its range": sum(not low <= k <= high for k, low, high in judged),
        "Ticks beyond a limit": int((excess(np.array(masses.states), limits) > 0).sum()),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=positive, default=300)
    seconds = max(parser.parse_args().seconds, 2 * SECONDS_WITH_A_SPRING)
    isolate()
    gc.disable()  # a collection over the growing record would stall the plant
    with ros_process() as stopping, Rig(stopping) as rig:
        results = run(rig, seconds)
    page.write("relearning", page.table((f"{seconds:g} s at 10 Hz", "Result"), results.items()))
    return int(bool(results["Ticks with k outside its range"] or results["Ticks beyond a limit"]))


if __name__ == "__main__":
    sys.exit(main())
