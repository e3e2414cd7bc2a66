"""Which kind of terminal set a problem gets."""

from __future__ import annotations

from collections.abc import Iterator

from rmpc_ros import sdp
from rmpc_ros.problem import Problem, ProblemError
from rmpc_ros.terminal.ellipsoid import Ellipsoid
from rmpc_ros.terminal.ellipsoid_search import compute_terminal_set
from rmpc_ros.terminal.family import Terminal
from rmpc_ros.terminal.tail import Tail
from rmpc_ros.terminal.tail_search import find_tails

# A tail whose loop gain is above this is so small that an ellipsoid is likely to be better.
_HIGHEST_LOOP_GAIN = 0.9
_MOST_ELLIPSOID_STATES = 60


class Terminals:
    """The terminal sets of one core problem. Each is searched for once, when it is first wanted."""

    def __init__(
        self, problem: Problem, ellipsoid: Ellipsoid | None = None, only: Terminal | None = None
    ) -> None:
        """A checked `ellipsoid` takes the place of that search, and an `only` set that of both."""
        self._problem, self._only = problem, only
        self._ellipsoid: Ellipsoid | ProblemError | None = ellipsoid
        self._tail: Tail | None = None
        self._tail_sought = False
        self.gentler_tails: Iterator[Tail] = iter(())  # once the tail has been sought

    def for_tube(self) -> Terminal:
        """Return the tail where it works, and otherwise the ellipsoid. Raises ProblemError."""
        tail = None if self._only else self.tail()
        if tail is not None and tail.loop_gain <= _HIGHEST_LOOP_GAIN:
            return tail
        return self.for_lmis()

    def for_lmis(self) -> Terminal:
        """Return the ellipsoid, which takes only one LMI, or else the tail. Raises ProblemError."""
        if self._only is not None:
            return self._only
        if self._ellipsoid is None:
            try:
                self._ellipsoid = self._find_ellipsoid()
            except ProblemError as error:
                self._ellipsoid = error
        if isinstance(self._ellipsoid, Ellipsoid):
            return self._ellipsoid
        if (tail := self.tail()) is None:
            raise self._ellipsoid
        return tail

    def tail(self) -> Tail | None:
        """Return the tail, if one is found."""
        if not self._tail_sought:
            with sdp.one_thread():
                self.gentler_tails = find_tails(self._problem)
                self._tail, self._tail_sought = next(self.gentler_tails, None), True
        return self._tail

    def _find_ellipsoid(self) -> Ellipsoid:
        if len(self._problem.states) > _MOST_ELLIPSOID_STATES:
            cause = (
                "no invariant set: no law was found whose tube fits the limits, and an ellipsoid "
                f"is sought only up to {_MOST_ELLIPSOID_STATES} states"
            )
            raise ProblemError(cause, self._problem.source, key="terminal")
        return compute_terminal_set(self._problem)
