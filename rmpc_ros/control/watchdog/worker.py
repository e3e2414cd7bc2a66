"""The solver process: a `Planner` that answers its supervisor over a socket.

The supervisor imports the messages from here, so the solver is imported only inside functions.
"""

from __future__ import annotations

import ctypes
import gc
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rmpc_ros.control.planner import Planner
    from rmpc_ros.offline.table import Table
    from rmpc_ros.prediction.plan import Answer, Request
    from rmpc_ros.problem.definition import Cost, Problem
    from rmpc_ros.terminal.family import Terminal

_PR_SET_PDEATHSIG = 1


@dataclass(frozen=True)
class Setup:
    """The first message to a process: the arguments of its `Planner`."""

    problem: Problem
    table: Table | None
    grouping: str | None
    solver: str
    terminal: Terminal | None = None
    method: str = "ce_rmpc"  # for which to warm up
    cost: Cost | None = None  # in place of the problem's, which has had its say in the terminal set


@dataclass(frozen=True)
class Solve:
    ticket: int
    request: Request
    method: str
    until: float  # time.monotonic(), which all processes of a machine share


@dataclass(frozen=True)
class SetCost:
    cost: Cost


@dataclass(frozen=True)
class Reset:
    """Forget the warm start."""


@dataclass(frozen=True)
class Compiling:
    """numba has started on the solver, which was not in its cache."""

    announcement: str


@dataclass(frozen=True)
class Compiled:
    """numba has finished."""


@dataclass(frozen=True)
class Uncompiled:
    """The steps solve LMIs without numba."""

    reason: str


@dataclass(frozen=True)
class Ready:
    """What the planner chose, which a replacement process must choose too."""

    terminal: Terminal | None
    grouping: str | None = None
    reason: str = ""


@dataclass(frozen=True)
class Reply:
    """An answer that supersedes the ticket's earlier ones."""

    ticket: int
    answer: Answer


@dataclass(frozen=True)
class Done:
    """No more replies to this ticket will come."""

    ticket: int
    out_of_time: bool = False
    error: str = ""


@dataclass(frozen=True)
class Ended:
    """The process cannot go on."""

    reason: str


def main(descriptor: int, parent: int) -> None:
    """Serve the socket `descriptor` for as long as the process `parent` lives."""
    if sys.platform == "linux":
        # The closed socket would end an idle process, but not a busy or a stopped one.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        return
    with Connection(descriptor) as connection:
        try:
            with _reporting_compilation(connection):
                _serve(connection)
        except (EOFError, ConnectionError):
            pass  # the supervisor has gone
        except BaseException as error:
            connection.send(Ended(_describe(error)))


@contextmanager
def _reporting_compilation(connection: Connection) -> Iterator[None]:
    from rmpc_ros.sdp import compilation

    @contextmanager
    def watcher() -> Iterator[None]:
        connection.send(Compiling(compilation.ANNOUNCEMENT))
        yield
        connection.send(Compiled())

    with compilation.watched_by(watcher):
        yield


def _serve(connection: Connection) -> None:
    from rmpc_ros.control.planner import Planner

    setup: Setup = connection.recv()
    # "nl_rmpc" solves LMIs under any grouping, so at the start `auto` gives it their terminal set.
    grouping = setup.grouping or ("adaptive" if setup.method == "nl_rmpc" else None)
    planner = Planner(setup.problem, setup.table, grouping, setup.solver, setup.terminal)
    if setup.cost is not None:
        planner.set_cost(setup.cost)
    planner.warm_up(setup.method)
    _mention_numba(setup, planner.grouping, connection)
    gc.freeze()  # a full collection over everything imported would outlast a tick
    connection.send(Ready(planner.terminal, planner.grouping, planner.choice.reason))
    while True:
        message = connection.recv()
        if isinstance(message, Solve):
            connection.send(_solve(planner, message, connection))
            if message.method != setup.method:
                setup = replace(setup, method=message.method)
                _mention_numba(setup, planner.grouping, connection)
        elif isinstance(message, SetCost):
            planner.set_cost(message.cost)
        else:
            planner.reset()


def _mention_numba(setup: Setup, grouping: str, connection: Connection) -> None:
    from rmpc_ros.sdp.builtin import why_slow

    solves_lmis = grouping != "tube" or setup.method == "nl_rmpc"
    if solves_lmis and setup.solver == "builtin" and (reason := why_slow()):
        connection.send(Uncompiled(reason))


def _solve(planner: Planner, solve: Solve, connection: Connection) -> Done:
    if time.monotonic() >= solve.until:
        return Done(solve.ticket, out_of_time=True)
    try:
        for answer in planner.answers(solve.request, solve.method, solve.until):
            # The policy's matrices grow with the square of the horizon, and no node reads them.
            light = replace(answer, step=replace(answer.step, policy=None))
            connection.send(Reply(solve.ticket, light.ending_in(None)))
    except BaseException as error:  # a panic in Clarabel is no Exception
        planner.reset()
        return Done(solve.ticket, error=_describe(error))
    return Done(solve.ticket, out_of_time=time.monotonic() >= solve.until)


def _describe(error: BaseException) -> str:
    # The project's own errors are ValueErrors, and are written to stand alone.
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
