"""A command goes out on every tick, whatever happens to the solver process."""

import os

import psutil

from nodes.harness import OK, WARN, is_gone

FALLBACKS = {"previous_plan", "table", "terminal"}

# A panic in Clarabel's Rust arrives as a BaseException that is no Exception.
PANICS_ON_THE_SECOND_TICK = """
from rmpc_ros.control.planner import Planner

class PanicException(BaseException):
    pass

def answers(self, request, *rest, answers=Planner.answers):
    if request.number == 2:
        raise PanicException("injected")
    return answers(self, request, *rest)

Planner.answers = answers
"""
HANGS_AFTER_ITS_FIRST_ANSWER = """
import time
from rmpc_ros.control.planner import Planner

def answers(self, request, *rest, answers=Planner.answers):
    for answer in answers(self, request, *rest):
        yield answer
        if request.number == 1:
            time.sleep(600)

Planner.answers = answers
"""


def stop_solver(bench):
    (solver,) = bench.solvers()
    solver.suspend()
    bench.wait(lambda: solver.status() == psutil.STATUS_STOPPED, "the solver to stop")
    return solver


def start_with(bench, monkeypatch, fault):
    """Bring up a controller whose processes run the code `fault` as they start."""
    (bench.folder / "sitecustomize.py").write_text(fault)
    monkeypatch.setenv("PYTHONPATH", str(bench.folder), prepend=os.pathsep)
    bench.start_controller(solver_timeout=600)
    bench.bring_up()


def test_a_slow_solver_gives_the_fixed_gain_answer(bench, monkeypatch):
    start_with(bench, monkeypatch, HANGS_AFTER_ITS_FIRST_ANSWER)
    status = bench.tick()
    assert (status.source, status.certified, status.deadline_missed) == ("fixed_gain", True, True)
    assert status.detail == "out of time: the gain was not optimised"
    bench.diagnostic("solver", WARN, "missed a deadline")


def test_a_stopped_solver_delays_no_command_and_its_late_answers_are_dropped(active):
    assert active.set(deadline=0.1, solver_timeout=600).successful
    solver = stop_solver(active)
    statuses = [active.tick() for _ in range(active.problem.horizon + 2)]
    assert (statuses[0].source, statuses[-1].source) == ("previous_plan", "terminal")
    assert all(status.certified and status.deadline_missed for status in statuses)
    assert "not responding" in statuses[-1].detail

    assert active.set(deadline="auto", reference=[-1.0, -1.0, 0.0, 0.0]).successful
    solver.resume()
    status = active.tick_until("ce_rmpc")[-1]
    active.wait(lambda: active.predictions[-1].header.stamp == status.state_stamp, "the prediction")
    assert max(abs(a - b) for a, b in zip(active.predictions[-1].states, status.x)) < 1e-9
    assert status.u[0] < 0
    assert active.solvers() == [solver]


def test_a_solver_that_stays_stopped_is_replaced(active):
    assert active.set(deadline=0.1, solver_timeout=0.2).successful
    solver = stop_solver(active)
    assert active.tick().source == "previous_plan"
    active.wait(lambda: is_gone(solver), "the solver to be killed")
    assert active.set(deadline="auto").successful
    statuses = active.tick_until("ce_rmpc")
    assert all(status.certified for status in statuses)
    (replacement,) = active.solvers()
    active.reports.clear()
    assert active.diagnostic("solver", OK)["pid"] == str(replacement.pid)


def test_a_solver_killed_in_mid_tick_is_replaced_and_the_tick_is_answered(active):
    solver = stop_solver(active)
    active.node.create_timer(0.3, lambda: is_gone(solver) or solver.kill())
    status = active.tick()
    assert (status.source, status.certified) == ("previous_plan", True)
    assert "Killed" in status.detail
    *waiting, _ = active.tick_until("ce_rmpc")
    assert all(status.certified and status.source in FALLBACKS for status in waiting)
    assert len(active.solvers()) == 1


def test_a_panic_in_the_solver_is_contained_and_the_next_rung_answers(bench, monkeypatch):
    start_with(bench, monkeypatch, PANICS_ON_THE_SECOND_TICK)
    solvers = bench.solvers()
    statuses = [bench.tick() for _ in range(3)]
    assert [status.source for status in statuses] == ["ce_rmpc", "previous_plan", "ce_rmpc"]
    assert "PanicException: injected" in statuses[1].detail
    assert bench.solvers() == solvers
