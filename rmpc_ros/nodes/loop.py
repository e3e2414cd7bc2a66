"""The ticks of an active controller. `Loop._tick` is one, from a message in to a command out.

Every method runs on the executor's one thread, and none blocks on the solver. A tick is a generator
instead: it pauses at its `yield`, and goes on when the solver finishes or the deadline comes.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rclpy.node import Node

from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.watchdog.supervisor import Delivery, DeliveryStatus, Supervisor
from rmpc_ros.nodes.controller_topics import TickInput, Topics
from rmpc_ros.nodes.health import ERROR, Health
from rmpc_ros.nodes.runtime import STEADY, Alarm
from rmpc_ros.prediction.plan import not_optimised
from rmpc_ros.prediction.step import Failure, Source, Step
from rmpc_ros.problem import Problem
from rmpc_ros.signals.sampling import SampleClock, SampleUse
from rmpc_ros.signals.settings import Settings
from rmpc_ros.signals.sources import Assembler
from rmpc_ros.signals.target import Target
from rmpc_ros.signals.wiring import Wiring


@dataclass
class Configuration:
    """What lasts from configure to cleanup."""

    problem: Problem  # as in the file
    settings: Settings
    wiring: Wiring
    target: Target
    ladder: Ladder
    supervisor: Supervisor


class Loop:
    """What lasts from activate to deactivate."""

    def __init__(self, node: Node, topics: Topics, configuration: Configuration) -> None:
        self.health = Health(configuration.problem.sample_time)
        self._log, self._clock = node.get_logger(), node.get_clock()
        self._topics = topics
        self._configuration = configuration
        self._ladder, self._supervisor = configuration.ladder, configuration.supervisor
        self._samples = SampleClock(round(configuration.problem.sample_time * 1e9))
        self._parts = Assembler(configuration.wiring.sources, configuration.problem.states)
        self._waiting: Iterator[bool] | None = None  # a tick that is paused for the solver
        self._gap = False  # the next sample does not follow the last
        self._holding = False  # the plant has our last answer, and not the safe input
        self._deadline = Alarm(node, self._finish_waiting_tick, STEADY)
        # A paused simulation is not a stale state, and a step of the system clock delays nothing.
        simulated = self._clock.ros_time_is_active
        self._staleness = Alarm(node, self._on_stale, self._clock if simulated else STEADY)

    def _tick(self, topic: str, message: Any) -> Iterator[bool]:
        started, now = time.monotonic(), self._clock.now().nanoseconds
        settings = self._configuration.settings

        # 1. Put the message into the state. Stop unless that completes a sample which is due.
        timeout, skew = settings.state_timeout * 1e9, settings.state_skew * 1e9
        try:
            sample = self._parts.take(topic, message, now, timeout, skew)
            if sample is None:
                return
            x, stamp = sample
            use = self._samples.judge(stamp, now, timeout)
        except ValueError as error:
            self._reject(f"ignored a sample on {topic}: {error}")
            return
        if use is SampleUse.SKIP:
            return

        # 2. Answer the last sample now if it still waits, and take note of any that were lost.
        self._finish_waiting_tick()
        if use is SampleUse.TICK_AFTER_GAP:
            self._break_history()

        # 3. Begin the ladder's tick, with the reference that holds at the sample's time.
        reference = self._configuration.target.at(stamp)
        tick = TickInput(stamp, x, reference[0], self._gap)
        request = self._ladder.observe(x, reference)
        self._gap = False
        self._staleness.set(settings.state_timeout)

        # 4. Ask the solver process, and pause until it has finished or the deadline has come.
        delivery = Delivery(DeliveryStatus.NOT_ASKED)
        if settings.deadline > 0:
            deadline = started + settings.deadline
            self._supervisor.submit(request, settings.method, deadline)
            if not self._supervisor.poll():
                self._deadline.set(deadline - time.monotonic())
                yield True
                self._deadline.cancel()
            delivery = self._supervisor.collect()

        # 5. Let the ladder choose the input, with whatever answer has come.
        step = self._ladder.decide(delivery.answer, delivery.failure)
        detail = _detail(step, delivery, settings.method)
        step = step.but(solve_time=time.monotonic() - started, detail=detail)

        # 6. Publish the command, and then report on it.
        status = self._topics.send_step(self._configuration.problem, tick, step, delivery.missed)
        self._holding = True
        self.health.record_tick(status)
        if delivery.fault or step.model_violation or not step.certified:
            self._log.warning(f"{step.source} answered: {detail}", throttle_duration_sec=5.0)

    def on_state(self, topic: str, message: Any) -> None:
        """Run a tick for this message, up to its end or to its pause."""
        tick = self._tick(topic, message)
        paused = next(tick, False)
        if paused:
            self._waiting = tick

    def on_solver_news(self) -> None:
        if self._supervisor.poll():
            self._finish_waiting_tick()

    def _finish_waiting_tick(self) -> None:
        tick, self._waiting = self._waiting, None
        if tick is not None:
            next(tick, False)

    def report(self) -> list[Any]:
        return self.health.report(self._supervisor, self._missing())

    def on_fault(self, message: str) -> None:
        """An unexpected error broke a callback off: make the plant safe, and start afresh."""
        self._send_safe_input()
        self._abandon()
        self.health.note("control", ERROR, message)

    def close(self) -> None:
        self._send_safe_input()
        self._abandon()
        self._configuration.target.stop()
        self._deadline.destroy()
        self._staleness.destroy()

    def _reject(self, reason: str) -> None:
        self.health.record_rejection(reason)
        self._log.warning(reason, throttle_duration_sec=5.0)

    def _on_stale(self) -> None:
        settings = self._configuration.settings
        if settings.safe_input_when_stale:
            self._send_safe_input()
        self._abandon()
        self._staleness.set(settings.state_timeout)
        self.health.record_stale()
        message = f"no usable state for {settings.state_timeout:g} s"
        self._log.error(
            "; ".join(filter(None, (message, self._missing()))), throttle_duration_sec=5
        )

    def _missing(self) -> str:
        timeout = self._configuration.settings.state_timeout * 1e9
        return self._parts.missing(self._clock.now().nanoseconds, timeout)

    def _send_safe_input(self) -> None:
        self._holding = False
        self._topics.send_command(self._ladder.safe_input)

    def _abandon(self) -> None:
        self._waiting = None
        self._deadline.cancel()
        self._supervisor.collect()
        self._break_history()

    def _break_history(self) -> None:
        self._gap = True
        self._ladder.gap(held=self._holding)


def _detail(step: Step, delivery: Delivery, method: str) -> str:
    """Return the step's own `detail`, with what only the node knows about the solver process."""
    notes = [step.detail, delivery.fault]
    cut_short = delivery.missed and step.source is Source.FIXED_GAIN and method != "fixed_gain"
    if cut_short and Failure.OUT_OF_TIME not in step.detail:
        notes.append(not_optimised(Failure.OUT_OF_TIME))
    return "; ".join(filter(None, notes))
