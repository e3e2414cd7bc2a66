"""Activation, goals and wiring mistakes, with the shipped integrations on robots of their own."""

import numpy as np
import pytest
import yaml

from nodes.harness import WARN, to_stamp  # isort: skip
from geometry_msgs.msg import PoseStamped, TwistStamped
from sensor_msgs.msg import Imu, JointState
from std_msgs.msg import Float64, Float64MultiArray, Header
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from benchmarks.robots import Base, Joint
from nodes.robots.stepped import FILES, Stepped, faults
from rmpc_ros.signals.schema import CONTROLLER


def goal(angle, seconds=1, velocities=(0.0,)):
    point = JointTrajectoryPoint(positions=[angle], velocities=velocities)
    point.time_from_start.sec = seconds
    return JointTrajectory(joint_names=["shoulder"], points=[point])


def matched(bench, kind, topic):
    publisher = bench.node.create_publisher(kind, topic, 10)
    bench.wait(publisher.get_subscription_count, f"a subscriber to {topic}")
    return publisher


def angles(robot):
    return np.array(robot.body.path)[:, 0]


def test_the_joint_holds_still_on_activation_and_a_trajectory_starts_where_it_is(bench):
    robot = Stepped(bench, Joint(0.9), 100).start()
    statuses = robot.run(20)
    assert max(abs(each.u[0]) for each in statuses) < 0.05 and faults(statuses) == []

    # What `ros2 param load` does with the output of `ros2 param dump`.
    for spec in CONTROLLER:
        value = bench.get(spec.name)
        result = bench.set(**{spec.name: value})
        assert result.successful, result.reason
    assert bench.set(safe_input="[0]").successful and not bench.set(safe_input=[1.0]).successful
    assert robot.run(5)[-1].reference[0] == pytest.approx(0.9)
    assert np.ptp(angles(robot)) < 0.002

    matched(bench, JointTrajectory, "joint_trajectory").publish(goal(1.0))
    assert faults(robot.run(70)) == []
    assert angles(robot).min() > 0.899 and angles(robot)[-1] == pytest.approx(1.0, abs=0.02)


def test_by_default_activation_still_goes_to_the_files_reference(bench):
    parameters = yaml.safe_load((FILES / "joint.params.yaml").read_text("utf-8"))
    del (parameters := parameters["/**/rmpc_controller"]["ros__parameters"])["on_activate"]
    robot = Stepped(bench, Joint(0.9))
    bench.start("controller", use_sim_time=True, **parameters)
    bench.bring_up()
    assert robot.first_tick().run(20)[-1].reference[0] == 0 and angles(robot)[-1] < 0.6


@pytest.mark.parametrize("inertia", [0.4, 0.6])
def test_a_joint_beyond_its_limit_returns_within_its_rate_limit(bench, inertia):
    robot = Stepped(bench, Joint(3.0, inertia, delay=0.005), 50).start()
    statuses = robot.run(90)
    assert "returning from beyond a limit" in statuses[0].detail and not statuses[0].certified
    assert (np.abs(robot.body.path) <= [3.0, 1.0]).all()
    assert faults(statuses[-10:]) == [] and 0.6 < angles(robot)[-1] < 1.2


def test_a_base_beyond_its_limit_drives_no_further(bench):
    robot = Stepped(bench, Base(2.6), 50).start("mobile_base")
    assert faults(robot.run(40)[-5:]) == []
    path = np.array(robot.body.path)
    assert path[:, 0].max() <= 2.6 and path[-1, 0] < 2.1
    assert (np.abs(path[:, 1:]) <= Base.limits[1, 1:]).all()


def test_beyond_a_limit_the_safe_input_can_be_chosen(bench):
    robot = Stepped(bench, Joint(3.0)).start(on_broken_limit="safe_input")
    assert {(each.u[0], each.certified) for each in robot.run(5)} == {(0.0, False)}


@pytest.mark.parametrize(
    ("rate", "velocities", "wobble"), [(50, (), 0), (100, (0.0,), 0), (100, (0.0,), 1e-4)]
)
def test_a_goal_that_is_sent_again_and_again_is_reached(bench, rate, velocities, wobble):
    robot = Stepped(bench, Joint(), rate).start()
    publisher, rng = matched(bench, JointTrajectory, "joint_trajectory"), np.random.default_rng(0)
    robot.each_sample = lambda: publisher.publish(goal(0.5 + wobble * rng.normal(), 1, velocities))
    assert faults(robot.run(70)) == []
    assert angles(robot)[-1] == pytest.approx(0.5, abs=0.02)


def test_the_console_names_a_wrong_topic_a_wrong_joint_and_an_empty_field(bench):
    bench.start("controller", FILES / "joint.params.yaml")
    bench.bring_up()
    message = JointState(name=["elbow", "wrist"], position=[0.0, 0.0], velocity=[0.0, 0.0])
    publishers = [bench.node.create_publisher(JointState, "arm/joint_states", 1)]
    bench.node.create_timer(0.02, lambda: publishers[-1].publish(message))
    bench.logged(f"JointState on {bench.namespace}/joint_states, but something does on")
    assert f"{bench.namespace}/arm/joint_states" in bench.output

    publishers.append(bench.node.create_publisher(JointState, "joint_states", 1))
    bench.logged("joint_states names the joints 'elbow', 'wrist', and not 'shoulder'")
    message = JointState(name=["shoulder"], position=[0.0])
    bench.logged("its velocity is empty")
    assert not bench.statuses
    message.velocity = [0.0]
    bench.logged(
        f"nothing takes the Float64MultiArray on {bench.namespace}/effort_controller/commands"
    )


@pytest.mark.parametrize("velocity", [[], [0.0]], ids=["positions alone", "both"])
def test_a_second_publisher_of_zeros_is_reported_and_moves_nothing(bench, velocity):
    robot = Stepped(bench, Joint(0.9), 100)
    other = bench.node.create_publisher(JointState, "joint_states", 10)

    def zeros():
        header = Header(stamp=to_stamp(robot.body.times[-1] + 1000))
        other.publish(
            JointState(header=header, name=["shoulder"], position=[0.0], velocity=velocity)
        )

    robot.each_sample = zeros
    statuses = robot.start().run(30)
    assert max(abs(each.u[0]) for each in statuses) < 0.05 and faults(statuses) == []
    bench.diagnostic("state", WARN, "the topic has 2 publishers")
    bench.logged("second publisher" if velocity else "its velocity is empty")


@pytest.mark.parametrize("window", [1, 10])
def test_the_base_keeps_its_limits_under_diff_drive_controllers_names(bench, window):
    """The manual asks for a window of 1. The default of 10 is outside the file, yet harmless."""
    base = Base(window=window, delay=0.01)
    base.state_topic, base.command_topic = (
        "diff_drive_controller/odom",
        "diff_drive_controller/cmd_vel",
    )
    remap = [f"odom:={base.state_topic}", f"cmd_vel:={base.command_topic}"]
    robot = Stepped(bench, base, 50).start("mobile_base", remap)
    assert abs(robot.run(5)[-1].reference[2] - 0.25) < 1e-6  # it holds its heading

    poses, pose = (
        matched(bench, PoseStamped, "goal_pose"),
        PoseStamped(header=Header(frame_id="map")),
    )
    pose.pose.position.x = 2.0
    poses.publish(pose)
    bench.logged("the pose is in the frame 'map', and the state in 'odom'")
    pose.header.frame_id = "odom"
    poses.publish(pose)
    assert faults(robot.run(90)) == [] and np.allclose(base.x, [2, 0, 0, 0], atol=0.02)
    robot.assert_within_limits()
    assert np.array(base.path)[:, 1].max() > 0.45


def test_a_pose_a_twist_an_imu_and_a_number_make_one_state_and_a_number_is_the_command(bench):
    sources = [
        "PoseStamped pose position.y",
        "Float64 length",
        "TwistStamped twist angular.z",
        "Imu imu pitch",
    ]
    wiring = {"command_type": "Float64", "command_topic": "force", "reference_topic": "goal"}
    bench.start_controller(state_sources=sources, state_skew=1000.0, **wiring)
    bench.bring_up()
    forces = bench.record(Float64, "force")
    pose, twist, imu = PoseStamped(), TwistStamped(), Imu()
    pose.pose.position.y, twist.twist.angular.z = 0.1, 0.3
    imu.orientation.y, imu.orientation.w = np.sin(0.2), np.cos(0.2)
    messages = {"pose": pose, "length": Float64(data=0.2), "twist": twist, "imu": imu}
    publishers = {topic: matched(bench, type(each), topic) for topic, each in messages.items()}
    matched(bench, Float64MultiArray, "goal").publish(Float64MultiArray(data=[0.5, 0.5, 0.0, 0.0]))
    bench.wait(lambda: bench.node.count_publishers("force"), "the command topic")
    bench.run(0.5)
    for topic, message in messages.items():
        publishers[topic].publish(message)
    bench.wait(lambda: forces and bench.statuses, "a tick")
    (status,) = bench.statuses
    assert list(status.x) == pytest.approx([0.1, 0.2, 0.3, 0.4])
    assert (list(status.reference), forces[0].data) == ([0.5, 0.5, 0, 0], status.u[0])
