"""What the controller makes of the states that it is sent, and what it reports."""

import math
from pathlib import Path

import numpy as np
import pytest

from nodes.harness import ERROR, OK, SLOW, WARN, from_stamp, to_stamp


def test_a_tick_gives_one_command_a_status_and_a_prediction(active):
    x = active.plant.state
    status = active.tick()
    assert (status.source, status.certified, status.detail) == (status.CE_RMPC, True, "")
    assert not (status.gap or status.deadline_missed or status.model_violation or status.infeasible)
    assert list(status.x) == x.tolist()
    assert 0 < status.cost_bound < math.inf
    assert status.solve_time > 0
    assert status.latency == pytest.approx((from_stamp(status.header.stamp) - active.stamp) / 1e9)
    assert status.tightest_limit
    assert status.tightest_margin >= 0

    active.wait(lambda: active.predictions[-1].header.stamp == status.state_stamp, "the prediction")
    prediction = active.predictions[-1]
    assert prediction.state_names == list(active.problem.states)
    lower, upper = (np.reshape(side, (-1, 4)) for side in (prediction.lower, prediction.upper))
    assert len(prediction.states) == lower.size == 4 * (len(prediction.inputs) + 1)
    assert prediction.inputs[0] == pytest.approx(status.u[0])
    assert np.all((lower[1] - 1e-9 <= active.plant.state) & (active.plant.state <= upper[1] + 1e-9))
    values = active.diagnostic("control", OK, "certified by ce_rmpc")
    assert float(values["share ce_rmpc"]) > 0


def test_the_node_process_loads_no_solver_and_has_one_child(active):
    libraries = Path(f"/proc/{active.controller.pid}/maps").read_text()
    assert [name for name in ("llvmlite", "cvxcore", "matplotlib") if name in libraries] == []
    assert len(active.solvers()) == 1


@pytest.mark.parametrize(
    ("x", "age", "cause"),
    [
        ([0, math.nan, 0, 0], 0, "must be finite"),
        ([0, 0, math.inf, 0], 0, "must be finite"),
        ([0, 0, 0], 0, "needs 4 entries"),
        ([0, 0, 0, 0], 4000, "stale"),
        ([0, 0, 0, 0], -4000, "in the future"),
    ],
)
def test_a_bad_state_is_never_used(active, x, age, cause):
    ticks = len(active.statuses)
    active.send_state(x, active.now() - age * 10**9)
    active.diagnostic("state", WARN, cause)
    status = active.tick()
    assert len(active.statuses) == ticks + 1
    assert status.certified
    assert not (status.gap or status.model_violation)


def test_each_sample_is_used_once_and_a_faster_stream_is_thinned(active):
    ticks = len(active.statuses)
    for periods in (0, -1, 0.2, 0.4, 0.6):  # none is due, even if those before it are lost
        active.send_state([1, 1, 1, 1], active.stamp + round(periods * SLOW * 1e9))
        active.run(0.05)
    status = active.tick()
    assert len(active.statuses) == ticks + 1
    assert not (status.gap or status.model_violation)


def test_a_lost_sample_drops_the_stored_plan_without_blaming_the_model(active):
    assert active.set(deadline=0).successful
    active.plant.step(active.statuses[-1].u)
    status = active.tick(periods=2)
    assert status.gap
    assert status.source != "previous_plan"
    assert not status.model_violation


def test_an_infeasible_state_is_reported_with_its_limit_and_gets_a_best_effort(active):
    status = active.tick([1.49, 1.49, 0.99, 0.99], periods=2)
    assert (status.source, status.infeasible, status.certified) == ("best_effort", True, False)
    assert status.tightest_limit.startswith("position")
    assert status.tightest_margin < 0
    assert math.isnan(status.cost_bound)
    active.diagnostic("control", ERROR, "infeasible")
    assert active.tick([0, 0, 0, 0], periods=2).certified


def test_an_absurd_state_does_not_stop_the_controller(active):
    active.stamp += round(SLOW * 1e9)
    active.send_state([1e90, -1e90, 1e90, 0], active.stamp)
    active.run(0.5)
    assert not any(status.certified for status in active.answers(active.statuses))
    assert active.tick_until("ce_rmpc")[-1].certified
    assert "Traceback" not in active.output


def test_a_push_that_the_model_cannot_explain_is_reported_and_recovered_from(active):
    from rmpc_ros.simulation import Plant

    pushed = active.plant.state + np.array([0.05, 0.05, 0, 0])
    active.plant = Plant(active.problem, initial_state=pushed)
    assert active.tick().model_violation
    assert active.diagnostic("model", ERROR)["violations"] == "1"
    status = active.tick()
    assert (status.model_violation, status.certified) == (False, True)
    active.diagnostic("model", OK)


def test_an_unreachable_reference_is_reported_with_the_nearest_equilibrium(active):
    assert active.statuses[-1].reference_admissible
    assert active.set(reference=[5.0, 5.0, 0.0, 0.0]).successful
    status = active.tick()
    assert (status.certified, status.reference_admissible) == (True, False)
    assert abs(status.equilibrium[1]) <= 1.5
    active.diagnostic("reference", WARN, "nearest admissible equilibrium")


def test_without_a_state_nothing_is_sent_and_a_stale_one_gets_the_safe_input(bench):
    path = bench.retimed(bench.use_example("mass_spring_published"), 0.1)
    bench.start("controller", problem_file=path, safe_input=[0.25])
    bench.bring_up()
    bench.diagnostic("state", ERROR, "no state yet")
    assert bench.commands == []

    def one_tick():
        ticks = len(bench.statuses)
        bench.send_state([0, 0, 0, 0], 0)  # unstamped
        bench.wait(lambda: len(bench.statuses) > ticks, "a tick")
        bench.reports.clear()
        bench.diagnostic("state", ERROR, "stale")

    one_tick()
    bench.wait(lambda: bench.safe_commands()[:2] == [[0.25]] * 2, "the safe input, repeated")
    assert bench.set(on_stale_state="silence").successful
    one_tick()
    assert bench.statuses[-1].gap
    assert bench.commands[-1].state_stamp == bench.statuses[-1].state_stamp


def test_ticks_follow_simulated_time_and_a_jump_back_drops_the_plan(bench):
    from rosgraph_msgs.msg import Clock

    clock = bench.node.create_publisher(Clock, "clock", 1)
    bench.start_controller(use_sim_time=True, state_timeout="auto", safe_input=[0.25])
    bench.bring_up()

    def set_clock(seconds):
        def followed():
            clock.publish(Clock(clock=to_stamp(seconds * 10**9)))
            bench.run(0.05)
            return any(report.header.stamp.sec == seconds for report in bench.reports)

        bench.reports.clear()
        bench.wait(followed, "the controller's clock")

    set_clock(1000)
    bench.stamp = 995 * 10**9
    assert bench.tick().latency == 0
    assert bench.set(deadline=0).successful
    assert bench.tick().source == "previous_plan"

    set_clock(100)
    bench.stamp = 95 * 10**9
    status = bench.tick()
    assert status.gap
    assert status.source != "previous_plan"
    assert bench.safe_commands() == []
    set_clock(200)
    bench.wait(bench.safe_commands, "the safe input")


def test_quality_of_service_has_its_defaults_and_can_be_overridden(bench):
    from rclpy.qos import ReliabilityPolicy

    status = f"{bench.namespace}/rmpc_controller/status"
    bench.start_controller(**{f"qos_overrides.{status}.publisher.reliability": "best_effort"})
    assert bench.transition("configure")

    def reliability(look_up, topic):
        def found():
            return [end for end in look_up(topic) if end.node_name == "rmpc_controller"]

        bench.wait(found, topic)
        return found()[0].qos_profile.reliability

    publishers = bench.node.get_publishers_info_by_topic
    subscriptions = bench.node.get_subscriptions_info_by_topic
    assert reliability(subscriptions, f"{bench.namespace}/state") == ReliabilityPolicy.BEST_EFFORT
    assert reliability(publishers, f"{bench.namespace}/command") == ReliabilityPolicy.RELIABLE
    assert reliability(publishers, status) == ReliabilityPolicy.BEST_EFFORT
