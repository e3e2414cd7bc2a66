"""The controller's topics: what it listens to, and the messages that it makes of a step."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.subscription import Subscription
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Header

from rmpc_ros.arrays import Array
from rmpc_ros.msg import Prediction, Ranges, Reference, Status
from rmpc_ros.nodes.endpoints import advertise, message_class, subscribe, to_stamp, waiting_messages
from rmpc_ros.prediction.step import Step
from rmpc_ros.problem import Problem
from rmpc_ros.signals.fields import PACKAGES, from_stamp
from rmpc_ros.signals.measurements.inbox import TickMeasurements
from rmpc_ros.signals.sources import StateSource
from rmpc_ros.signals.wiring import Wiring

# The parts of a split JointState come back to back, and none may push another out of the queue.
# Ticks on the grid need every sample, too.
_DEEP_QUEUE = 10
_HAS_MESSAGE_INFO = hasattr(Subscription, "CallbackType")  # Humble's rclpy has none


@dataclass(frozen=True, eq=False)
class TickInput:
    """What one tick answers: a state, and the reference at that time."""

    stamp: int  # nanoseconds on the node's clock
    x: Array
    reference: Array  # (n,), at step 0
    gap: bool  # it does not follow the last tick's sample
    measured: TickMeasurements = field(default_factory=TickMeasurements)


class Topics:
    """Hands messages on, and turns steps into messages.

    The topics outlast a cleanup, so that the last command is still delivered. Only a configure
    with another wiring replaces them.
    """

    def __init__(
        self,
        node: Node,
        on_state: Callable[[str, Any], None],
        on_reference: Callable[[Array], None],
        on_trajectory: Callable[[Any], None],
        on_standard_reference: Callable[[Any], None] = lambda message: None,
        on_measurement: Callable[[str, Any], None] = lambda topic, message: None,
    ) -> None:
        self._node, self._clock = node, node.get_clock()
        self._on_state, self._on_trajectory = on_state, on_trajectory
        self._on_standard_reference = on_standard_reference
        self._on_measurement = on_measurement
        self.message_number: int | None = None  # that its publisher gave the message in hand
        self._wiring: Wiring | None = None
        self._on_grid = False
        self._command: Any = None
        self._subscriptions: list[Any] = []
        self._measured_topics: set[str] = set()
        self._measured_alone: dict[str, Any] = {}  # the subscriptions that carry no state, by topic
        self._status = advertise(node, Status, "~/status")
        self._prediction = advertise(node, Prediction, "~/prediction")
        self._ranges = advertise(node, Ranges, "~/ranges")

        def reference(message: Reference) -> None:
            on_reference(np.array(message.x))

        subscribe(node, Reference, "reference", reference, reliable=True)

    def connect(self, wiring: Wiring, on_grid: bool = False) -> None:
        """Create the topics that the parameters choose. Raises ValueError."""
        if (wiring, on_grid) == (self._wiring, self._on_grid):
            return
        self._disconnect()
        types = {source.topic: source.type for source in wiring.sources}
        for topic, name in types.items():
            with _naming("state_sources", topic):
                depth = _DEEP_QUEUE if name == "JointState" or on_grid else 1
                self._subscribe(name, topic, _receiver(self._take_state, topic), False, depth)
        for source in (each.source for each in wiring.measured):
            topic = source.topic
            self._measured_topics.add(topic)
            if topic not in types and topic not in self._measured_alone:
                with _naming("measured_sources", topic):
                    receive = _receiver(self._take_timed_measurement, topic)
                    self._subscribe(source.type, topic, receive, False, _DEEP_QUEUE)
                self._measured_alone[topic] = self._subscriptions[-1]
        if form := wiring.reference:
            with _naming("reference_topic", form.topic):
                self._subscribe(form.type, form.topic, self._on_standard_reference, True, 1)
        if topic := wiring.trajectory_topic:
            with _naming("trajectory_topic", topic):
                self._subscribe("JointTrajectory", topic, self._on_trajectory, True, 1)
        command = wiring.command
        with _naming("command_topic", command.topic):
            self._command = advertise(self._node, message_class(command.type), command.topic)
        self._wiring, self._on_grid = wiring, on_grid

    def fetch_measurements(self) -> None:
        """Hand on those that have arrived, which the executor might get to only after a tick."""
        for topic, subscription in self._measured_alone.items():
            for message, info in waiting_messages(subscription):
                self._take_measurement(topic, message, info)

    def send_command(self, u: Array, state_stamp: int = 0) -> Header:
        assert self._wiring is not None
        header = Header(stamp=self._clock.now().to_msg(), frame_id=self._wiring.command_frame)
        message = self._command.msg_type()
        self._wiring.command.write(message, u)
        if hasattr(message, "header"):
            message.header = header
        if hasattr(message, "state_stamp"):
            message.state_stamp = to_stamp(state_stamp)
        self._command.publish(message)
        return header

    def send_step(self, problem: Problem, tick: TickInput, step: Step, missed: bool) -> Status:
        """Publish the command, and then what explains it."""
        return self.explain(problem, tick, step, missed, self.send_command(step.u, tick.stamp))

    def explain(
        self, problem: Problem, tick: TickInput, step: Step, missed: bool, sent: Header
    ) -> Status:
        """Publish the status, the prediction and the ranges of a command that has gone out."""
        status = _status(sent, tick, step, missed)
        self._status.publish(status)
        self._prediction.publish(_prediction(problem, tick, step))
        if problem.adaptation:
            self._ranges.publish(_ranges(status, step))
        return status

    def flush(self) -> None:
        """Give the last command a moment to arrive before its publisher goes."""
        if self._command:
            self._command.wait_for_all_acked(Duration(seconds=0.5))

    def publishers_of(self, topic: str) -> list[str]:
        """Name the node of each publisher of a topic."""
        found = self._node.get_publishers_info_by_topic(topic)
        return [f"{each.node_namespace.rstrip('/')}/{each.node_name}" for each in found]

    def loose_ends(self, sources: Iterable[StateSource] | None = None) -> list[str]:
        """Say which sources nothing publishes, and where else their type is to be had.

        By default, they are those of the state.
        """
        assert self._wiring is not None
        node, found = self._node, []
        sources = self._wiring.sources if sources is None else sources
        for topic, name in {each.topic: each.type for each in sources}.items():
            kind, resolved = f"{PACKAGES[name]}/msg/{name}", node.resolve_topic_name(topic)
            types = {each.topic_type for each in node.get_publishers_info_by_topic(topic)}
            if kind in types:
                continue
            text = f"nothing publishes {name} on {resolved}"
            if types:
                text += f", which has {', '.join(sorted(types))}"
            others = [
                other
                for other, kinds in node.get_topic_names_and_types()
                if kind in kinds and other != resolved and node.count_publishers(other)
            ]
            found.append(f"{text}, but something does on {', '.join(others)}" if others else text)
        return found

    def unheard_commands(self) -> str:
        """Say so if nothing subscribes to the commands."""
        if self._command.get_subscription_count():
            return ""
        return f"nothing takes the {self._command.msg_type.__name__} on {self._command.topic_name}"

    def _take_state(self, topic: str, message: Any, info: dict[str, Any]) -> None:
        self.message_number = info.get("publication_sequence_number")
        if topic in self._measured_topics:  # first, since the state may start a tick
            self._on_measurement(topic, message)
        self._on_state(topic, message)

    def _take_measurement(self, topic: str, message: Any, info: dict[str, Any]) -> None:
        self.message_number = info.get("publication_sequence_number")
        self._on_measurement(topic, message)

    def _take_timed_measurement(self, topic: str, message: Any, info: dict[str, Any]) -> None:
        """Read any simulated time first, or a message without a stamp could seem a step old."""
        for subscription in self._node.subscriptions:
            if subscription.msg_type is Clock:
                for time, _ in waiting_messages(subscription):
                    subscription.callback(time)
        self._take_measurement(topic, message, info)

    def _subscribe(
        self, name: str, topic: str, callback: Callable, reliable: bool, depth: int
    ) -> None:
        self._subscriptions.append(
            subscribe(
                self._node, message_class(name), topic, callback, reliable=reliable, depth=depth
            )
        )

    def _disconnect(self) -> None:
        self.flush()
        if self._command:
            self._node.destroy_publisher(self._command)
        while self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.pop())
        self._measured_topics, self._measured_alone = set(), {}
        self._wiring = self._command = None


def _receiver(take: Callable[[str, Any, dict[str, Any]], None], topic: str) -> Callable:
    """Return a subscription's callback, which asks for each message's info if rclpy has any."""
    return partial(take, topic) if _HAS_MESSAGE_INFO else lambda message: take(topic, message, {})


@contextmanager
def _naming(parameter: str, topic: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # rclpy's errors for names, types and QoS share no base class
        raise ValueError(f"parameter {parameter}: cannot use the topic {topic}: {error}") from None


def _status(header: Header, tick: TickInput, step: Step, missed: bool) -> Status:
    tightest = step.tightest
    return Status(
        header=header,
        state_stamp=to_stamp(tick.stamp),
        x=tick.x.tolist(),
        reference=tick.reference.tolist(),
        u=step.u.tolist(),
        source=str(step.source),
        certified=bool(step.certified),
        cost_bound=math.nan if step.cost_bound is None else float(step.cost_bound),
        solve_time=step.solve_time,
        latency=(from_stamp(header.stamp) - tick.stamp) / 1e9,
        deadline_missed=missed,
        gap=tick.gap,
        certified_steps=int(min(step.certified_steps, Status.FOR_ALL_TIME)),
        tightest_limit=tightest.limit if tightest else "",
        tightest_step=int(tightest.step) if tightest else 0,
        tightest_margin=float(tightest.margin) if tightest else math.nan,
        soft_limits=[each.limit for each in step.soft],
        soft_excess=[-float(each.margin) for each in step.soft],
        infeasible=bool(step.infeasible),
        model_violation=bool(step.model_violation),
        equilibrium=[] if step.equilibrium is None else step.equilibrium.tolist(),
        reference_admissible=bool(step.reference_admissible),
        detail=step.detail,
    )


def _ranges(status: Status, step: Step) -> Ranges:
    return Ranges(
        header=status.header,
        state_stamp=status.state_stamp,
        names=list(step.ranges),
        low=[float(low) for low, _ in step.ranges.values()],
        high=[float(high) for _, high in step.ranges.values()],
    )


def _prediction(problem: Problem, tick: TickInput, step: Step) -> Prediction:
    message = Prediction(
        sample_time=float(problem.sample_time),
        state_names=list(problem.states),
        input_names=list(problem.inputs),
    )
    message.header.stamp = to_stamp(tick.stamp)
    if step.prediction is not None:
        for part in ("states", "inputs", "lower", "upper"):
            setattr(message, part, getattr(step.prediction, part).ravel().tolist())
    return message
