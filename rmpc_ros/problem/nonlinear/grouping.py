"""Gathers the terms of a matrix into few groups, since each becomes a block of its own.

A group is one sum of terms, and the *pattern* of numbers by which it enters the matrix. The sum
gets one range, which is narrower than those of its terms together wherever they are related.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeVar

from rmpc_ros.problem.reading.affine import ONE, Sum, collect
from rmpc_ros.problem.terms import Term

Place = tuple[int, int]  # a row and a column
_Key = TypeVar("_Key", bound=Hashable)
_Part = TypeVar("_Part", bound=Hashable)
_SAME = 1e-13  # relative, for two numbers that differ only by rounding


class Group(NamedTuple):
    total: Sum
    pattern: dict[Place, float]


def grouped(entries: Mapping[Place, Mapping[Term, float]]) -> list[Group]:
    """Return groups that add up to the entries, less their constant parts.

    The terms with one pattern form a group, or the entries with one sum if that gives fewer.
    """
    of_entry = {
        place: {term: size for term, size in total.items() if term != ONE and size}
        for place, total in entries.items()
    }
    of_term: dict[Term, dict[Place, float]] = {}
    for place, total in of_entry.items():
        for term, size in total.items():
            of_term.setdefault(term, {})[place] = size
    by_pattern = [Group(collect([*terms.items()]), at) for at, terms in _multiples(of_term)]
    by_entry = [Group(collect([*terms.items()]), at) for terms, at in _multiples(of_entry)]
    return min(by_pattern, by_entry, key=len)


def _multiples(
    vectors: Mapping[_Key, dict[_Part, float]],
) -> list[tuple[dict[_Part, float], dict[_Key, float]]]:
    """Return each direction among the vectors, with the multiple of it that each of its own is."""
    found: list[tuple[dict[_Part, float], dict[_Key, float]]] = []
    for key, vector in vectors.items():
        for direction, members in found:
            if factor := _ratio(vector, direction):
                members[key] = factor
                break
        else:
            found += [(vector, {key: 1.0})] if vector else []
    return found


def _ratio(vector: dict[_Part, float], direction: dict[_Part, float]) -> float:
    """Return the number that turns `direction` into `vector`, or zero if there is none."""
    if vector.keys() != direction.keys():
        return 0.0
    first, *others = (vector[part] / size for part, size in direction.items())
    return first if all(abs(other - first) <= _SAME * abs(first) for other in others) else 0.0
