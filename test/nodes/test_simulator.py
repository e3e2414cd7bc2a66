"""The simulator alone, with the test as its controller."""

import math

import pytest

from nodes.harness import Command, from_stamp
from rmpc_ros.examples import example_path
from rmpc_ros.problem import load_problem
from rmpc_ros.simulation import Plant


def test_it_waits_then_applies_each_answer_to_its_own_sample_and_holds_the_last(bench):
    path, start = bench.retimed(example_path("mass_spring"), 0.3), [0.5, 0.0, 0.0, 0.0]
    commands = bench.node.create_publisher(Command, "command", 10)
    bench.start("simulator", problem_file=path, parameters=["k=10"], initial_state=start)
    bench.wait(lambda: len(bench.states) >= 3, "some states")
    assert [list(state.x) for state in bench.states[:3]] == [start] * 3

    sent = {}  # the answer to each stamp

    def answer(u):
        seen = len(bench.states)
        bench.wait(lambda: len(bench.states) > seen, "a state")
        stamp = bench.states[-1].header.stamp
        commands.publish(Command(state_stamp=stamp, u=u))
        sent[from_stamp(stamp)] = u

    def in_time():
        return [command.state_stamp == command.header.stamp for command in bench.applied]

    while sum(in_time()) < 3:  # on a busy machine, an answer may come too late for its sample
        answer([0.01 * len(sent)])
    last_good = max(sent)
    bench.wait(lambda: from_stamp(bench.applied[-1].state_stamp) == last_good, "the last answer")
    steps = len(bench.applied)
    answer([math.nan])
    answer([1.0, 1.0])
    bench.logged("expected 1 finite numbers")
    bench.wait(lambda: from_stamp(bench.applied[-1].header.stamp) > max(sent), "a further step")
    applied = bench.applied[:]
    assert all(list(command.u) == sent[from_stamp(command.state_stamp)] for command in applied)
    assert {from_stamp(command.state_stamp) for command in applied[steps:]} == {last_good}

    last = from_stamp(applied[-1].header.stamp)
    bench.wait(lambda: from_stamp(bench.states[-1].header.stamp) >= last, "its state")
    plant = Plant(load_problem(path), parameters={"k": 10}, initial_state=start)
    states = {from_stamp(state.header.stamp): list(state.x) for state in bench.states}
    for command in applied:
        assert states[from_stamp(command.header.stamp)] == plant.state.tolist()
        plant.step(command.u)
    assert not bench.set(node="plant_simulator", seed=3).successful


def test_its_disturbances_are_the_seeded_ones(bench):
    path = bench.retimed(example_path("double_integrator"), 0.02)
    options = {"disturbance": "random", "seed": 7}
    bench.start("simulator", problem_file=path, wait_for_controller=False, **options)
    bench.wait(lambda: len(bench.states) >= 5, "some states")
    heard = [list(state.x) for state in bench.states[:5]]
    plant = Plant(load_problem(path), **options)
    expected = [plant.state.tolist()] + [plant.step([0]).tolist() for _ in range(2000)]
    first = expected.index(heard[0])
    assert heard == expected[first : first + 5]


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [({"problem_file": "absent.yaml"}, "absent.yaml"), ({"parameters": "spring=3"}, "spring")],
)
def test_a_bad_parameter_ends_it_with_the_cause(bench, parameters, cause):
    process = bench.start("simulator", **{"problem_file": example_path("mass_spring")} | parameters)
    assert process.wait(60) == 1
    assert cause in bench.output
    assert "Traceback" not in bench.output
