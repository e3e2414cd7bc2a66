"""Replaces a long sequence of linear conditions by a few that imply them all."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array, Indices


def knots_of(sequence: Array, weights: Array, tolerance: float) -> tuple[Indices, Array]:
    """Choose rows of `sequence`, the *knots*, and return their numbers and a slop for each.

    Every row y between two neighbouring knots a and b is a convex combination of them, plus an
    error r with |r| ≤ slop at both. So if knot · v + slop · |v| ≤ c at each knot, then y · v ≤ c
    for every row. Knots are added, by the rule of Douglas and Peucker, until no error's weighted
    sum exceeds `tolerance`. The first and last rows are always knots.
    """
    last = len(sequence) - 1
    slop = {0: np.zeros(len(weights)), last: np.zeros(len(weights))}
    spans = [(0, last)]
    while spans:
        a, b = spans.pop()
        between, chord = sequence[a + 1 : b] - sequence[a], sequence[b] - sequence[a]
        along = chord * weights**2
        shares = np.clip(between @ along / max(chord @ along, 1e-300), 0.0, 1.0)
        error = np.abs(between - np.outer(shares, chord))
        largest = error.max(axis=0, initial=0)
        if largest @ weights <= tolerance:
            slop[a], slop[b] = np.maximum(slop[a], largest), np.maximum(slop[b], largest)
        else:
            worst = a + 1 + int((error @ weights).argmax())
            slop[worst] = np.zeros(len(weights))
            spans += [(a, worst), (worst, b)]
    numbers = sorted(slop)
    return np.array(numbers), np.array([slop[number] for number in numbers])
