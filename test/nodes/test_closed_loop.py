"""The controller and the simulator together.

They run in lockstep on the simulator's clock, with a sample time that no solve uses up.
"""

import subprocess
import sys

import psutil

from nodes.harness import SLOW, from_stamp
from rmpc_ros.examples import example_path, example_table
from rmpc_ros.nodes.demo.summary import count_late, count_violations
from rmpc_ros.prediction.step import Source
from rmpc_ros.problem import load_problem

MASS_SPRING = {"table_file": example_table("mass_spring")}, {"variation": "jumping", "seed": 1}
SOLVED = {"ce_rmpc", "fixed_gain"}


def start(bench, example, controller, simulator):
    """Return the problem, and the controller's solver process."""
    path = bench.retimed(example_path(example), SLOW)
    controller = controller | {"use_sim_time": True, "solver_timeout": 600}
    process = bench.start("controller", problem_file=path, **controller)
    bench.bring_up()
    clock = {"publish_clock": True, "real_time_factor": SLOW / 0.03}
    bench.start("simulator", problem_file=path, **simulator | clock)
    bench.wait(lambda: bench.statuses and bench.states, "the first tick")
    (solver,) = psutil.Process(process.pid).children()
    return load_problem(path), solver


def wait_for_ticks(bench, count):
    end = len(bench.statuses) + count
    bench.wait(lambda: len(bench.statuses) >= end, f"{count} ticks")


def assert_guarantee_held(bench, problem):
    assert (count_violations(problem, bench), count_late(bench)) == (0, 0)
    assert all(status.certified and not status.model_violation for status in bench.statuses)


def test_the_limits_hold_while_the_solver_is_stopped_for_a_hundred_ticks_in_mid_move(bench):
    problem, solver = start(bench, "mass_spring", *MASS_SPRING)
    bench.wait(lambda: bench.states[-1].x[1] > 0.2, "the move to be under way")
    assert bench.set(deadline=0.05).successful
    solver.suspend()
    bench.wait(lambda: "not responding" in bench.statuses[-1].detail, "the solver to be missed")
    wait_for_ticks(bench, 100)
    outage = bench.statuses[-100:]
    assert outage[-1].source == "terminal"
    assert {status.source for status in outage}.isdisjoint(SOLVED)

    solver.resume()
    reached = bench.states[-1].x[1]
    assert bench.set(reference=[-1.0, -1.0, 0.0, 0.0], deadline="auto").successful
    bench.wait(lambda: bench.statuses[-1].source == "ce_rmpc", "control to resume")
    bench.wait(lambda: bench.states[-1].x[1] < reached - 0.2, "the plant to follow")
    assert_guarantee_held(bench, problem)


def test_the_quadrotor_flies_in_the_tube_form_and_outlives_its_solver(bench):
    plant = {"disturbance": "vertex", "parameters": ["mass=1.1"]}
    problem, solver = start(bench, "quadrotor", {}, plant)
    bench.wait(lambda: bench.states[-1].x[2] > 0.5, "the climb to be under way")
    assert "grouping tube: " in bench.output

    # With no solves, the stored plan runs out however soon the new process is ready.
    assert bench.set(deadline=0).successful
    solver.kill()
    bench.wait(lambda: bench.statuses[-1].source == "terminal", "the tail")
    changes = {"reference": [1.0] + [0.0] * 11, "cost.R": [1, 1, 1, 1], "deadline": "auto"}
    assert bench.set(**changes).successful
    bench.wait(lambda: bench.states[-1].x[0] > 0.9, "a new solver to take it there")
    assert_guarantee_held(bench, problem)


def test_changing_parameters_costs_no_tick(bench):
    problem, _ = start(bench, "mass_spring", *MASS_SPRING)
    for change in (
        {"reference": [0.5, 0.5, 0.0, 0.0]},
        {"method": "fixed_gain"},
        {"deadline": SLOW / 2},
        {"cost.Q": [10, 10, 10, 10], "cost.R": 2},
        {"method": "ce_rmpc"},
    ):
        assert bench.set(**change).successful
        wait_for_ticks(bench, 3)
    bench.wait(lambda: bench.statuses[-1].source == "ce_rmpc", "the optimiser")

    answered = [from_stamp(status.state_stamp) for status in bench.statuses]
    assert answered == list(range(answered[0], answered[-1] + 1, round(SLOW * 1e9)))
    assert_guarantee_held(bench, problem)


def test_the_demo_prints_a_summary_and_saves_a_plot(bench):
    plot = bench.folder / "plots" / "demo.png"
    command = [sys.executable, "-m", "rmpc_ros.nodes.demo", "--seconds", "2", "--plot", str(plot)]
    demo = subprocess.run(command, capture_output=True, text=True, timeout=180, cwd=bench.folder)
    assert demo.returncode == 0, demo.stdout + demo.stderr
    rows = [line.split() for line in demo.stdout.splitlines()]
    assert ["limit", "violations", "0"] in rows
    labels = {row[0] for row in rows if row}
    assert {"solve_time", "force"} <= labels and labels & set(map(str, Source))
    assert plot.read_bytes().startswith(b"\x89PNG")
