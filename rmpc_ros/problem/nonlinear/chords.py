"""The slope of a function's chord, (f(a) − f(b)) / (a − b), as a factor of a term."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

from rmpc_ros.problem.intervals import Interval, image, power, product, total
from rmpc_ros.problem.terms import Compound, Term

_ZERO = ((Term(), 0.0),)
_PIECES = 64  # of the way from b to a
_APART = 1e-5  # of their size. Nearer than that, the quotient would lose too many digits.


def _one_plus(sign: float, a: Interval) -> Interval:
    """The range of 1 + sign · a²."""
    return total((1.0, 1.0), product((sign, sign), power(a, 2)))


def _negative(a: Interval) -> Interval:
    return -a[1], -a[0]


_DERIVATIVES: dict[str, Callable[[Interval], Interval]] = {
    "sqrt": lambda a: product((0.5, 0.5), power(a, -0.5)),
    "exp": lambda a: image("exp", a),
    "log": lambda a: power(a, -1),
    "sin": lambda a: image("cos", a),
    "cos": lambda a: _negative(image("sin", a)),
    "tan": lambda a: _one_plus(1, image("tan", a)),
    "abs": lambda a: (1.0 if a[0] > 0 else -1.0, -1.0 if a[1] < 0 else 1.0),
    "asin": lambda a: power(_one_plus(-1, a), -0.5),
    "acos": lambda a: _negative(power(_one_plus(-1, a), -0.5)),
    "atan": lambda a: power(_one_plus(1, a), -1),
    "sinh": lambda a: image("cosh", a),
    "cosh": lambda a: image("sinh", a),
    "tanh": lambda a: _one_plus(-1, image("tanh", a)),
}
_BENT_ONE_WAY = ("sqrt", "exp", "log", "abs", "cosh")  # as is each power that is not whole


@dataclass(frozen=True)
class Chord(Compound):
    """The slope of a compound's function, from its argument's value at rest to the present one."""

    at_rest: tuple[tuple[Term, float], ...] = ()  # the summands, which then hold only parameters

    @cached_property
    def name(self) -> str:
        """Terms of one name count as equal, so it holds both ends."""
        ends = Compound(self.function, self.summands), Compound(1.0, self.at_rest or _ZERO)
        return f"chord[{ends[0].name} from {ends[1].name[1:-1]}]"

    def over(self, box: Mapping[str, Interval]) -> Interval:
        a, b = (Compound(1.0, each).over(box) for each in (self.summands, self.at_rest))
        return chord_range(self.function, a, b)


@lru_cache(maxsize=4096)
def chord_range(function: str | float, a: Interval, b: Interval) -> Interval:
    """Return the range of the chord's slope, for any point of `a` and any of `b`.

    A number as `function` is a power that is not whole. Raises ExpressionError or OverflowError if
    there is no finite range.
    """
    if function in _BENT_ONE_WAY or not isinstance(function, str):
        # The slope then rises with both points, or falls with both.
        ends = [_between_points(function, *points) for points in zip(a, b)]
        return min(low for low, _ in ends), max(high for _, high in ends)

    # The slope is the mean of the derivative on the way from one point to the other.
    shares = [k / _PIECES for k in range(_PIECES + 1)]
    way = [(b[0] + s * (a[0] - b[0]), b[1] + s * (a[1] - b[1])) for s in shares]
    pieces = [_derivative(function, (min(p[0], q[0]), max(p[1], q[1]))) for p, q in pairwise(way)]
    low, high = (math.fsum(side) / _PIECES for side in zip(*pieces))
    if _are_apart(a, b):
        least, most = _quotient(function, a, b)
        return max(low, least), min(high, most)
    return low, high


def _between_points(function: str | float, a: float, b: float) -> Interval:
    if _are_apart((a, a), (b, b)):
        return _quotient(function, (a, a), (b, b))
    return _derivative(function, (min(a, b), max(a, b)))


def _are_apart(a: Interval, b: Interval) -> bool:
    return max(a[0] - b[1], b[0] - a[1]) > _APART * max(map(abs, (*a, *b)))


def _quotient(function: str | float, a: Interval, b: Interval) -> Interval:
    at_a, at_b = (
        image(function, each) if isinstance(function, str) else power(each, function)
        for each in (a, b)
    )
    rounding = 4e-16 * max(map(abs, (*at_a, *at_b)))
    rise = total(total(at_a, _negative(at_b)), (-rounding, rounding))
    return product(rise, power(total(a, _negative(b)), -1))


def _derivative(function: str | float, a: Interval) -> Interval:
    if isinstance(function, str):
        return _DERIVATIVES[function](a)
    return product((function, function), power(a, function - 1))
