"""Prepares the regimes of narrower ranges, and keeps the bands and the latest of the others.

It works in the caller's process, or so that no tick waits, in one of its own at a low priority.
"""

from __future__ import annotations

import functools
import os
import pickle
import time
import weakref
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from enum import Enum
from multiprocessing.connection import Connection
from pathlib import Path

from rmpc_ros.adapting.evidence import Evidence
from rmpc_ros.adapting.narrowing import require_as_stated
from rmpc_ros.adapting.ranges import all_bands
from rmpc_ros.control.planner import Planner
from rmpc_ros.control.regime import Prepared, Recipe, prepare
from rmpc_ros.prediction.plan import Narrowing
from rmpc_ros.problem import Cost, ProblemError
from rmpc_ros.problem.features import adaptation_of
from rmpc_ros.processes import ChildProcess, Ended, serve_parent
from rmpc_ros.terminal.family import Terminal

_KEPT = 16  # regimes beside the bands
_RETRY_PAUSE = 5.0  # seconds, after the process was lost
_NICENESS = 10  # about a tenth of a core that a tick wants too, so that learning never starves
_READY = "ready"


class Pace(Enum):
    """What `Workshop.fetch` does about ranges that are not prepared."""

    AT_ONCE = "prepare them now, which makes a run repeatable"
    IN_THE_BACKGROUND = "have the process prepare them"
    NOT_NOW = "hand out nothing, prepared or not"


class Workshop:
    """Hands regimes to a ladder, and their planners to whatever solves for that ladder."""

    def __init__(
        self,
        recipe: Recipe,
        deliver: Callable[[Narrowing, Planner | bytes], None],
        withdraw: Callable[[Narrowing], None],
    ) -> None:
        """`deliver` gets each planner, pickled if it is from the process. Raises ProblemError."""
        problem = recipe.problem
        self._recipe, self._deliver, self._withdraw = recipe, deliver, withdraw
        self._bands, self.pace = all_bands(problem), Pace.IN_THE_BACKGROUND
        learns = bool(adaptation_of(problem).constant)
        if learns or self._bands:
            require_as_stated(problem)
        self.whole_evidence = Evidence(problem) if learns else None
        self.fault = ""  # why the process was lost, until another has delivered
        self._prepared: dict[Narrowing, Prepared] = {}  # the least recently used first
        self._in_use: Collection[Narrowing] = ()
        self._process: ChildProcess | None = None
        self._is_busy = False  # the process is starting, or has some ranges in hand
        self._earliest_start = 0.0

    def prepare_bands(self) -> None:
        """Prepare every band now, in this process. Raises ProblemError."""
        for narrowing in self._bands:
            self._keep(*prepare(self._recipe, narrowing))
            self._require_regime(narrowing)

    def start(self, cancelled: Callable[[], bool] = lambda: False) -> None:
        """Start the process, and wait for it to prepare the bands. Raises ProblemError, OSError."""
        measured = adaptation_of(self._recipe.problem).parameters
        is_needed_later = self.whole_evidence is not None or len(measured) > 1
        if self._bands or is_needed_later:
            self._ensure_process()
            self._wait(cancelled)
        for narrowing in self._bands:
            self.fetch(narrowing)
            self._wait(cancelled)
            self._require_regime(narrowing)
        if not is_needed_later:
            self.close()

    def close(self) -> None:
        """End the process, if there is one, and start no other."""
        process, self._process, self._earliest_start = self._process, None, float("inf")
        if process:
            process.kill()
            process.join()

    def set_cost(self, cost: Cost) -> None:
        """Give these weights to all that is prepared from now on."""
        self._follow(replace(self._recipe, cost=cost))

    def set_terminal(self, terminal: Terminal | None) -> None:
        """Take note of the terminal set of the file's own ranges, whose law may serve again."""
        self._follow(replace(self._recipe, terminal=terminal))

    def band(self, narrowing: Narrowing) -> Prepared | None:
        """Return what was prepared at the start, if these ranges are a combination of bands."""
        return self._prepared.get(narrowing) if narrowing in self._bands else None

    def fetch(self, narrowing: Narrowing) -> Prepared | None:
        """Return what is made of some ranges, or None if they must be asked for again later."""
        self._receive()
        if self.pace is Pace.NOT_NOW:
            return None
        if narrowing in self._prepared:
            self._prepared[narrowing] = self._prepared.pop(narrowing)
        elif self.pace is Pace.AT_ONCE:
            self._keep(*prepare(self._recipe, narrowing))
        elif (process := self._ensure_process()) and not self._is_busy:
            process.send(narrowing)
            self._is_busy = True
        return self._prepared.get(narrowing)

    def mark_in_use(self, narrowings: Collection[Narrowing]) -> None:
        """Keep these regimes' planners, however many others are prepared."""
        self._in_use = narrowings

    def _wait(self, cancelled: Callable[[], bool]) -> None:
        while self._is_busy and not cancelled():
            time.sleep(0.01)
            self._receive()
        if self.fault or self._is_busy:
            self.close()
            raise OSError(f"cannot prepare narrower ranges: {self.fault or 'cancelled'}")

    def _follow(self, recipe: Recipe) -> None:
        self._recipe = recipe
        if self._process:
            self._process.send(recipe)

    def _require_regime(self, narrowing: Narrowing) -> None:
        if fault := self._prepared[narrowing].fault:
            self.close()
            ranges = " and ".join(f"{name} in [{low:g}, {high:g}]" for name, low, high in narrowing)
            cause = f"for the band with {ranges}: {fault}. More bands make each one narrower"
            raise ProblemError(cause, self._recipe.problem.source, key="model.measured")

    def _keep(self, prepared: Prepared, planner: Planner | bytes | None) -> None:
        if prepared.narrowing in self._prepared:
            return
        self._prepared[prepared.narrowing] = prepared
        if planner is not None:
            self._deliver(prepared.narrowing, planner)
        spare = [each for each in self._prepared if each not in (*self._bands, *self._in_use)]
        for narrowing in spare[:-_KEPT]:
            del self._prepared[narrowing]
            self._withdraw(narrowing)

    def _ensure_process(self) -> ChildProcess | None:
        if self._process is None and time.monotonic() >= self._earliest_start:
            try:
                self._process = ChildProcess(__name__, self._recipe, lambda _: None)
                self._is_busy = True
                weakref.finalize(self, self._process.kill)
            except OSError as error:
                self._give_up(f"cannot create the process: {error}")
        return self._process

    def _receive(self) -> None:
        for message in self._process.received() if self._process else ():
            if isinstance(message, Ended):
                self._give_up(message.reason)
                break
            self._is_busy = False
            if isinstance(message, tuple):
                self.fault = ""
                self._keep(*message)

    def _give_up(self, reason: str) -> None:
        if self._process:
            self._process.kill()
        self._process, self._is_busy, self.fault = None, False, reason
        self._earliest_start = time.monotonic() + _RETRY_PAUSE


def main(descriptor: int, parent: int) -> None:
    """Run the process."""
    serve_parent(descriptor, parent, _serve)


def _serve(connection: Connection) -> None:
    """Each message is a new `Recipe`, or ranges to prepare by the last one."""
    recipe: Recipe = connection.recv()
    bands = all_bands(recipe.problem)
    connection.send(_READY)
    while True:
        message = connection.recv()
        if isinstance(message, Recipe):
            recipe = message
            continue
        if message not in bands:  # those are prepared before the first tick
            _give_way()
        prepared, planner = prepare(recipe, message)
        if planner is not None:
            planner.warm_up(recipe.method)
        connection.send((prepared, planner and pickle.dumps(planner)))


@functools.cache
def _give_way() -> None:
    """Lower this process's priority, and that of its session, which Linux may weigh instead."""
    with suppress(AttributeError, OSError):  # not every system has these
        os.setpriority(os.PRIO_PROCESS, 0, max(_NICENESS, os.getpriority(os.PRIO_PROCESS, 0)))
        Path("/proc/self/autogroup").write_text(str(_NICENESS))
