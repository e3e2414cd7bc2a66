"""The ticks of an active controller. `Loop._tick` is one, from the samples in to a command out.

Every method runs on the executor's one thread, and none blocks on the solver. A tick is a generator
instead: it pauses at its `yield`, and goes on when the solver finishes or the deadline comes.
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from rclpy.node import Node

from rmpc_ros.control.ladder import TIMING_FAULT, Ladder
from rmpc_ros.control.watchdog.supervisor import Delivery, DeliveryStatus, Supervisor
from rmpc_ros.control.workshop import Workshop
from rmpc_ros.nodes.action import TrajectoryAction
from rmpc_ros.nodes.controller_topics import TickInput, Topics
from rmpc_ros.nodes.health import ERROR, UNMEASURED, WARN, Health
from rmpc_ros.nodes.outbox import Outbox
from rmpc_ros.nodes.runtime import PATIENCE, STEADY, Alarm, ClockAlarm
from rmpc_ros.nodes.services.announcement import ChangeAnnouncements
from rmpc_ros.nodes.ticks import GridTicks, LockedTicks
from rmpc_ros.prediction.carry import milliseconds
from rmpc_ros.prediction.plan import Request, not_optimised
from rmpc_ros.prediction.step import Failure, Source, Step
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import adaptation_of, features_of
from rmpc_ros.signals.grid import Due
from rmpc_ros.signals.measurements.inbox import Inbox, TickMeasurements
from rmpc_ros.signals.publishers import Publishers
from rmpc_ros.signals.settings import Settings
from rmpc_ros.signals.sources import Assembler, StateSource
from rmpc_ros.signals.target import Target
from rmpc_ros.signals.timekeeper import Timekeeper
from rmpc_ros.signals.wiring import Wiring

_QUIET_START = 1.0  # seconds, in which the topics may still be matching
_MANY_TICKS = 20
_SILENCE = (0.1, 1.5, 1.0)  # after which a publisher has gone: least seconds, sample times, most


@dataclass
class Configuration:
    """What lasts from configure to cleanup."""

    problem: Problem  # as in the file, with the age of the states filled in
    settings: Settings
    wiring: Wiring
    target: Target
    ladder: Ladder
    supervisor: Supervisor
    on_grid: bool = False
    action: TrajectoryAction | None = None
    safe_input_warning: str = ""  # how the plant moves under the safe input, if it does
    workshop: Workshop | None = None  # if anything is learnt or measured
    announcements: ChangeAnnouncements | None = None

    @property
    def learns(self) -> bool:
        return bool(adaptation_of(self.problem).constant)

    def close(self) -> None:
        """End the child processes."""
        if self.workshop:
            self.workshop.close()
        self.supervisor.close()


class Loop:
    """What lasts from activate to deactivate."""

    def __init__(self, node: Node, topics: Topics, configuration: Configuration) -> None:
        problem, wiring = configuration.problem, configuration.wiring
        self._log, self._clock = node.get_logger(), node.get_clock()
        self._simulated, self._activated = self._clock.ros_time_is_active, time.monotonic()
        self._topics, self._configuration = topics, configuration
        self._ladder, self._supervisor = configuration.ladder, configuration.supervisor
        self._timekeeper = Timekeeper(problem, configuration.on_grid)
        self.health = Health(problem.sample_time, self._timekeeper, problem.adaptation)

        period, timing = problem.sample_time, features_of(problem).timing
        longest_delay = round(period * 1e9) if wiring.by_arrival else None
        self.parts = Assembler(wiring.sources, problem.states, longest_delay)
        self._inbox = Inbox(wiring.measured, round(period * 1e9), wiring.by_arrival)
        self._unmeasured: dict[str, str] = {}  # at the last tick, with the causes
        self._state_publishers = self._publishers_of(wiring.sources)
        self._measured_publishers = self._publishers_of(each.source for each in wiring.measured)
        self._ticks: GridTicks | LockedTicks = LockedTicks(period, self._begin)
        if configuration.on_grid and timing:
            self._ticks = GridTicks(node, timing, self._begin)
        self._outbox = Outbox(node)

        self._waiting: Iterator[bool] | None = None  # a tick that is paused for the solver
        self._gap = False  # the next tick does not follow the last
        self._holding = False  # the plant has our last answer, and not the safe input
        self._unsolved = 0  # ticks in a row
        self._unsolved_told = False
        self._change_time = 0.0  # of the last announcement
        self._deadline = Alarm(node, self._finish_waiting_tick, STEADY)
        self._clock_deadline = ClockAlarm(node, self._finish_waiting_tick)
        # A paused simulation is not a stale state, and a step of the system clock delays nothing.
        self._staleness = Alarm(node, self._on_stale, self._clock if self._simulated else STEADY)
        configuration.target.activate()

    def _tick(self, due: Due) -> Iterator[bool]:
        started, settings = time.monotonic(), self._configuration.settings

        # 1. Answer the last tick now if it still waits, and take note of any that were lost.
        self._finish_waiting_tick()
        if due.gap:
            self._break_history(due.lost)
        if fault := self._timekeeper.tick_fault(due.stamp):
            self._ladder.doubt(fault)

        # 2. Begin the ladder's tick, with the reference and the measurements at the tick's time.
        *earlier, (x, age) = ((x, (due.stamp - stamp) / 1e9) for x, stamp in due.samples)
        for sample in earlier:
            self._ladder.measure(*sample)
        target, measured = self._configuration.target, self._measurements(due.stamp)
        request = self._ladder.observe(
            x, target.at(due.stamp), age, measured=measured.values, measured_ages=measured.ages
        )
        tick = TickInput(due.stamp, self._ladder.state, target.states[0], self._gap, measured)
        self._gap = False

        # 3. Ask the solver process, and pause until it has finished or the deadline has come.
        delivery = Delivery(DeliveryStatus.NOT_ASKED)
        if settings.deadline > 0:
            if not self._ask_solver(request, due.stamp, started):
                yield True
            self._cancel_deadline()
            delivery = self._supervisor.collect()

        # 4. Let the ladder choose the input, with whatever answer has come.
        step = self._ladder.decide(delivery.answer, delivery.failure)
        detail = _detail(step, delivery, settings.method, measured)
        step = step.but(solve_time=time.monotonic() - started, detail=detail)

        # 5. Send the command, once the latency has reached the least that the file states.
        earliest = due.stamp + round(settings.hold_time * 1e9) if settings.hold_time else 0
        self._outbox.put(earliest, partial(self._send, tick, step, delivery))

    def _send(self, tick: TickInput, step: Step, delivery: Delivery) -> None:
        """Publish the command, and then report on it, with its latency as it really was."""
        configuration = self._configuration
        header, self._holding = self._topics.send_command(step.u, tick.stamp), True
        latency = (self._now() - tick.stamp) / 1e9 + configuration.settings.actuation_delay
        if fault := self._timekeeper.latency_fault(latency):
            self._ladder.doubt(fault, self._timekeeper.ticks_affected(latency))
            step = _withheld(step, fault)
        status = self._topics.explain(configuration.problem, tick, step, delivery.missed, header)
        self.health.record_tick(status)
        if configuration.problem.adaptation:
            self._report_adaptation(tick, step)
        if delivery.fault or step.model_violation or not step.certified:
            self._log.warning(f"{step.source} answered: {step.detail}", throttle_duration_sec=5.0)
        self._unsolved = self._unsolved + 1 if delivery.missed and not delivery.answer else 0
        if self._unsolved < _MANY_TICKS:
            self._unsolved_told = False
        elif not (delivery.fault or self._unsolved_told):
            self._unsolved_told = True
            self._log.warning(
                f"no solve has met the deadline of {milliseconds(configuration.settings.deadline)} "
                f"for {_MANY_TICKS} ticks, so the reference is not followed; shorten the horizon, "
                "or allow a longer latency"
            )
        if configuration.wiring.command.type != "Command" and (advice := self._timekeeper.advice()):
            self._log.warning(advice)
        if configuration.action:
            configuration.action.on_tick(tick.x, tick.stamp)

    def _report_adaptation(self, tick: TickInput, step: Step) -> None:
        self._unmeasured = {**self._ladder.refused_measurements, **tick.measured.faults}
        self.health.record_adaptation(step.ranges, self._unmeasured)
        if self._unmeasured:
            causes = "; ".join(self._unmeasured.values())
            self._log.warning(f"{UNMEASURED}: {causes}", throttle_duration_sec=5.0)
        self._grant_change_if_safe()

    def on_state(self, topic: str, message: Any) -> None:
        """Put the message into the state. If that completes a sample, it may start a tick."""
        settings, now = self._configuration.settings, self._now()
        timeout, skew = settings.state_timeout * 1e9, settings.state_skew * 1e9
        accepts = partial(self._accepts, self._state_publishers.get(topic))
        try:
            sample = self.parts.take(topic, message, now, timeout, skew, accepts)
        except ValueError as error:
            self._reject(topic, str(error))
            return
        if sample is not None:
            x, stamp = sample
            if self._timekeeper.note_state(stamp, None if self._simulated else now):
                self._staleness.set(settings.state_timeout)
            self._configuration.target.see(x, now)
            self._ticks.on_sample(x, stamp, now)

    def on_measurement(self, topic: str, message: Any) -> None:
        timeout = self._configuration.settings.measurement_timeout * 1e9
        accepts = partial(self._accepts, self._measured_publishers.get(topic))
        self._inbox.take(topic, message, self._now(), timeout, accepts)

    def _measurements(self, stamp: int) -> TickMeasurements:
        """Return what has come for the tick at this time, without waiting for anything."""
        self._topics.fetch_measurements()
        configuration, now = self._configuration, self._now()
        timeout = configuration.settings.measurement_timeout * 1e9
        return self._inbox.at(stamp, now, timeout, 0 if configuration.on_grid else now - stamp)

    def announce_change(self) -> None:
        """Begin the return to the file's ranges. The callers hear when it is complete."""
        self._change_time = self._configuration.settings.change_time
        self._ladder.announce_change(self._change_time)
        self._log.info("a change is announced, so the controller returns to the file's ranges")
        self._grant_change_if_safe()

    def _grant_change_if_safe(self) -> None:
        announcements = self._configuration.announcements
        if announcements and not self._ladder.awaits_wide_plan:
            announcements.grant(self._change_time)

    def _begin(self, due: Due) -> None:
        """Run a tick up to its end, or to its pause."""
        tick = self._tick(due)
        paused = next(tick, False)
        if paused:
            self._waiting = tick

    def _ask_solver(self, request: Request, stamp: int, started: float) -> bool:
        """Set the deadline too, and return whether the solver has finished already."""
        settings = self._configuration.settings
        if settings.latest_send is None:
            deadline = started + settings.deadline
            self._deadline.set(deadline - time.monotonic())
        else:  # it counts from the tick and on the node's clock, as the latency does
            now = self._now()
            seconds = settings.time_to_solve((now - stamp) / 1e9)
            deadline = time.monotonic() + seconds + PATIENCE * self._simulated
            self._clock_deadline.set(now + round(seconds * 1e9), patient=False)
        self._supervisor.submit(request, settings.method, deadline)
        return self._supervisor.poll()

    def on_solver_news(self) -> None:
        if self._supervisor.poll():
            self._finish_waiting_tick()

    def _finish_waiting_tick(self) -> None:
        tick, self._waiting = self._waiting, None
        if tick is not None:
            next(tick, False)

    def report(self) -> list[Any]:
        """Return the diagnostics, and tell the console of a topic that leads nowhere."""
        missing = self._missing() if self.health.lacks_state else ""
        if time.monotonic() - self._activated > _QUIET_START:
            if self.health.lacks_state:
                self._log.warning(self.health.complaint(missing), throttle_duration_sec=5.0)
            elif unheard := self._topics.unheard_commands():
                self._log.warning(unheard, throttle_duration_sec=30.0)
        workshop, measured = self._configuration.workshop, self._configuration.wiring.measured
        if silent := [each.source for each in measured if each.name in self._unmeasured]:
            self.health.explain_unmeasured(self._topics.loose_ends(silent))
        if workshop and workshop.fault:
            message = f"lost the process that prepares narrower ranges: {workshop.fault}"
            self.health.note("ranges", WARN, message)
        return self.health.report(self._supervisor, missing)

    def on_fault(self, message: str) -> None:
        """An unexpected error broke a callback off: make the plant safe, and start afresh."""
        self._send_safe_input()
        self._abandon(message)
        self.health.note("control", ERROR, message)

    def close(self) -> None:
        self._send_safe_input()
        self._abandon("the controller was deactivated")
        self._configuration.target.stop()
        for timed in (
            self._ticks,
            self._outbox,
            self._deadline,
            self._clock_deadline,
            self._staleness,
        ):
            timed.destroy()

    def _publishers_of(self, sources: Iterable[StateSource]) -> dict[str, Publishers]:
        """Return what tells the publishers apart, for each topic of joints."""
        period = self._configuration.problem.sample_time
        silence = min(max(_SILENCE[0], _SILENCE[1] * period), _SILENCE[2])
        return {
            source.topic: Publishers(silence, partial(self._has_several_publishers, source.topic))
            for source in sources
            if source.type == "JointState"
        }

    def _accepts(self, publishers: Publishers | None, values: dict[int, float]) -> bool:
        number = self._topics.message_number
        return not (number and publishers) or publishers.accepts(number, values, time.monotonic())

    def _has_several_publishers(self, topic: str) -> bool:
        return len(self._topics.publishers_of(topic)) > 1

    def _reject(self, topic: str, cause: str) -> None:
        reason = f"ignored a sample on {topic}: {cause}"
        if len(publishers := self._topics.publishers_of(topic)) > 1:
            reason += f"; the topic has {len(publishers)} publishers: {', '.join(publishers)}"
        self.health.record_rejection(reason)
        self._log.warning(reason, throttle_duration_sec=5.0)

    def _on_stale(self) -> None:
        settings = self._configuration.settings
        message = f"no usable state for {settings.state_timeout:g} s"
        if settings.safe_input_when_stale:
            self._send_safe_input()
        self._abandon(message)
        self._staleness.set(settings.state_timeout)
        self.health.record_stale()
        self._log.error(
            "; ".join(filter(None, (message, self._missing()))), throttle_duration_sec=5
        )

    def _missing(self) -> str:
        timeout = self._configuration.settings.state_timeout * 1e9
        causes = (self.parts.missing(self._now(), timeout), *self._topics.loose_ends())
        return "; ".join(filter(None, causes))

    def _send_safe_input(self) -> None:
        self._holding = False
        self._topics.send_command(self._ladder.stop())
        if warning := self._configuration.safe_input_warning:
            self._log.warning(f"control has stopped: {warning}", throttle_duration_sec=5.0)

    def _abandon(self, reason: str) -> None:
        self._waiting = None
        self._ticks.stop()
        self._cancel_deadline()
        self._supervisor.collect()
        self._break_history()
        if self._outbox.clear():
            self._ladder.doubt("a command was never sent", self._timekeeper.ticks_affected(0.0))
        if self._configuration.action:
            self._configuration.action.abort(reason)
        if self._configuration.announcements:
            self._configuration.announcements.refuse(reason)

    def _cancel_deadline(self) -> None:
        self._deadline.cancel()
        self._clock_deadline.cancel()

    def _break_history(self, lost: int | None = None) -> None:
        self._gap = True
        self._ladder.gap(lost, held=self._holding)

    def _now(self) -> int:
        return int(self._clock.now().nanoseconds)


def _withheld(step: Step, fault: str) -> Step:
    """Return a step whose command has gone out at a time that its certificate does not cover."""
    if TIMING_FAULT in step.detail:
        return step
    detail = "; ".join(filter(None, (step.detail, f"{TIMING_FAULT}: {fault}")))
    return step.but(
        certified=False,
        source=Source.BEST_EFFORT,
        certified_steps=0,
        cost_bound=None,
        detail=detail,
    )


def _detail(step: Step, delivery: Delivery, method: str, measured: TickMeasurements) -> str:
    """Return the step's own `detail`, with what only the node knows of solver and topics."""
    notes = [step.detail, *measured.faults.values(), delivery.fault]
    cut_short = delivery.missed and step.source is Source.FIXED_GAIN and method != "fixed_gain"
    if cut_short and Failure.OUT_OF_TIME not in step.detail:
        notes.append(not_optimised(Failure.OUT_OF_TIME))
    return "; ".join(filter(None, notes))
