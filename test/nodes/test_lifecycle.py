"""The controller's transitions, its files and its end."""

import math
import signal
import subprocess
import sys

import psutil
import pytest

from nodes.harness import ERROR, OK, is_gone
from rmpc_ros.examples import example_path

UNSTABILISABLE = """\
format: 1
name: unstabilisable
sample_time: 1.0
horizon: 3
states: [x]
inputs: [u]
parameters: {b: [-1, 1]}
model: {A: [[2]], B: [[b]]}
constraints: {state: {min: [-1], max: [1]}, input: {min: [-1], max: [1]}}
cost: {Q: [1], R: [1]}
terminal: invariant
"""

FAILS_ONCE = """
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.nodes.controller import main

def fail(*_, decide=Ladder.decide):
    Ladder.decide = decide
    raise ZeroDivisionError("injected")

Ladder.decide = fail
main()
"""


def test_every_transition_works_repeatedly_and_with_another_problem(bench):
    bench.start_controller(safe_input=[0.25])
    deactivations = 0
    for example in ("mass_spring", "double_integrator"):
        assert bench.set(problem_file=str(bench.use_example(example))).successful
        assert bench.transition("configure")
        (solver,) = bench.solvers()
        for _ in range(2):
            assert bench.transition("activate")
            status = bench.tick()
            assert (status.source, len(status.x)) == ("ce_rmpc", len(bench.problem.states))
            assert bench.transition("deactivate")
            deactivations += 1
            bench.wait(lambda n=deactivations: len(bench.safe_commands()) == n, "the safe input")

        sent = len(bench.commands)
        bench.send_state(bench.plant.state, bench.now())
        bench.diagnostic("lifecycle", OK, "inactive")
        assert bench.transition("cleanup")
        assert len(bench.commands) == sent
        assert is_gone(solver)
        assert bench.solvers() == []

    bench.bring_up()
    assert bench.transition("shutdown")
    assert bench.lifecycle_state() == "finalized"
    bench.wait(lambda: bench.safe_commands() == [[0.25]] * 5, "the safe input")
    assert bench.solvers() == []


def test_an_invalid_transition_is_refused_and_the_node_lives(bench):
    from lifecycle_msgs.msg import Transition
    from lifecycle_msgs.srv import ChangeState

    bench.start_controller()
    for number in (Transition.TRANSITION_ACTIVATE, Transition.TRANSITION_DEACTIVATE, 200):
        request = ChangeState.Request(transition=Transition(id=number))
        assert not bench.call(ChangeState, "rmpc_controller/change_state", request).success
    assert not bench.transition("activate")
    assert not bench.transition("dance")
    assert bench.lifecycle_state() == "unconfigured"


def test_configure_fails_with_the_cause_until_it_is_put_right(bench):
    bench.start_controller(method="simplex")
    assert not bench.transition("configure")
    bench.diagnostic("lifecycle", ERROR, "method = 'simplex'")

    def file(name, content):
        (bench.folder / name).write_bytes(content)
        return str(bench.folder / name)

    table = example_path("mass_spring.table.npz").read_bytes()
    wrong_shape = example_path("mass_spring").read_bytes().replace(b"R: [1]", b"R: [1, 2, 3]")
    good = {
        "problem_file": "package://rmpc_ros/config/mass_spring.yaml",
        "table_file": "package://rmpc_ros/config/mass_spring.table.npz",
        "method": "ce_rmpc",
        "deadline": "auto",
        "safe_input": "auto",
    }
    no_set = file("no_set.yaml", UNSTABILISABLE.encode())
    for change, cause in [
        ({"problem_file": ""}, "a file is required"),
        ({"problem_file": str(bench.folder / "absent.yaml")}, "absent.yaml"),
        ({"problem_file": "package://absent_robot/p.yaml"}, "'absent_robot' is not installed"),
        ({"problem_file": file("broken.yaml", b"model: [1, 2")}, "broken.yaml"),
        ({"problem_file": file("shape.yaml", wrong_shape)}, "cost.R"),
        ({"problem_file": no_set, "table_file": ""}, "terminal"),
        ({"table_file": str(bench.folder / "absent.npz")}, "absent.npz"),
        ({"table_file": file("cut.npz", table[: len(table) // 2])}, "cut.npz"),
        ({"table_file": str(example_path("unstable.table.npz"))}, "unstable.table.npz"),
        ({"deadline": 0.5}, "must be below the sample time"),
        ({"safe_input": [2.0]}, "safe_input [2.0]"),
    ]:
        earlier = len(bench.output)
        assert bench.set(**good | change).successful
        assert not bench.transition("configure")
        assert cause in bench.output[earlier:]
        assert bench.lifecycle_state() == "unconfigured"
        assert bench.solvers() == []
    assert "Traceback" not in bench.output

    assert bench.set(**good).successful
    assert bench.transition("configure")
    assert bench.lifecycle_state() == "inactive"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_a_signal_sends_the_safe_input_and_ends_both_processes(bench, number):
    bench.start_controller("mass_spring_published", safe_input=[-0.5])
    bench.bring_up()
    bench.tick()
    (solver,) = bench.solvers()
    bench.controller.send_signal(number)
    bench.wait(lambda: bench.safe_commands() == [[-0.5]], "the safe input")
    assert bench.controller.wait(20) == 0
    assert is_gone(solver)
    assert "Traceback" not in bench.output


def test_a_signal_cuts_a_configure_short(bench):
    from lifecycle_msgs.msg import Transition
    from lifecycle_msgs.srv import ChangeState

    bench.start_controller()
    client = bench.node.create_client(ChangeState, "rmpc_controller/change_state")
    bench.wait(client.service_is_ready, "the controller")
    client.call_async(ChangeState.Request(transition=Transition(label="configure")))
    bench.wait(bench.solvers, "the solver process")
    (solver,) = bench.solvers()
    # Until it has called exec, the child is still the node, and stopping it would stop both.
    bench.wait(lambda: "-c" in solver.cmdline(), "the solver's own program")
    solver.suspend()
    bench.controller.terminate()
    assert bench.controller.wait(20) == 0
    assert is_gone(solver)


def test_sigkill_leaves_no_solver_behind_even_a_stopped_one(bench):
    bench.start_controller("mass_spring_published")
    assert bench.transition("configure")
    (solver,) = bench.solvers()
    solver.suspend()
    bench.wait(lambda: solver.status() == psutil.STATUS_STOPPED, "the solver to stop")
    bench.controller.kill()
    bench.wait(lambda: is_gone(solver), "the solver to end", 10)


def test_an_internal_error_sends_the_safe_input_and_the_next_sample_starts_afresh(bench):
    path = bench.use_example("mass_spring_published")
    command = [sys.executable, "-c", FAILS_ONCE, "--ros-args", "-r", f"__ns:={bench.namespace}"]
    for assignment in (f"problem_file:={path}", "state_timeout:=3600", "safe_input:=0.25"):
        command += ["-p", assignment]
    with bench.log_file.open("ab") as log:
        bench.processes.append(subprocess.Popen(command, stderr=log))
    bench.bring_up()
    bench.send_state(bench.plant.state, bench.stamp)
    bench.wait(lambda: bench.safe_commands() == [[0.25]], "the safe input")
    bench.logged("ZeroDivisionError: injected")
    status = bench.tick()
    assert (status.source, status.gap) == ("ce_rmpc", True)


def test_an_arm_under_gravity_is_held_when_control_stops_and_the_console_says_how_well(bench):
    bench.start("controller", problem_file=example_path("gravity_arm"), state_timeout=3600)
    bench.bring_up()
    bench.logged("under the safe input that holds the middle plant, from rest at [1, 0], angle")
    bench.send_state([0.5, 0], bench.now())
    bench.wait(lambda: bench.statuses, "a tick")
    assert bench.transition("deactivate")
    bench.wait(bench.safe_commands, "the safe input")
    assert bench.safe_commands() == [[pytest.approx(9.81 * 0.5 * math.sin(0.5))]]
    bench.logged("control has stopped: under the safe input")
