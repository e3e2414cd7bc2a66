"""Tells the publishers of one topic apart, and keeps each state with the one that had it first.

rclpy does not say who sent a message. But each publisher numbers its own, so the messages of two
fall into two rising sequences.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

_MOST_MISSED = 50  # messages in a row, after which a publisher counts as a new one
_MOST_REMEMBERED = 16
_LEAP = 0.05  # radians or metres; no joint comes to exact zeros from further in one message


@dataclass(eq=False)
class _Publisher:
    number: int  # of its last message
    values: Mapping[int, float]
    first_heard: float
    last_heard: float
    only_zeros: bool = True
    turned_away: _Publisher | None = None  # in favour of this one
    is_rival: bool = False  # it has published side by side with that one


class Publishers:
    """The publishers of one topic. Times are in seconds."""

    def __init__(self, patience: float, several: Callable[[], bool]) -> None:
        """One that is silent for `patience` has gone. `several` asks the ROS graph."""
        self._patience, self._several = patience, several
        self._known: list[_Publisher] = []
        self._owners: dict[int, _Publisher] = {}  # by the number of a state

    def accepts(self, number: int, values: Mapping[int, float], now: float) -> bool:
        """Return whether to use these values yet. Raises ValueError for a second publisher's."""
        sender = self._sender(number, values, now)
        for other in self._known:
            other.is_rival = other.is_rival or other.turned_away is sender
        if sender.only_zeros and now - sender.first_heard < self._patience and self._several():
            return False  # it may be a placeholder, such as joint_state_publisher, that came first

        for owner in {self._owners.get(i, sender) for i in values} - {sender}:
            present = now - owner.last_heard < self._patience and self._several()
            if sender.is_rival or (present and (sender.only_zeros or not owner.only_zeros)):
                sender.turned_away = owner
                raise ValueError("it comes from a second publisher of the same state")
        self._owners.update(dict.fromkeys(values, sender))
        return True

    def _sender(self, number: int, values: Mapping[int, float], now: float) -> _Publisher:
        """Of the sequences that this number may continue, take the one with the nearest values."""

        def change(each: _Publisher) -> float:
            return sum(abs(value - each.values.get(i, value)) for i, value in values.items())

        def unlikeness(each: _Publisher) -> tuple[bool, float, int]:
            return each.values.keys() != values.keys(), change(each), number - each.number

        possible = [each for each in self._known if 0 < number - each.number <= _MOST_MISSED]
        zeros = not any(values.values())
        sender = min(possible, key=unlikeness, default=None)
        if sender is None or (zeros and change(sender) > _LEAP and self._several()):
            sender = _Publisher(number, values, now, now)
            recent = sorted(self._known, key=lambda each: each.last_heard)[-_MOST_REMEMBERED:]
            self._known = [*recent, sender]
        sender.number, sender.values, sender.last_heard = number, values, now
        sender.only_zeros = sender.only_zeros and zeros
        return sender
