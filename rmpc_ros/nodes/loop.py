"""The ticks of an active controller: a sample in, one command out by the deadline.

Every method runs on the executor's one thread, and none waits for the solver.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

from rclpy.node import Node

from rmpc_ros.arrays import Array
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.supervisor import Outcome, Supervisor
from rmpc_ros.nodes.health import ERROR, Health
from rmpc_ros.nodes.runtime import STEADY, Alarm
from rmpc_ros.nodes.sampling import SampleClock, Verdict
from rmpc_ros.nodes.settings import Settings
from rmpc_ros.nodes.sources import Assembler
from rmpc_ros.nodes.target import Target
from rmpc_ros.nodes.topics import Tick, Topics
from rmpc_ros.nodes.wiring import Wiring
from rmpc_ros.prediction.plan import not_optimised
from rmpc_ros.prediction.step import Failure, Source
from rmpc_ros.problem import Problem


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
        self._tick: Tick | None = None
        self._gap = False
        self._holding = False  # the plant has our last answer, and not the safe input
        self._deadline = Alarm(node, self._finish, STEADY)
        # A paused simulation is not a stale state, and a step of the system clock delays nothing.
        simulated = self._clock.ros_time_is_active
        self._staleness = Alarm(node, self._on_stale, self._clock if simulated else STEADY)

    def on_state(self, topic: str, message: Any) -> None:
        started, now = time.monotonic(), self._clock.now().nanoseconds
        settings = self._configuration.settings
        timeout = settings.state_timeout * 1e9
        try:
            sample = self._parts.take(topic, message, now, timeout, settings.state_skew * 1e9)
            if sample is None:
                return
            x, stamp = sample
            verdict = self._samples.judge(stamp, now, timeout)
        except ValueError as error:
            message = f"ignored a sample on {topic}: {error}"
            self.health.record_rejection(message)
            self._log.warning(message, throttle_duration_sec=5.0)
            return
        if verdict is Verdict.SKIP:
            return
        self._finish()
        if verdict is Verdict.TICK_AFTER_GAP:
            self._break_history()
        reference = self._configuration.target.at(stamp)
        self._begin(Tick(stamp, x, reference[0], self._gap, started), reference)

    def report(self) -> list[Any]:
        return self.health.report(self._supervisor, self._missing())

    def on_solver_news(self) -> None:
        if self._supervisor.poll():
            self._finish()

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

    def _begin(self, tick: Tick, reference: Array) -> None:
        settings = self._configuration.settings
        request = self._ladder.observe(tick.x, reference)
        self._gap = False
        self._staleness.set(settings.state_timeout)
        if settings.deadline == 0:
            self._answer(tick, Outcome(missed=False))
            return
        self._tick = tick
        deadline = tick.started + settings.deadline
        self._supervisor.submit(request, settings.method, deadline)
        self._deadline.set(deadline - time.monotonic())
        self.on_solver_news()

    def _finish(self) -> None:
        tick, self._tick = self._tick, None
        if tick is not None:
            self._deadline.cancel()
            self._answer(tick, self._supervisor.collect())

    def _answer(self, tick: Tick, outcome: Outcome) -> None:
        failure = Failure.OUT_OF_TIME if outcome.missed or not outcome.fault else Failure.NUMERICAL
        step = self._ladder.decide(outcome.answer, failure)
        notes, method = [step.detail, outcome.fault], self._configuration.settings.method
        cut_short = outcome.missed and step.source is Source.FIXED_GAIN and method != "fixed_gain"
        if cut_short and Failure.OUT_OF_TIME not in step.detail:
            notes.append(not_optimised(Failure.OUT_OF_TIME))
        detail = "; ".join(filter(None, notes))
        step = replace(step, solve_time=time.monotonic() - tick.started, detail=detail)
        status = self._topics.send_step(self._configuration.problem, tick, step, outcome.missed)
        self._holding = True
        self.health.record_tick(status)
        if outcome.fault or step.model_violation or not step.certified:
            self._log.warning(f"{step.source} answered: {detail}", throttle_duration_sec=5.0)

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
        self._tick = None
        self._deadline.cancel()
        self._supervisor.collect()
        self._break_history()

    def _break_history(self) -> None:
        self._gap = True
        self._ladder.gap(held=self._holding)
