"""The solver process: a `Planner` that answers its supervisor over a socket.

The supervisor imports the messages from here, so the solver is imported only inside functions.
"""

from __future__ import annotations

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING

from rmpc_ros.processes import Ended as Ended
from rmpc_ros.processes import described, serve_parent

if TYPE_CHECKING:
    from rmpc_ros.control.planner import Planner
    from rmpc_ros.offline.table import Table
    from rmpc_ros.prediction.plan import Answer, Narrowing, Request
    from rmpc_ros.problem.definition import Cost, Problem
    from rmpc_ros.terminal.family import Terminal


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
    planners: tuple[SetPlanner, ...] = ()  # of narrower ranges, which a replacement takes over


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
class SetPlanner:
    """The planner for some narrower ranges, or None once they are no longer needed."""

    narrowing: Narrowing
    planner: Planner | bytes | None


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


def main(descriptor: int, parent: int) -> None:
    """Serve the socket `descriptor` for as long as the process `parent` lives."""

    def serve(connection: Connection) -> None:
        with _reporting_compilation(connection):
            _serve(connection)

    serve_parent(descriptor, parent, serve)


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
    for each in setup.planners:
        _set_planner(planner, each)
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
        elif isinstance(message, SetPlanner):
            _set_planner(planner, message)
        else:
            planner.reset()


def _set_planner(planner: Planner, message: SetPlanner) -> None:
    if message.planner is None:
        planner.drop_narrower(message.narrowing)
    else:
        planner.add_narrower(message.narrowing, message.planner)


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
        return Done(solve.ticket, error=described(error))
    return Done(solve.ticket, out_of_time=time.monotonic() >= solve.until)
