"""Values by name as text, for ROS parameters and the command line: `attack=0, pitch=10`.

A ROS parameter cannot hold a mapping. It also cannot be both a value and a group of others, since
`ros2 param dump` fails on that. So `reference.pitch` is no parameter, but an edit of this text.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from rmpc_ros.problem.reading.parser import plain_signs

AUTO, FREE = "auto", "free"
Value = float | tuple[float, ...]  # several are for the steps of the horizon

_LONGEST = 100_000  # characters
_BASE = re.compile(rf"\s*({AUTO}|[-+.\d][-+.\deE]*)\s*,")
_VALUE = re.compile(r"\s*(\[[^\]]*\]|[^\s,]+)\s*,?")


@dataclass(frozen=True)
class Assignments:
    """Some values by name, in which None frees a name, and what they are laid over, if anything."""

    values: Mapping[str, Value | None] = field(default_factory=dict)
    base: str | tuple[float, ...] = ()  # AUTO for the file's values, or else a list

    def __str__(self) -> str:
        """The text that `parse_assignments` reads, which YAML takes for a plain string."""
        base = [AUTO] if self.base == AUTO else [repr(number) for number in self.base]
        words = (f"{name}={_spelt(value)}" for name, value in self.values.items())
        return ", ".join([*base, *words])

    def over(self, base: Mapping[str, Any]) -> dict[str, Any]:
        """Return the `base` with these values, and without the names that are freed."""
        return {name: value for name, value in {**base, **self.values}.items() if value is not None}


def is_by_name(value: object) -> bool:
    """Return whether a parameter's value or an option is meant as values by name."""
    words = value if isinstance(value, list) else [value]
    return any(isinstance(word, str) and re.search(r"[=:]", word) for word in words)


def parse_assignments(value: str | Iterable[str]) -> Assignments:
    """Read `a=1, b=[2, 3]`, `{a: 1}` or a list of such words. Raises ValueError."""
    text = plain_signs(value if isinstance(value, str) else ", ".join(value)).strip()
    if len(text) > _LONGEST:
        raise ValueError(f"expected at most {_LONGEST:,} characters")
    if text[:1] + text[-1:] in ("{}", "[]"):
        text = text[1:-1].strip()
    sign, at, base, values = "=" if "=" in text else ":", 0, [], {}
    while found := _BASE.match(text, at):
        base.append(found[1])
        at = found.end()
    while at < len(text):
        end = text.find(sign, at)
        found, name = _VALUE.match(text, end + 1), text[at:end].strip().strip("'\"")
        if end < 0 or not name or not found:
            raise ValueError("expected NAME=VALUE")
        if name in values:
            raise ValueError(f"{name} is given twice")
        values[name], at = _value(found[1]), found.end()
    return Assignments(values, AUTO if base == [AUTO] else tuple(map(_number, base)))


def _value(word: str) -> Value | None:
    if word.startswith("["):
        return tuple(_number(each) for each in word[1:-1].replace(",", " ").split())
    return None if word == FREE else _number(word)


def _number(word: str) -> float:
    try:
        number = float(word)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"expected a finite number like 0.5, found {word[:60]!r}")
    return number


def _spelt(value: Value | None) -> str:
    if value is None:
        return FREE
    return str(list(value)) if isinstance(value, tuple) else repr(value)
