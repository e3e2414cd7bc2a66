"""The error that a faulty problem raises."""

from __future__ import annotations

import re
from collections.abc import Iterable

# The keys that have one or two places, by their section, for a key that is found in another.
SECTIONS = {
    "": "format sample_time horizon states inputs outputs parameters model constraints cost "
    "terminal reference table simulation operating_point estimation_error offset_free",
    "model": "A B M dynamics where vertices transfer time varying uncertainty disturbance "
    "delay latency state_age constant measured",
    "model.disturbance": "Bw bound names norm",
    "model.uncertainty": "blocks Bp Cq Dqu Cq_final",
    "constraints": "state input linear rate soft",
    "constraints.state": "min max",
    "constraints.input": "min max",
    "cost": "Q R P rate signal final_signal",
    "terminal": "H h",
    "table": "region edges axes",
    "simulation": "initial_state parameters dynamics",
}


class ProblemError(ValueError):
    """A problem cannot be used. The message reads `file:line: key: cause`, less what is unknown.

    Attributes:
        cause: What is wrong, and what was expected.
        source: The file, or "" if there is none.
        line: The line in that file, counted from 1, or None.
        key: The key at fault, such as "model.A", or "".

    Example:
        >>> from rmpc_ros import ProblemError, problem_from_dict
        >>> try:
        ...     problem_from_dict({"horizn": 5})
        ... except ProblemError as error:
        ...     print(error)
        horizn: unknown key; did you mean 'horizon'?
    """

    def __init__(self, cause: str, source: str = "", line: int | None = None, key: str = ""):
        super().__init__(cause, source, line, key)
        self.cause, self.source, self.line, self.key = cause, source, line, key

    def __str__(self) -> str:
        place = f"{self.source}:{self.line}" if self.source and self.line else self.source
        return ": ".join(part for part in (place, self.key, self.cause) if part)


def quote(text: object) -> str:
    """The user's text, short and on one line."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: what it is a slip for, or else the choices."""
    names = list(known)
    if meant := _meant(word, names):
        return f"did you mean {quote(meant)}?"
    if not names:
        return "none is defined"
    return "expected one of " + ", ".join(names[:16]) + (", ..." if len(names) > 16 else "")


def suggest_key(key: str, known: Iterable[str]) -> str:
    """As `suggest`, but for a key of another section, say where it belongs."""
    names = list(known)
    if ":" in key:
        return "put a space after the colon"
    homes = [section for section, keys in SECTIONS.items() if key in keys.split()]
    if not homes or _meant(key, names):
        return suggest(key, names)
    places = (f"under {home}" if home else "at the top level" for home in homes)
    return f"it belongs {' or '.join(places)}"


def _meant(word: str, names: list[str]) -> str | None:
    """Return the one name for which `word` is a likely slip."""
    slips = {name: _slip(_bare(word[:100]), _bare(name)) for name in names}
    likely = {name: size for name, size in slips.items() if size is not None}
    best = [name for name, size in likely.items() if size == min(likely.values())]
    return best[0] if len(best) == 1 else None


def _bare(word: str) -> str:
    return re.sub(r"[-\s]", "_", word.casefold())


def _slip(word: str, name: str) -> float | None:
    """Return how large a slip turns `name` into `word`, or None if that is no likely one."""
    if word.replace("_", "") == name.replace("_", ""):
        return 0
    shorter, longer = sorted((word, name), key=len)
    plural = len(shorter) > 2 and longer in (shorter + "s", shorter + "es")
    if plural or any(word == name[: i + 1] + name[i:] for i in range(len(name))):  # a key bounced
        return 0.5
    allowed = 0 if len(longer) < 3 else 1 if len(longer) < 8 else 2
    if len(longer) - len(shorter) <= allowed and (edits := _edits(word, name)) <= allowed:
        one_of_three = len(shorter) == len(longer) == 3 and sorted(word) != sorted(name)
        return None if one_of_three else edits
    stem = word.removesuffix("s")  # an abbreviation, such as "params"
    return 3 if len(stem) > 2 and name.startswith(stem) and name[len(stem) :].isalpha() else None


def _edits(a: str, b: str) -> int:
    """Count the letters to add, drop, change or swap with a neighbour, to turn a into b."""
    rows = [list(range(len(b) + 1))]
    for i, letter in enumerate(a, 1):
        row = [i]
        for j, other in enumerate(b, 1):
            row.append(min(rows[-1][j] + 1, row[-1] + 1, rows[-1][j - 1] + (letter != other)))
            if i > 1 and j > 1 and (a[i - 2], letter) == (other, b[j - 2]):
                row[-1] = min(row[-1], rows[-2][j - 2] + 1)
        rows.append(row)
    return rows[-1][-1]
