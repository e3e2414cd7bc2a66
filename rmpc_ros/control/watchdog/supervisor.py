"""The watchdog: gets what answer it can by a deadline, and replaces a solver that fails."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import TYPE_CHECKING

from rmpc_ros.control.watchdog.process import SolverProcess
from rmpc_ros.control.watchdog.worker import (
    Compiled,
    Compiling,
    Done,
    Ended,
    Ready,
    Reply,
    Reset,
    SetCost,
    SetPlanner,
    Setup,
    Solve,
    Uncompiled,
)
from rmpc_ros.prediction.step import Failure

if TYPE_CHECKING:
    from rmpc_ros.control.planner import Planner
    from rmpc_ros.prediction.plan import Answer, Narrowing, Request
    from rmpc_ros.problem.definition import Cost
    from rmpc_ros.terminal.family import Terminal

# The solver stops an iteration late, and then checks and sends its answer.
_SOLVER_SHARE = 0.9
# One request may wait behind an overrunning one. More would only expire in the queue.
_MOST_UNFINISHED = 2
_RETRY_PAUSE = 1.0  # seconds, after a replacement that failed to start
_LONGEST_COMPILATION = 1800.0  # seconds; only a process that hangs takes so long


class SolverError(RuntimeError):
    """The first solver process did not start."""


class DeliveryStatus(Enum):
    """What became of one request to the solver process."""

    FINISHED = "the solver finished in time"
    OUT_OF_TIME = "the deadline came first"
    RAISED = "the solver raised an error"
    UNAVAILABLE = "the process was lost, is being replaced, or is not responding"
    NOT_ASKED = "no solve was wanted"


@dataclass(frozen=True)
class Delivery:
    """The best answer that came for one request. There may be one under any status."""

    status: DeliveryStatus = DeliveryStatus.OUT_OF_TIME
    answer: Answer | None = None
    fault: str = ""  # for a person, if the solver raised an error or was unavailable

    @property
    def missed(self) -> bool:
        """Whether the deadline was missed."""
        return self.status in (DeliveryStatus.OUT_OF_TIME, DeliveryStatus.UNAVAILABLE)

    @property
    def failure(self) -> Failure:
        """What the user is told if there is no answer."""
        return Failure.NUMERICAL if self.status is DeliveryStatus.RAISED else Failure.OUT_OF_TIME


class Supervisor:
    """Keeps one solver process alive. Only `start` and `close` ever wait for it.

    A tick is `submit`, then `collect` once `poll` is true or the deadline has come. `notify` is
    called from another thread whenever a `poll` is worthwhile. A process is replaced if it dies,
    overruns a deadline by `timeout` seconds, or is not ready in `startup_timeout` seconds, not
    counting the time for which numba compiles. `warn` is given what the user should hear of numba,
    in the thread that polls.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        timeout: float = 1.0,
        startup_timeout: float = 120.0,
        notify: Callable[[], None] = lambda: None,
        warn: Callable[[str], object] = lambda _: None,
    ) -> None:
        self.timeout = timeout
        self.ready = False
        self.choice = ""  # the grouping that the first process took, and why
        self.failures = 0  # processes lost so far
        self.last_failure = ""
        self._setup = setup
        self._startup_timeout = startup_timeout
        self._notify = notify
        self._warn = warn
        self._warned_of_numba = False
        self._compiling_since: float | None = None
        self._news = threading.Event()
        self._process: SolverProcess | None = None
        self._lost: SolverProcess | None = None
        self._start_time = 0.0  # of the current process, or the earliest for the next
        self._unfinished: dict[int, float] = {}  # ticket → deadline
        self._ticket = 0
        self._planners: dict[Narrowing, SetPlanner] = {}  # which a replacement needs too
        self._delivery = Delivery()

    @property
    def terminal(self) -> Terminal | None:
        """The terminal set, as the first process found it."""
        return self._setup.terminal

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def start(self, cancelled: Callable[[], bool] = lambda: False) -> None:
        """Start the first process and wait until it is warm. Raises SolverError with the cause."""
        self._spawn()
        while not self.ready:
            self._news.wait(0.1)
            self._news.clear()
            self.poll()
            if self.failures or cancelled():
                self.close()
                raise SolverError(f"the solver did not start: {self.last_failure or 'cancelled'}")

    def close(self) -> None:
        """End the process and wait for it to go. The supervisor is of no use afterwards."""
        for process in (self._process, self._lost):
            if process:
                process.kill()
                process.join()
        self._process = self._lost = None
        self._start_time = float("inf")
        self._unfinished.clear()
        self.ready = False

    def submit(self, request: Request, method: str, deadline: float) -> None:
        """Ask for a solve by the time.monotonic() value `deadline`, in place of any earlier one."""
        if method != self._setup.method:
            self._setup = replace(self._setup, method=method)
        self.poll()
        self._ticket += 1
        self._delivery, now = Delivery(), time.monotonic()
        if not (self._process and self.ready):
            self._note_unavailable(f"the solver is being replaced: {self.last_failure}")
        elif len(self._unfinished) >= _MOST_UNFINISHED:
            self._note_unavailable("the solver is not responding")
        else:
            self._unfinished[self._ticket] = deadline
            until = now + _SOLVER_SHARE * (deadline - now)
            self._process.send(Solve(self._ticket, request, method, until))

    def poll(self) -> bool:
        """Take in the process's messages and look after it. True if no better answer can come."""
        if self._process:
            for message in self._process.received():
                self._receive(message)
                if isinstance(message, Ended):
                    break
        self._check_health(time.monotonic())
        return self._ticket not in self._unfinished

    def collect(self) -> Delivery:
        """The best answer so far. Whatever else comes for this request is thrown away."""
        self.poll()
        delivery, self._delivery = self._delivery, Delivery()
        self._ticket += 1
        return delivery

    def set_cost(self, cost: Cost) -> None:
        """Use this cost from the next request on, also in every replacement."""
        self._setup = replace(self._setup, cost=cost)
        if self._process:
            self._process.send(SetCost(cost))

    def add_planner(self, narrowing: Narrowing, planner: Planner | bytes) -> None:
        """Have this planner solve the requests on some narrower ranges."""
        self._planners[narrowing] = message = SetPlanner(narrowing, planner)
        if self._process:
            self._process.send(message)

    def drop_planner(self, narrowing: Narrowing) -> None:
        if self._planners.pop(narrowing, None) and self._process:
            self._process.send(SetPlanner(narrowing, None))

    def reset(self) -> None:
        """Have the solver forget its warm start."""
        if self._process:
            self._process.send(Reset())

    def _receive(self, message: object) -> None:
        if isinstance(message, Ready):
            self._setup = replace(self._setup, terminal=message.terminal, grouping=message.grouping)
            self.choice = self.choice or f"{message.grouping}: {message.reason}"
            self.ready = True
        elif isinstance(message, Reply) and message.ticket == self._ticket:
            self._delivery = replace(self._delivery, answer=message.answer.ending_in(self.terminal))
        elif isinstance(message, Done):
            del self._unfinished[message.ticket]
            if message.ticket == self._ticket:
                self._note_done(message)
        elif isinstance(message, Compiling):
            self._compiling_since = time.monotonic()
            self._warn(message.announcement)
        elif isinstance(message, Compiled) and self._compiling_since is not None:
            self._start_time += time.monotonic() - self._compiling_since
            self._compiling_since = None
        elif isinstance(message, Uncompiled) and not self._warned_of_numba:
            self._warned_of_numba = True
            self._warn(message.reason)
        elif isinstance(message, Ended):
            self._give_up(message.reason)

    def _note_done(self, done: Done) -> None:
        if done.error:
            fault = f"the solver failed: {done.error}"
            self._delivery = replace(self._delivery, status=DeliveryStatus.RAISED, fault=fault)
        elif not done.out_of_time:
            self._delivery = replace(self._delivery, status=DeliveryStatus.FINISHED)

    def _note_unavailable(self, fault: str) -> None:
        self._delivery = replace(self._delivery, status=DeliveryStatus.UNAVAILABLE, fault=fault)

    def _check_health(self, now: float) -> None:
        if self._process is None:
            if now >= self._start_time:
                self._spawn()
        elif not self.ready and self._compiling_since is not None:
            if now > self._compiling_since + _LONGEST_COMPILATION:
                self._give_up(f"still compiling after {_LONGEST_COMPILATION:g} s")
        elif not self.ready and now > self._start_time + self._startup_timeout:
            self._give_up(f"not ready after {self._startup_timeout:g} s")
        elif now > min(self._unfinished.values(), default=now) + self.timeout:
            self._give_up(f"no answer {self.timeout:g} s after a deadline")

    def _spawn(self) -> None:
        self._start_time, self._compiling_since = time.monotonic(), None
        try:
            setup = replace(self._setup, planners=tuple(self._planners.values()))
            self._process = SolverProcess(setup, self._announce)
        except OSError as error:
            self._give_up(f"cannot create the process: {error}")

    def _give_up(self, reason: str) -> None:
        if self._process:
            self._process.kill()
            self._lost, self._process = self._process, None
        if self._ticket in self._unfinished:
            self._note_unavailable(f"the solver was lost: {reason}")
        self._unfinished.clear()
        self._start_time = time.monotonic() + (0.0 if self.ready else _RETRY_PAUSE)
        self.ready = False
        self.failures += 1
        self.last_failure = reason

    def _announce(self) -> None:
        self._news.set()
        self._notify()
