"""A controller that learns a constant, and hears of a change to it."""

import signal

import pytest

from nodes.harness import OK, SLOW, is_gone
from rmpc_ros.examples import example_table
from rmpc_ros.nodes.demo.command import parse_options
from rmpc_ros.nodes.demo.summary import save_plot, summarise
from rmpc_ros.simulation import Plant

Trigger = pytest.importorskip("std_srvs.srv").Trigger
SERVICE = "rmpc_controller/announce_change"
WHOLE = (0.5, 10.0)


def announce(bench):
    return bench.call(Trigger, SERVICE, Trigger.Request())


def tick(bench):
    """Return the range of k at a tick, which must be certified."""
    status = bench.tick()
    assert status.certified and not status.model_violation, status.detail
    bench.wait(lambda: bench.answers(bench.ranges), "the ranges")
    (ranges,) = bench.answers(bench.ranges)
    assert (ranges.header, ranges.names) == (status.header, ["k"])
    return ranges.low[0], ranges.high[0]


def learn(bench):
    """Tick until the range narrows. A process of low priority has to prepare that."""
    bench.wait(lambda: tick(bench) != WHOLE or bench.run(0.1), "a narrower range", 120)
    return tick(bench)


def waiting_call(bench):
    """Return a call that the node has taken, and that waits since no tick comes."""
    client = bench.node.create_client(Trigger, SERVICE)
    bench.wait(client.service_is_ready, "the service")
    announcements = bench.output.count("a change is announced")
    call = client.call_async(Trigger.Request())
    bench.wait(lambda: bench.output.count("a change is announced") > announcements, "the call")
    assert bench.lifecycle_state() == "active" and not call.done()
    return call


def test_it_learns_and_replies_to_an_announcement_once_the_change_is_safe(bench):
    table = example_table("mass_spring")
    bench.start_controller("mass_spring_constant", table_file=table, change_time=3 * SLOW)
    assert bench.transition("configure")
    reply = announce(bench)
    assert not reply.success and "not active" in reply.message
    assert bench.transition("activate")
    assert tick(bench) == WHOLE
    low, high = learn(bench)
    assert low <= 1 <= high < 10
    bench.reports.clear()
    assert bench.diagnostic("ranges", OK)["k"].startswith("[")
    assert "Ranges" in summarise(bench.problem, bench)
    save_plot(bench.problem, bench, bench.folder / "run.png", {"k": 1})

    assert bench.set(**{"cost.R": 2}).successful
    call = waiting_call(bench)
    bench.wait(lambda: tick(bench) == WHOLE, "a plan on the file's range")
    bench.wait(call.done, "the reply")
    assert call.result().success and "within 15 s" in call.result().message
    assert bench.set(reference=[-1.0, -1.0, 0.0, 0.0]).successful
    bench.plant = Plant(bench.problem, parameters={"k": 8}, initial_state=bench.plant.state)
    low, high = learn(bench)
    assert 1 < low <= 8 <= high

    call = waiting_call(bench)
    bench.restart(reference="auto")  # with a plant whose k is 1 again
    bench.wait(call.done, "the refusal")
    assert not call.result().success and "deactivated" in call.result().message
    assert tick(bench) == WHOLE
    low, high = learn(bench)
    assert low <= 1 <= high

    call, children = waiting_call(bench), bench.solvers()
    bench.controller.send_signal(signal.SIGTERM)
    bench.wait(call.done, "the last refusal")
    assert not call.result().success
    assert bench.controller.wait(30) == 0 and all(map(is_gone, children))


@pytest.mark.parametrize("option", ["--example=quadrotor", "--variation=sine"])
def test_the_demo_refuses_an_option_that_contradicts_learning(option, capsys):
    with pytest.raises(SystemExit):
        parse_options(["--learn", option])
    error = capsys.readouterr().err.splitlines()[-1]
    assert "--learn" in error and option.partition("=")[2] in error
