"""The shipped joint on a robot that takes each torque on arrival, and measures when it likes."""

import numpy as np
import pytest

from nodes.harness import ERROR, from_stamp  # isort: skip
from benchmarks.robots import Joint
from nodes.robots.stepped import FILES, Stepped, faults
from recordings.test_replay import STORE, fitted_delay
from rmpc_ros.cli import main


def swing(robot, ticks=45):
    """Head for beyond one limit, and then back at full speed."""
    statuses = []
    for goal, count in ((3.0, ticks), (-3.0, ticks // 2)):
        robot.bench.send_reference([goal, 0])
        statuses += robot.run(count)
    return statuses


def edited(bench, *changes):
    """The joint's file, with each pair's first text replaced by its second."""
    text = (FILES / "joint.yaml").read_text("utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (bench.folder / "joint.yaml").write_text(text, "utf-8")
    return bench.folder / "joint.yaml"


UNTIMED = (
    ("  latency:", "  # latency:"),
    ("  state_age:", "  # state_age:"),
    ("horizon: 20", "horizon: 3"),
)


@pytest.mark.parametrize(("delay", "inertia"), [(0.0, 0.6), (0.005, 0.4), (0.015, 0.4)])
def test_the_limits_hold_at_any_state_rate_from_the_sample_rate_up(bench, delay, inertia):
    robot = Stepped(bench, Joint(inertia=inertia, delay=delay)).start()
    for rate in (20, 30, 50, 62.5, 100, 125) if delay == 0.005 else (25, 80):
        robot.retime(rate, min(0.005, 0.45 / rate), robot.body.times[-1])
        assert faults(swing(robot, 40)) == [], rate
    assert set(np.diff([from_stamp(each.state_stamp) for each in bench.statuses])) == {Joint.period}
    robot.assert_within_limits()
    assert (np.abs(robot.body.path).max(axis=0) > [0.95, 0.7]).all()


@pytest.mark.parametrize(("rate", "named"), [(17, "17 Hz"), (10, "10 Hz")])
def test_a_slower_stream_is_named_and_not_certified(bench, rate, named):
    statuses = Stepped(bench, Joint(), rate).start().run(18)
    assert not any(each.certified or each.model_violation for each in statuses[-5:])
    assert any(named in each.detail and "needs 20 Hz" in each.detail for each in statuses)
    assert float(bench.diagnostic("latency", ERROR, "timing fault")["state interval"]) > 0.055


def test_a_late_command_is_named_and_withheld_until_its_effect_has_passed(bench):
    robot = Stepped(bench, Joint(), 100).start()
    bench.send_reference([0.8, 0])
    assert faults(robot.run(4) + robot.run(1, late=0.014)) == []
    late, *after = robot.run(1, late=0.03) + robot.run(8)
    assert not late.certified and late.source == "best_effort" and late.certified_steps == 0
    assert "latency of 30 ms, and model.latency covers 0 ms to 15 ms" in late.detail
    assert [each.certified for each in after] == [False] * 4 + [True] * 4
    assert not any(each.model_violation for each in bench.statuses)
    bench.logged("latency of 30 ms")


def test_ticks_that_a_stall_swallows_are_a_gap_and_the_grid_goes_on(bench):
    robot = Stepped(bench, Joint(), 50).start(state_timeout=1.0)
    bench.send_reference([0.8, 0])
    robot.run(3)
    robot.tick += 2 * Joint.period
    statuses = robot.run(4)
    assert [each.gap for each in statuses] == [True, False, False, False]
    assert from_stamp(statuses[-1].state_stamp) == robot.tick and faults(statuses) == []


def test_a_command_is_held_until_the_least_latency_less_the_actuators_own(bench):
    path = edited(bench, ("latency: [0, 0.015]", "latency: [0.03, 0.035]"))
    robot = Stepped(bench, Joint())
    bench.start("controller", FILES / "joint.params.yaml", problem_file=path, actuation_delay=0.01)
    bench.bring_up()
    timer = bench.node.create_timer(0.01, lambda: robot.measure(bench.now()))
    bench.wait(lambda: len(bench.statuses) > 20, "ticks")
    timer.cancel()
    assert min(each.latency for each in bench.statuses) >= 0.02 - 1e-6
    assert all(each.latency <= 0.025 for each in bench.statuses if each.certified)


def test_a_file_with_a_latency_and_no_age_gets_the_grid_too(bench):
    path = edited(bench, ("  state_age:", "  # state_age:"))
    robot = Stepped(bench, Joint(delay=0.005), 30, 0.005).start(problem_file=path)
    assert faults(swing(robot, 20)) == []
    bench.logged("states no state_age, so it is 0.065 s")
    robot.assert_within_limits()


def test_a_file_with_no_latency_is_told_once_what_to_add_and_that_cures_it(bench, tmp_path):
    robot = Stepped(bench, Joint(delay=0.01)).start(problem_file=edited(bench, *UNTIMED))
    statuses = swing(robot, 16)
    assert np.abs(robot.body.path).max(axis=0)[1] > 1.02 and any(
        s.model_violation for s in statuses
    )
    bench.logged("add 'latency: [0, 0.005]' and 'state_age: 0.07' under model")
    assert bench.output.count("states no latency") == 1


def test_locked_ticks_that_miss_the_sample_time_are_named_and_not_certified(bench):
    robot = Stepped(bench, Joint()).start(problem_file=edited(bench, *UNTIMED))
    for k in range(1, 61):  # at 125 Hz, the sample nearest to each tick comes after 48 ms
        robot.set_clock(robot.tick + k * 8_000_000)
        robot.measure(robot.tick + k * 8_000_000)
        bench.wait(lambda k=k: len(bench.statuses) > k // 6, "a tick")
    assert bench.statuses[1].certified and not bench.statuses[-1].certified
    assert "48 ms apart, with states at 125 Hz" in bench.statuses[-1].detail


def test_a_file_with_a_latency_can_keep_its_ticks_locked(bench):
    robot = Stepped(bench, Joint(delay=0.01)).start(ticks="locked")
    assert faults(swing(robot, 20)) == []
    robot.assert_within_limits()


@pytest.mark.parametrize(
    ("offset", "hint"), [(-0.3, "set state_time: arrival"), (-1.7e9, "use_sim_time")]
)
def test_a_robot_on_another_clock_is_named_and_can_go_by_arrival(bench, offset, hint):
    robot = Stepped(bench, Joint())
    bench.start("controller", FILES / "joint.params.yaml")
    bench.bring_up()
    start = bench.now()
    shift = round(offset * 1e9) if offset > -1 else 10**9 - start  # or it counts from boot
    bench.node.create_timer(0.01, lambda: robot.measure(bench.now() + shift))
    bench.logged(hint)
    assert not bench.statuses

    assert bench.transition("deactivate") and bench.transition("cleanup")
    assert bench.set(state_time="arrival").successful
    bench.bring_up()
    bench.wait(lambda: any(each.certified for each in bench.statuses), "a certified tick")
    assert all(start < from_stamp(each.state_stamp) < bench.now() for each in bench.statuses)


def record(bench, robot, heard, path):
    """Write what the nodes sent as a bag, with the times of the robot's clock."""
    from rclpy.serialization import serialize_message
    from rosbags.rosbag2 import Writer

    sent = [from_stamp(each.header.stamp) for each in bench.statuses]
    streams = {
        "rmpc_controller/status": ("rmpc_ros/msg/Status", zip(sent, bench.statuses)),
        "joint_states": (
            "sensor_msgs/msg/JointState",
            ((from_stamp(m.header.stamp), m) for m in heard),
        ),
        "effort_controller/commands": ("std_msgs/msg/Float64MultiArray", zip(sent, robot.commands)),
    }
    with Writer(path, version=9) as writer:
        for topic, (kind, messages) in streams.items():
            connection = writer.add_connection(f"/{topic}", kind, typestore=STORE)
            for stamp, message in messages:
                writer.write(connection, stamp, serialize_message(message))
    return str(path)


@pytest.mark.parametrize(
    ("changes", "joint", "rate", "delay"),
    [
        (UNTIMED, {"delay": 0.03}, 20, pytest.approx(30, abs=2)),
        ((), {"delay": 0.06}, 100, pytest.approx(60, abs=2)),
        ((), {"inertia": 0.15}, 100, None),
    ],
)
def test_a_replay_flags_what_the_node_did_and_names_the_cause(
    bench, capsys, changes, joint, rate, delay
):
    path, robot = edited(bench, *changes), Stepped(bench, Joint(**joint), rate)
    heard = bench.record(Joint.state_type, "joint_states")
    robot.start(problem_file=path).run(5)
    for goal in (0.3, -0.3) * 3:
        bench.send_reference([goal, 0])
        robot.run(9)
    flagged = sum(each.model_violation for each in bench.statuses)
    bag = record(bench, robot, heard, bench.folder / "bag")
    assert (
        flagged
        and main(["replay", bag, str(path), "--params", str(FILES / "joint.params.yaml")]) == 1
    )
    text = capsys.readouterr().out
    assert f" {flagged} of " in text and fitted_delay(text) == delay
    assert ("timing fault" in text) != ("growth" in text)


@pytest.mark.parametrize(
    ("name", "delay", "breaks"), [("shipped", 0.005, False), ("untimed", 0.02, True)]
)
def test_the_simulator_shows_what_a_delay_does(bench, name, delay, breaks):
    """Both nodes run on the simulator's clock, at a fifth of real time."""
    path = edited(bench, *UNTIMED) if breaks else FILES / "joint.yaml"
    timing = {
        "command_delay": delay,
        "state_rate": 20.0 if breaks else 62.5,
        "state_jitter": 0.005 * (not breaks),
    }
    simulator = {"publish_clock": True, "real_time_factor": 0.2, "parameters": ["inertia=0.4"]}
    bench.start_loop(path, {"use_sim_time": True, "reference": [3.0, 0.0]}, simulator | timing)
    bench.wait(lambda: len(bench.statuses) > 16, "ticks")
    rate = max(state.x[1] for state in bench.true_states)
    intervals = np.diff([from_stamp(state.header.stamp) for state in bench.true_states]) / 1e9
    assert np.mean(intervals) == pytest.approx(1 / timing["state_rate"], rel=0.1)
    assert rate > 1.05 if breaks else 0.3 < rate <= 1
    assert breaks or np.ptp(intervals) > 0.008


def test_the_simulator_refuses_to_run_a_discrete_model_between_its_samples(bench):
    process = bench.start(
        "simulator", problem_file=bench.use_example("mass_spring"), command_delay=0.01
    )
    bench.logged("commands_act = 'on_arrival': a discrete model says nothing")
    assert process.wait(30) == 1


def test_a_solver_that_never_meets_its_deadline_is_named_on_the_console(bench):
    robot = Stepped(bench, Joint(0.5)).start(deadline=1e-6)
    statuses = robot.run(22)
    assert faults(statuses) == [] and {each.source for each in statuses} == {"terminal"}
    for _ in range(100):  # while a busy machine stalls the solver, the node names that instead
        if "no solve has met the deadline" in bench.output:
            break
        robot.run(2)
    bench.logged("no solve has met the deadline")
