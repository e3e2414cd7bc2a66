"""The error that a faulty problem raises."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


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
    """The end of a message about an unknown `word`: its nearest match, or else the choices."""
    names = list(known)
    by_case = {name.lower(): name for name in reversed(names)}
    nearest = difflib.get_close_matches(word[:100].lower(), by_case, n=1)
    if nearest:
        return f"did you mean {quote(by_case[nearest[0]])}?"
    if not names:
        return "none is defined"
    return "expected one of " + ", ".join(names[:16]) + (", ..." if len(names) > 16 else "")
