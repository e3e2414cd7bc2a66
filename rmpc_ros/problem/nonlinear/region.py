"""How far beyond its limits a continuous plant can get before the next sample.

A box that grows with time holds every motion if none can cross a face. So each face moves out at
least as fast as the plant can move across it, which interval arithmetic bounds. A face also stops
where the plant can only move inwards.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

from rmpc_ros.problem import intervals
from rmpc_ros.problem.formulas import Expression, ExpressionError, Operation, names_in
from rmpc_ros.problem.intervals import Interval

_SLICES, _MOST_SLICES = 16, 1024  # of the time
_TRIES, _HALVINGS = 8, 12
_SPARE = 1.1  # times the growth that seems needed in one slice

Box = dict[str, Interval]


class RunawayError(ValueError):
    """No bound was found on where the plant can get to."""


def inner_signals(tree: Expression, signals: Collection[str]) -> Iterator[str]:
    """Yield each of the `signals` that stands in a function, in a power or in a divisor."""
    if not isinstance(tree, Operation):
        return
    for place, operand in enumerate(tree.operands):
        if tree.operator in ("+", "-", "*") or (tree.operator, place) == ("/", 0):
            yield from inner_signals(operand, signals)
        else:
            yield from (name for name in names_in(operand) if name in signals)


def multiplied_signals(tree: Expression, signals: Collection[str]) -> Iterator[str]:
    """Yield each of the `signals` that is multiplied or divided by a formula in any of them."""
    if not isinstance(tree, Operation):
        return
    sides = [[name for name in names_in(each) if name in signals] for each in tree.operands]
    if tree.operator in ("*", "/") and all(sides):
        yield from (*sides[0], *sides[1])
    else:
        for operand in tree.operands:
            yield from multiplied_signals(operand, signals)


def causes(rates: Mapping[str, Expression], signal: str) -> list[str]:
    """Return a signal, and then each name on which its motion depends, the nearest first."""
    found = [signal]
    for name in found:
        found += [
            each for each in dict.fromkeys(names_in(rates.get(name, 0.0))) if each not in found
        ]
    return found


def reachable(
    rates: Mapping[str, Expression], pushes: Mapping[str, float], start: Box, seconds: float
) -> Box:
    """Return a box that holds every motion from `start` for so long. Raises RunawayError.

    Each state in `rates` moves at its formula's value, give or take its push. The other names of
    `start` may move in any way within their ranges.
    """
    box, slices, left = dict(start), _SLICES, 1.0
    while left > 0:
        try:
            box = _after_slice(rates, pushes, box, seconds / slices)
            left -= 1 / slices
        except (ExpressionError, OverflowError, RunawayError) as error:
            slices *= 2
            if slices > _MOST_SLICES:
                cause = error if isinstance(error, ExpressionError) else "its motion has no bound"
                raise RunawayError(str(cause)) from None
    return box


def _after_slice(
    rates: Mapping[str, Expression], pushes: Mapping[str, float], box: Box, seconds: float
) -> Box:
    """Widen a guess at the box until each of its faces is shown to be far enough out."""
    guess = box
    for _ in range(_TRIES):
        wider = dict(guess)
        for state, rate in rates.items():
            low, high = (
                _Face(state, rate, pushes[state], side, guess).safe_place(box[state][side], seconds)
                for side in (0, 1)
            )
            wider[state] = low, high
        if wider == guess:
            return guess
        guess = wider
    raise RunawayError


class _Face:
    """One side of one state's range: 0 is the lower. All else is anywhere in the `guess`."""

    def __init__(self, state: str, rate: Expression, push: float, side: int, guess: Box) -> None:
        self._state, self._rate, self._push, self._side = state, rate, push, side
        self._guess, self._outwards = guess, 2 * side - 1

    def safe_place(self, edge: float, seconds: float) -> float:
        """Return the guess if the plant cannot pass it in this time, or else a wider place."""
        place = self._guess[self._state][self._side]
        needed = seconds * self._speed(edge, place)
        if needed <= abs(place - edge) or self._speed(place, place) <= 0:
            return place
        further = edge + self._outwards * _SPARE * needed
        if place * further < 0 and self._stops_at(0.0):  # as a level or a concentration does
            return 0.0
        if self._stops_at(further):  # a fast mode: draw the face in to about where that begins
            for _ in range(_HALVINGS):
                middle = (place + further) / 2
                place, further = (place, middle) if self._stops_at(middle) else (middle, further)
            further += (_SPARE - 1) * (further - edge)
        return further

    def _stops_at(self, place: float) -> bool:
        try:
            return self._speed(place, place) <= 0
        except ExpressionError:
            return False

    def _speed(self, first: float, last: float) -> float:
        """Bound the outward speed of the state while it is between two places."""
        box = self._guess | {self._state: (min(first, last), max(first, last))}
        return self._outwards * intervals.range_of(self._rate, box)[self._side] + self._push
