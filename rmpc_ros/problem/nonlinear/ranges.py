"""A tight range for a term in which names occur more than once, by cutting its box into pieces."""

from __future__ import annotations

import heapq
from collections.abc import Mapping
from itertools import count

from rmpc_ros.problem.formulas import ExpressionError
from rmpc_ros.problem.intervals import Interval
from rmpc_ros.problem.terms import Term

_MOST_CUTS, _CUTS_TIMES_NAMES = 200, 4_000  # for each end of a range
_CLOSE_ENOUGH = 0.01  # of the range's width


def tight_range(term: Term, box: Mapping[str, Interval]) -> Interval:
    """Return an interval that holds every value of the term on the box."""
    own = {name: box[name] for name in sorted(term.parameters)}
    low, high = term.range(own)
    tolerance = _CLOSE_ENOUGH * (high - low)
    if not tolerance:
        return low, high
    return max(low, _least(term, own, 1, tolerance)), min(high, -_least(term, own, -1, tolerance))


def _least(term: Term, box: dict[str, Interval], sign: int, tolerance: float) -> float:
    """Bound sign · term from below. Each round cuts the piece with the lowest bound in two."""

    def bound(piece: Mapping[str, Interval]) -> float:
        try:
            return min(sign * end for end in term.over(piece))
        except (ExpressionError, OverflowError):  # a smaller piece may do
            return float("-inf")

    order = count()  # which decides ties, so that pieces are never compared
    pieces = [(bound(box), next(order), box)]
    for _ in range(min(_MOST_CUTS, _CUTS_TIMES_NAMES // term.parameters.total())):
        lowest, _, piece = pieces[0]
        middle = {name: ((low + high) / 2,) * 2 for name, (low, high) in piece.items()}
        if bound(middle) - lowest <= tolerance:
            break
        name = max(piece, key=lambda each: _share(piece[each], box[each]))
        (low, high), (cut, _) = piece[name], middle[name]
        heapq.heappop(pieces)
        for half in (piece | {name: (low, cut)}, piece | {name: (cut, high)}):
            heapq.heappush(pieces, (max(bound(half), lowest), next(order), half))
    return pieces[0][0]


def _share(part: Interval, whole: Interval) -> float:
    return (part[1] - part[0]) / (whole[1] - whole[0]) if whole[0] < whole[1] else 0.0
