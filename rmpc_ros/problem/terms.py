"""Products, quotients and functions of uncertain parameters, such as k/m, with their ranges."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import cached_property, lru_cache

from rmpc_ros.problem import intervals
from rmpc_ros.problem.intervals import Interval

_PIECES = 64  # into which the box is cut when a parameter occurs twice in a term
_WINDOWS = 64  # places along a parameter's range at which a short move is judged


@dataclass(frozen=True)
class Compound:
    """function(Σ coefficient·term). A number as `function` is a power, and 1 leaves the sum."""

    function: str | float
    summands: tuple[tuple[Term, float], ...]

    @cached_property
    def name(self) -> str:
        parts = []
        for term, size in self.summands:
            factor = f"{size:.14g}"
            if term.factors:
                factor = term.name if size == 1 else f"{factor}*{term.name}"
            parts.append(factor)
        inner = f"({' + '.join(parts)})"
        if isinstance(self.function, str):
            return self.function + inner
        return inner if self.function == 1 else f"({inner}^{self.function:.14g})"

    def over(self, box: Mapping[str, Interval]) -> Interval:
        parts = [intervals.product(t.over(box), (size, size)) for t, size in self.summands]
        total = sum(low for low, _ in parts), sum(high for _, high in parts)
        if isinstance(self.function, str):
            return intervals.image(self.function, total)
        return intervals.power(total, self.function)


def _name(factor: str | Compound) -> str:
    return factor if isinstance(factor, str) else factor.name


@dataclass(frozen=True, eq=False)
class Term:
    """A product of whole powers of parameters and compounds. Terms of one name are equal."""

    factors: tuple[tuple[str | Compound, int], ...] = ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def __mul__(self, other: Term) -> Term:
        merged: dict[str, tuple[str | Compound, int]] = {}
        for factor, power in self.factors + other.factors:
            merged[_name(factor)] = factor, power + merged.get(_name(factor), (factor, 0))[1]
        return Term(tuple(merged[name] for name in sorted(merged) if merged[name][1]))

    @cached_property
    def name(self) -> str:
        def written(sign: int) -> list[str]:
            chosen = [(_name(f), sign * power) for f, power in self.factors if sign * power > 0]
            return [name if power == 1 else f"{name}^{power}" for name, power in chosen]

        return "/".join(["*".join(written(1)) or "1", *written(-1)])

    @cached_property
    def parameters(self) -> Counter[str]:
        """How often each parameter occurs."""
        found: Counter[str] = Counter()
        for factor, _ in self.factors:
            if isinstance(factor, str):
                found[factor] += 1
            else:
                for term, _ in factor.summands:
                    found += term.parameters
        return found

    def over(self, box: Mapping[str, Interval]) -> Interval:
        """Interval arithmetic, which is exact if no parameter occurs twice."""
        result = (1.0, 1.0)
        for factor, power in self.factors:
            base = box[factor] if isinstance(factor, str) else factor.over(box)
            result = intervals.product(result, intervals.power(base, power))
        return result

    def at(self, values: Mapping[str, float]) -> float:
        return self.over({name: (values[name],) * 2 for name in self.parameters})[0]

    def range(self, box: Mapping[str, Interval], pieces: int = _PIECES) -> Interval:
        """An interval that holds every value on the box, cut into at most so many pieces."""
        return _range(self, tuple((name, box[name]) for name in sorted(self.parameters)), pieces)

    def sway(self, box: Mapping[str, Interval], varying: Set[str]) -> float:
        """A bound on half the width of its values, while only the `varying` parameters move."""
        moving = [f for f in self.factors if varying & Term((f,)).parameters.keys()]
        low, high = Term(tuple(moving)).range(box)
        held = Term(tuple(f for f in self.factors if f not in moving)).range(box)
        return max(map(abs, held)) * (high - low) / 2

    def sway_within(
        self, box: Mapping[str, Interval], varying: Set[str], travel: Mapping[str, float]
    ) -> float:
        """As `sway`, where some parameters move by no more than their `travel`."""
        bounds = [self.sway(box, varying)]
        for name in travel.keys() & self.parameters.keys():
            (low, high), most = box[name], travel[name]
            # Every such move begins between two of these places, and so lies in one window.
            places = [low + (high - low) * i / _WINDOWS for i in range(_WINDOWS + 1)]
            windows = [(a, min(b + most, high)) for a, b in itertools.pairwise(places)]
            bounds.append(max(self.sway({**box, name: each}, varying) for each in windows))
        return min(bounds)


@lru_cache(maxsize=1024)
def _range(term: Term, sides: tuple[tuple[str, Interval], ...], most: int) -> Interval:
    box = dict(sides)
    repeated = [name for name in box if term.parameters[name] > 1]
    count = max(n for n in range(1, most + 1) if n ** len(repeated) <= most)
    cuts = []
    for name in repeated:
        low, high = box[name]
        edges = [low + (high - low) * i / count for i in range(count)]
        cuts.append(list(itertools.pairwise([*edges, high])))
    pieces = [term.over(box | dict(zip(repeated, piece))) for piece in itertools.product(*cuts)]
    return min(low for low, _ in pieces), max(high for _, high in pieces)
