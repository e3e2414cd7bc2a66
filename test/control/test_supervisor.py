"""The watchdog over a real solver process, without ROS."""

import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.watchdog.supervisor import DeliveryStatus, SolverError, Supervisor
from rmpc_ros.control.watchdog.worker import Setup
from rmpc_ros.examples import example_path
from rmpc_ros.problem import load_problem, with_weights
from rmpc_ros.sdp import warm_up

PROBLEM = load_problem(example_path("mass_spring_published"))
SETUP = Setup(PROBLEM, None, None, "builtin")
START = np.zeros(4)


@pytest.fixture(scope="module")
def running():
    supervisor = Supervisor(SETUP)
    supervisor.start()
    yield supervisor
    supervisor.close()


@pytest.fixture
def supervisor(running):
    running.timeout = 60
    running.set_cost(PROBLEM.cost)
    running.reset()
    return running


def wait(supervisor, condition):
    end = time.monotonic() + 60
    while not condition(supervisor.poll()):
        assert time.monotonic() < end
        time.sleep(0.005)


def submit(supervisor, x=START, seconds=30.0, method="ce_rmpc"):
    ladder = Ladder(PROBLEM)
    supervisor.submit(ladder.observe(np.array(x, float)), method, time.monotonic() + seconds)
    return ladder


def solve(supervisor, x=START):
    ladder = submit(supervisor, x)
    wait(supervisor, lambda done: done)
    delivery = supervisor.collect()
    assert (delivery.status, delivery.missed, delivery.fault) == (
        DeliveryStatus.FINISHED,
        False,
        "",
    )
    return ladder.decide(delivery.answer)


def stop(supervisor):
    process = psutil.Process(supervisor.pid)
    process.suspend()
    wait(supervisor, lambda _: process.status() == psutil.STATUS_STOPPED)
    return process


def test_a_request_gets_a_certified_answer(supervisor):
    step = solve(supervisor)
    assert (step.source, step.certified) == ("ce_rmpc", True)


def test_a_late_answer_is_never_given_to_a_later_request(supervisor):
    process = stop(supervisor)
    submit(supervisor, START)  # its deadline is far off, so it will be solved in full
    assert supervisor.collect().answer is None
    submit(supervisor, [1.2, 1.2, 0, 0], seconds=0)
    process.resume()
    wait(supervisor, lambda done: done)
    delivery = supervisor.collect()
    assert (delivery.answer, delivery.missed) == (None, True)
    assert (delivery.status, delivery.failure) == (DeliveryStatus.OUT_OF_TIME, "out of time")
    assert solve(supervisor, [1.2, 1.2, 0, 0]).u[0] < 0


def test_an_error_in_a_solve_is_reported_and_the_process_goes_on(supervisor):
    pid = supervisor.pid
    supervisor.submit("not a request", "ce_rmpc", time.monotonic() + 30)
    wait(supervisor, lambda done: done)
    delivery = supervisor.collect()
    assert delivery.answer is None
    assert (delivery.status, delivery.failure) == (DeliveryStatus.RAISED, "numerical failure")
    assert delivery.fault.startswith("the solver failed: ")
    assert solve(supervisor).certified
    assert supervisor.pid == pid


def test_a_stopped_process_blocks_no_call_and_its_replacement_has_the_newest_cost(supervisor):
    before, failures = solve(supervisor).cost_bound, supervisor.failures
    process = stop(supervisor)
    cost = with_weights(PROBLEM, Q=2 * PROBLEM.cost.Q, R=2 * PROBLEM.cost.R).cost
    for _ in range(2000):  # far more than the socket holds
        supervisor.set_cost(cost)
    supervisor.timeout = 0.05
    submit(supervisor, seconds=0.01)
    wait(supervisor, lambda done: done)
    assert "no answer 0.05 s after a deadline" in supervisor.collect().fault
    wait(supervisor, lambda _: supervisor.ready)
    assert not process.is_running()
    assert supervisor.failures == failures + 1
    assert solve(supervisor).cost_bound == pytest.approx(2 * before, rel=1e-2)


def test_a_replacement_that_dies_while_starting_is_replaced_in_turn(supervisor):
    for _ in range(2):
        pid = supervisor.pid
        psutil.Process(pid).kill()
        wait(supervisor, lambda _, pid=pid: supervisor.pid not in (pid, None))
        submit(supervisor)
        assert supervisor.poll()
        delivery = supervisor.collect()
        assert delivery.status is DeliveryStatus.UNAVAILABLE and delivery.missed
        assert "being replaced" in delivery.fault
    wait(supervisor, lambda _: supervisor.ready)
    assert solve(supervisor).certified


@pytest.mark.parametrize(
    ("setup", "startup_timeout", "cause"),
    [(replace(SETUP, solver="abacus"), 120, "abacus"), (SETUP, 0.001, "not ready after")],
)
def test_a_first_process_that_fails_raises_the_cause_and_is_gone(setup, startup_timeout, cause):
    children = psutil.Process().children()
    with pytest.raises(SolverError, match=cause):
        Supervisor(setup, startup_timeout=startup_timeout).start()
    assert psutil.Process().children() == children


def test_the_supervising_process_imports_neither_a_solver_nor_ros():
    program = (
        "import sys, rmpc_ros.control.ladder, rmpc_ros.control.watchdog.supervisor;"
        "print([n for n in ('numba', 'cvxpy', 'scipy.optimize', 'rclpy') if n in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_a_compilation_does_not_count_against_the_startup_timeout(monkeypatch, tmp_path):
    pytest.importorskip("numba")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    now, warnings = [0.0], []
    clock = SimpleNamespace(monotonic=lambda: now[0])
    monkeypatch.setattr("rmpc_ros.control.watchdog.supervisor.time", clock)
    with closing(Supervisor(SETUP, startup_timeout=10, warn=warnings.append)) as supervisor:
        wait(supervisor, lambda _: warnings)
        assert "compiling the solver" in warnings[0]
        now[0] = 600.0
        supervisor.poll()
        assert supervisor.failures == 0
        now[0] = 6000.0
        supervisor.poll()
        assert "still compiling" in supervisor.last_failure


def test_a_solver_from_the_cache_is_not_announced():
    pytest.importorskip("numba")
    warm_up()
    warnings = []
    with closing(Supervisor(SETUP, warn=warnings.append)) as supervisor:
        supervisor.start()
    assert warnings == []
