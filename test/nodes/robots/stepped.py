"""A robot in the test's own process that owns /clock, so that its timing is exact on any machine.

It measures at its own rate, and each command acts when it arrives. Its clock stands still at each
tick until the command has come.
"""

import itertools
import random
import time

import numpy as np
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Header

from installed import ROOT
from nodes.harness import to_stamp

FILES = ROOT / "config" / "integrations"
START = 1_700_000_000 * 10**9 + 123


class Stepped:
    def __init__(self, bench, body, rate=None, jitter=0.0, clock_offset=0.0):
        self.bench, self.body, self.tick = bench, body, None
        self.each_sample = lambda: None
        self.clock = bench.node.create_publisher(Clock, "clock", 1)
        self.publisher = bench.node.create_publisher(body.state_type, body.state_topic, 10)
        self.commands = bench.record(body.command_type, body.command_topic)
        self._offset = round(clock_offset * 1e9)
        self.retime(rate or 1e9 / body.period, jitter, START)

    def retime(self, rate, jitter, start):
        rng = random.Random(0)
        beats = itertools.count(start + round(1e9 / rate), round(1e9 / rate))
        self._stamps = (beat + round(1e9 * rng.uniform(-jitter, jitter)) for beat in beats)
        self._next = next(self._stamps)

    def start(self, name="joint", remap=(), **parameters):
        """Start the controller with a shipped file, and have the first state answered."""
        bench = self.bench
        bench.start(
            "controller",
            FILES / f"{name}.params.yaml",
            remap=remap,
            use_sim_time=True,
            **parameters,
        )
        bench.bring_up()
        return self.first_tick()

    def first_tick(self):
        bench, self.tick = self.bench, START
        topics = (self.body.command_topic, "rmpc_controller/status")
        bench.wait(lambda: all(map(bench.node.count_publishers, topics)), "the controller's topics")
        bench.wait(self.clock.get_subscription_count, "the controller's clock")
        bench.run(0.3)  # for its side of each match
        end = time.monotonic() + 30
        while not (self.commands and bench.statuses):
            assert time.monotonic() < end, bench.output
            self.set_clock(START)
            self.measure(START)
            bench.run(0.1)
        self.body.take(self.commands[-1], START)
        return self

    def set_clock(self, now):
        self._clock_time = now
        self.clock.publish(Clock(clock=to_stamp(now)))

    def measure(self, stamp):
        self.body.advance(stamp)
        self.publisher.publish(self.body.message(Header(stamp=to_stamp(stamp + self._offset))))
        self.each_sample()

    def run(self, ticks, late=0.0):
        """Return the statuses of so many ticks, each of which begins `late` seconds late."""
        bench, first = self.bench, len(self.bench.statuses)
        for _ in range(ticks):
            self.tick += self.body.period
            heard = len(self.commands), len(bench.statuses)
            while self._next <= self.tick:
                self.measure(self._next)
                self._next = next(self._stamps)
            # The node waits for the states only if the clock stops exactly at its next tick. It
            # takes at least one message in for each request that it serves.
            for _ in range(12 if late or self.tick - self._clock_time > self.body.period else 0):
                bench.lifecycle_state()
            self.set_clock(now := self.tick + round(late * 1e9))
            bench.wait(
                lambda h=heard: len(self.commands) > h[0] and len(bench.statuses) > h[1],
                "a tick",
                20,
            )
            self.body.take(self.commands[-1], now)
        return bench.statuses[first:]

    def assert_within_limits(self):
        """At every instant so far, and not only at the ticks."""
        path, (lower, upper) = np.array(self.body.path), self.body.limits
        assert (path >= lower).all() and (path <= upper).all(), (path.min(axis=0), path.max(axis=0))
        assert "Traceback" not in self.bench.output


def faults(statuses):
    return [status.detail for status in statuses if status.model_violation or not status.certified]
