"""Prepares the regimes of narrower ranges, and keeps the bands and the latest of the others.

It works in the caller's process, or so that no tick waits, in one of its own at the least priority.
"""

from __future__ import annotations

import os
import pickle
import threading
import time
import weakref
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from enum import Enum
from multiprocessing.connection import Connection

from rmpc_ros.adapting.evidence import Evidence
from rmpc_ros.adapting.narrowing import require_as_stated
from rmpc_ros.adapting.ranges import all_bands
from rmpc_ros.control.planner import Planner
from rmpc_ros.control.regime import Prepared, Recipe, prepare
from rmpc_ros.prediction.plan import Narrowing
from rmpc_ros.problem import Cost, ProblemError
from rmpc_ros.processes import ChildProcess, Ended, serve_parent

_KEPT = 16  # regimes beside the bands
_RETRY_PAUSE = 5.0  # seconds, after the process was lost
_LEAST_PRIORITY = 19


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
        learns = bool(problem.adaptation and problem.adaptation.constant)
        if learns or self._bands:
            require_as_stated(problem)
        self.whole_evidence = Evidence(problem) if learns else None
        self.fault = ""  # why the process was lost, until another has delivered
        self._prepared: dict[Narrowing, Prepared] = {}  # the least recently used first
        self._in_use: Collection[Narrowing] = ()
        self._process: ChildProcess | None = None
        self._is_busy, self._earliest_start, self._news = False, 0.0, threading.Event()

    def prepare_bands(self) -> None:
        """Prepare every band now, in this process. Raises ProblemError."""
        for narrowing in self._bands:
            self._keep(*prepare(self._recipe, narrowing))
            self._require_regime(narrowing)

    def start(self, cancelled: Callable[[], bool] = lambda: False) -> None:
        """Have the process prepare every band, and wait for it. Raises ProblemError and OSError."""
        for narrowing in self._bands:
            while self.fetch(narrowing) is None:
                if self.fault or cancelled():
                    self.close()
                    raise OSError(f"the bands were not prepared: {self.fault or 'cancelled'}")
                self._news.wait(0.1)
                self._news.clear()
            self._require_regime(narrowing)
        measured = self._recipe.problem.adaptation
        if self.whole_evidence or (measured and len(measured.parameters) > 1):
            self._ensure_process()
        else:  # nothing more can be asked for
            self.close()

    def close(self) -> None:
        """End the process, if there is one, and start no other."""
        process, self._process, self._earliest_start = self._process, None, float("inf")
        if process:
            process.kill()
            process.join()

    def set_cost(self, cost: Cost) -> None:
        """Give these weights to all that is prepared from now on."""
        self._recipe = replace(self._recipe, cost=cost)
        if self._process:
            self._process.send(self._recipe)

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
        elif not self._is_busy and (process := self._ensure_process()):
            process.send(narrowing)
            self._is_busy = True
        return self._prepared.get(narrowing)

    def mark_in_use(self, narrowings: Collection[Narrowing]) -> None:
        """Keep these regimes' planners, however many others are prepared."""
        self._in_use = narrowings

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
            news = self._news  # the threads must not keep this workshop alive
            try:
                self._process = ChildProcess(__name__, self._recipe, lambda _: news.set())
                weakref.finalize(self, self._process.kill)
            except OSError as error:
                self._give_up(f"cannot create the process: {error}")
        return self._process

    def _receive(self) -> None:
        for message in self._process.received() if self._process else ():
            if isinstance(message, Ended):
                self._give_up(message.reason)
                break
            assert isinstance(message, tuple)
            self._is_busy, self.fault = False, ""
            self._keep(*message)

    def _give_up(self, reason: str) -> None:
        if self._process:
            self._process.kill()
        self._process, self._is_busy, self.fault = None, False, reason
        self._earliest_start = time.monotonic() + _RETRY_PAUSE


def main(descriptor: int, parent: int) -> None:
    """Run the process."""
    with suppress(AttributeError, OSError):  # not every system has these
        os.nice(_LEAST_PRIORITY)
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    serve_parent(descriptor, parent, _serve)


def _serve(connection: Connection) -> None:
    """Each message is a new `Recipe`, or ranges to prepare by the last one."""
    recipe: Recipe = connection.recv()
    while True:
        message = connection.recv()
        if isinstance(message, Recipe):
            recipe = message
            continue
        prepared, planner = prepare(recipe, message)
        if planner is not None:
            planner.warm_up(recipe.method)
        connection.send((prepared, planner and pickle.dumps(planner)))
