"""The controller and the simulator together, at 10 Hz in wall-clock time."""

import itertools
import subprocess
import sys

import psutil

from nodes.harness import from_stamp
from rmpc_ros.examples import example_path, example_table
from rmpc_ros.nodes.summary import count_violations
from rmpc_ros.problem import load_problem

PATH = example_path("mass_spring")


def start(bench, **controller):
    controller["table_file"] = example_table("mass_spring")
    return bench.start_loop(PATH, controller, {"variation": "jumping", "seed": 1})


def until_first_stall(bench):
    """The statuses before the operating system first held a node up for a whole sample."""
    late = [from_stamp(c.header.stamp) for c in bench.applied if c.state_stamp != c.header.stamp]
    end = min(late, default=float("inf"))
    return list(
        itertools.takewhile(
            lambda s: from_stamp(s.state_stamp) <= end and not s.gap, bench.statuses
        )
    )


def test_the_limits_hold_while_the_solver_is_stopped_for_ten_seconds_in_mid_move(bench):
    controller = start(bench, deadline=0.05, solver_timeout=60)
    bench.wait(lambda: bench.states[-1].x[1] > 0.2, "the move to be under way")
    (solver,) = psutil.Process(controller.pid).children()
    solver.suspend()
    stopped = len(bench.statuses)
    bench.run(10)
    resumed = len(bench.statuses)
    solver.resume()

    outage = bench.statuses[stopped + 2 : resumed]
    assert len(outage) > 80
    assert outage[-1].source == "terminal"
    assert {status.source for status in outage}.isdisjoint({"ce_rmpc", "fixed_gain"})

    reached = bench.states[-1].x[1]
    assert bench.set(reference=[-1.0, -1.0, 0.0, 0.0]).successful
    bench.wait(lambda: bench.statuses[-1].source == "ce_rmpc", "control to resume")
    bench.wait(lambda: bench.states[-1].x[1] < reached - 0.2, "the plant to follow")
    assert count_violations(load_problem(PATH), bench) == 0
    certified = itertools.dropwhile(lambda status: not status.certified, until_first_stall(bench))
    assert all(status.certified and not status.model_violation for status in certified)


def test_the_quadrotor_flies_in_the_tube_form_and_outlives_its_solver(bench):
    path = example_path("quadrotor")
    controller = bench.start_loop(path, {}, {"disturbance": "vertex", "parameters": ["mass=1.1"]})
    bench.wait(lambda: bench.states[-1].x[2] > 0.5, "the climb to be under way")
    assert "grouping tube: " in bench.output
    (solver,) = psutil.Process(controller.pid).children()
    solver.kill()
    killed = len(bench.statuses)
    bench.wait(lambda: any(s.source == "terminal" for s in bench.statuses[killed:]), "the tail")
    assert bench.set(reference=[1.0] + [0.0] * 11, **{"cost.R": [1, 1, 1, 1]}).successful
    bench.wait(lambda: bench.states[-1].x[0] > 0.9, "a new solver to take it there")
    assert count_violations(load_problem(path), bench) == 0
    certified = itertools.dropwhile(lambda status: not status.certified, until_first_stall(bench))
    assert all(status.certified and not status.model_violation for status in certified)


def test_changing_parameters_costs_no_tick(bench):
    start(bench)
    first = from_stamp(bench.statuses[0].state_stamp)
    for change in (
        {"reference": [0.5, 0.5, 0.0, 0.0]},
        {"method": "fixed_gain"},
        {"deadline": 0.06},
        {"cost.Q": [10, 10, 10, 10], "cost.R": 2},
        {"method": "ce_rmpc"},
    ):
        assert bench.set(**change).successful
        bench.run(0.35)
    bench.wait(lambda: bench.statuses[-1].source == "ce_rmpc", "the optimiser")

    answered = [from_stamp(status.state_stamp) for status in bench.statuses]
    bench.wait(lambda: from_stamp(bench.states[-1].header.stamp) >= answered[-1], "the states")
    sent = [from_stamp(state.header.stamp) for state in bench.states]
    assert answered == [stamp for stamp in sent if first <= stamp <= answered[-1]]


def test_the_demo_prints_a_summary_and_saves_a_plot(bench):
    plot = bench.folder / "plots" / "demo.png"
    command = [sys.executable, "-m", "rmpc_ros.nodes.demo", "--seconds", "2", "--plot", str(plot)]
    demo = subprocess.run(command, capture_output=True, text=True, timeout=180, cwd=bench.folder)
    assert demo.returncode == 0, demo.stdout + demo.stderr
    rows = [line.split() for line in demo.stdout.splitlines()]
    assert ["limit", "violations", "0"] in rows
    assert {"ce_rmpc", "solve_time", "force"} <= {row[0] for row in rows if row}
    assert plot.read_bytes().startswith(b"\x89PNG")
