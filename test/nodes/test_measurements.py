"""A controller that takes a parameter and a previewed disturbance from topics."""

import math

import pytest

from nodes.harness import OK, SLOW, WARN, is_gone
from rmpc_ros.nodes.demo.summary import count_violations
from rmpc_ros.nodes.endpoints import message_class
from rmpc_ros.problem import load_problem
from rmpc_ros.simulation import Plant

PROBLEM = f"""
format: 1
sample_time: {SLOW}
horizon: 4
states: [level]
inputs: [flow]
parameters: {{gain: [1, 3]}}
model:
  measured:
    gain: {{accuracy: 0.01, rate: 0.01, bands: 4}}
    leak: {{accuracy: 0.001}}
  A: [[0.9]]
  B: [[0.1*gain]]
  disturbance: {{names: [leak], Bw: [[1]], bound: 0.02}}
constraints:
  state: {{min: -2, max: 2}}
  input: {{min: -1, max: 1}}
cost: {{Q: 10, R: 1}}
terminal: invariant
reference: [0.5]
"""
WHOLE = (1.0, 3.0)


@pytest.fixture
def path(bench):
    (bench.folder / "tank.yaml").write_text(PROBLEM)
    return bench.folder / "tank.yaml"


def test_the_simulator_gives_every_tick_its_measurements(bench, path):
    bench.start("controller", problem_file=path, use_sim_time=True, solver_timeout=600)
    bench.bring_up()
    plant = {"variation": "jumping", "disturbance": "vertex", "seed": 2}
    bench.start("simulator", problem_file=path, publish_clock=True, real_time_factor=0, **plant)

    def matched():
        return bench.statuses and "no usable" not in bench.statuses[-1].detail

    bench.wait(matched, "the measurements")
    first = len(bench.statuses)
    bench.wait(lambda: len(bench.statuses) >= first + 100, "100 ticks")
    statuses = bench.statuses[first:]
    assert [each.detail for each in statuses if "no usable" in each.detail] == []
    assert [each.detail for each in statuses if each.model_violation or not each.certified] == []
    assert count_violations(load_problem(path), bench) == 0
    assert bench.ranges[-1].high[0] - bench.ranges[-1].low[0] < 2


def test_a_measurement_that_cannot_be_used_falls_back_and_is_reported(bench, path):
    array = message_class("Float64MultiArray")
    sources = {
        "state_sources": ["State state 0"],
        "measured_sources": ["State state 1", "Float64MultiArray leak"],
    }
    bench.problem = load_problem(path)
    bench.plant = Plant(bench.problem, parameters={"gain": 1.2})
    bench.controller = bench.start("controller", problem_file=path, state_timeout=3600, **sources)
    bench.bring_up()

    def tick(gain=1.2, preview=None):
        """Return the status's detail, and the range of the gain."""
        if preview is not None:
            leaks.publish(array(data=preview))
        status = bench.tick([*bench.plant.state, gain])
        assert status.certified and not status.model_violation, status.detail
        bench.wait(lambda: bench.answers(bench.ranges), "the ranges")
        (ranges,) = bench.answers(bench.ranges)
        return status.detail, (ranges.low[0], ranges.high[0])

    detail, (low, high) = tick()  # the gain comes in the message that starts this very tick
    assert low <= 1.2 <= high < 3
    assert "no usable leak on leak: nothing has come" in detail
    bench.logged("no usable leak on leak")
    counts = bench.diagnostic("measurements", WARN, "nothing publishes Float64MultiArray")
    assert counts == {"ticks without gain": "0", "ticks without leak": "1"}

    leaks = bench.node.create_publisher(array, "leak", 10)
    bench.wait(lambda: "leak" not in tick(preview=[0.0] * 3)[0], "the preview")
    assert tick(preview=[0.0] * 2)[0] == tick()[0] == ""
    assert "has no entry for this sample" in tick()[0]
    assert tick(preview=[0.0] * 9)[0] == ""
    bench.diagnostic("measurements", OK)
    assert bench.set(measurement_timeout=SLOW / 2).successful
    assert "leak: it is stale" in tick()[0]

    assert bench.set(measurement_timeout="auto").successful
    assert "gain on state: it must be finite" in tick(math.nan, [0.0] * 9)[0]
    bench.wait(lambda: tick(math.nan, [0.0] * 9)[1] == WHOLE, "the file's range")
    assert "gain" in tick(7.0)[0]
    bench.diagnostic("measurements", WARN, "gain = 7 is out of range")

    trigger = pytest.importorskip("std_srvs.srv").Trigger
    reply = bench.call(trigger, "rmpc_controller/announce_change", trigger.Request())
    assert not reply.success and "no model.constant" in reply.message
    children = bench.solvers()
    assert bench.transition("deactivate") and bench.transition("cleanup")
    assert all(map(is_gone, children))
