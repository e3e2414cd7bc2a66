"""Reading states and trajectories out of real messages, and the parameters that say how."""

import math

import numpy as np
import pytest

from nodes.harness import to_stamp
from rmpc_ros.examples import example_path
from rmpc_ros.nodes.endpoints import message_class
from rmpc_ros.problem import load_problem
from rmpc_ros.signals.schema import CONTROLLER, ParameterError
from rmpc_ros.signals.sources import Assembler, parse_sources
from rmpc_ros.signals.target import Target
from rmpc_ros.signals.wiring import wire

PROBLEM = load_problem(example_path("double_integrator"))  # one step is a second
SECOND = 10**9


def assembler(*entries):
    names = [f"x{i}" for i in range(len(entries))]
    parts = Assembler(parse_sources(entries, names), names)

    def take(topic, message, stamp, now=1000):
        message.header.stamp = to_stamp(stamp)
        sample = parts.take(topic, message, now, timeout=1000, skew=60)
        return sample and (sample[0].tolist(), sample[1])

    return take


def joint(name, position):
    return message_class("JointState")(name=[name], position=[float(position)])


def test_a_lost_part_never_pairs_one_sample_with_the_next():
    take = assembler("JointState j a.position", "JointState j b.position")
    assert take("j", joint("b", 1), 100) is None
    assert take("j", joint("a", 2), 200) is None
    assert take("j", joint("b", 3), 200) == ([2, 3], 200)
    assert take("j", joint("a", 4), 300) is None
    assert take("j", joint("a", 9), 250) is None  # a straggler
    assert take("j", joint("b", 5), 330) == ([4, 5], 300)


def test_parts_from_before_the_clock_went_back_are_dropped():
    take = assembler("JointState j a.position", "JointState j b.position")
    assert take("j", joint("a", 1), 100) is None
    assert take("j", joint("b", 2), 90, now=90) is None
    assert take("j", joint("a", 3), 90, now=90) == ([3, 2], 90)


def test_angles_match_scipy_and_do_not_jump_at_half_a_turn():
    from scipy.spatial.transform import Rotation

    take = assembler(*(f"Odometry o {angle}" for angle in ("yaw", "pitch", "roll")))
    for k, yaw in enumerate(np.arange(0.0, 8.0, 0.9), 1):
        message = message_class("Odometry")()
        q = message.pose.pose.orientation
        q.x, q.y, q.z, q.w = Rotation.from_euler("ZYX", [yaw, 0.3, -0.5]).as_quat().tolist()
        assert take("o", message, k)[0] == pytest.approx([yaw, 0.3, -0.5])
    q.x = q.y = q.z = q.w = 0.0
    with pytest.raises(ValueError, match="unit quaternion"):
        take("o", message, 99)


def trajectory(*points, start=0):
    from trajectory_msgs.msg import JointTrajectoryPoint

    message = message_class("JointTrajectory")(joint_names=["other", "a"])
    message.header.stamp = to_stamp(start * SECOND)
    for seconds, position, *velocity in points:
        point = JointTrajectoryPoint(positions=[9.0, float(position)])
        point.velocities = [9.0, float(velocity[0])] if velocity else []
        point.time_from_start.sec = seconds
        message.points.append(point)
    return message


@pytest.fixture
def target():
    return Target(PROBLEM, [("a", "position"), ("a", "velocity")], np.tile([1.0, 0.0], (10, 1)))


def test_a_trajectory_is_previewed_from_the_standing_reference_and_ends_at_rest(target):
    target.follow(trajectory((2, 3), (4, 2), start=102), now=100 * SECOND)
    assert target.at(101 * SECOND).T[:, :7].tolist() == [
        [1, 1, 2, 3, 2.5, 2, 2],
        [0, 1, 1, -0.5, -0.5, 0, 0],
    ]


def test_velocities_make_it_cubic(target):
    target.follow(trajectory((0, 0, 0), (4, 64, 48), (20, 8000, 1200)), now=SECOND)
    t = np.arange(10.0)
    assert target.at(SECOND) == pytest.approx(np.c_[t**3, 3 * t**2])


@pytest.mark.parametrize("cause", ["an empty trajectory", "a clock that goes back"])
def test_a_trajectory_stops_where_it_has_got_to(target, cause):
    target.follow(trajectory((10, 11)), now=100 * SECOND)
    target.at(103 * SECOND)
    if cause == "an empty trajectory":
        target.follow(trajectory(), now=103 * SECOND)
    later = 104 if cause == "an empty trajectory" else 1
    assert target.at(later * SECOND).tolist() == [[4, 0]] * 10


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([(2, 0), (1, 0)], "must increase"),
        ([(1, math.nan)], "finite"),
        ([(1, 0, 0), (2, 0)], "or none has any"),
    ],
)
def test_a_bad_trajectory_changes_nothing(target, points, cause):
    with pytest.raises(ValueError, match=cause):
        target.follow(trajectory(*points), now=SECOND)
    assert target.at(5 * SECOND).tolist() == [[1, 0]] * 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state_sources": "Image camera x"}, "state_sources.*a type of State, JointState"),
        ({"state_sources": "JointState j a.position"}, "state_sources.*each of position, velocity"),
        ({"state_sources": "JointState j a.speed"}, "state_sources.*JOINT.velocity"),
        ({"state_sources": "Odometry o x"}, "state_sources.*position.x"),
        ({"state_sources": "State s 0, Odometry s yaw"}, "state_sources.*two types"),
        ({"state_sources": "State s, State t 0"}, "state_sources.*needs an index"),
        ({"command_topic": "cmd vel"}, "command_topic.*a topic's name"),
        ({"command_type": "Twist"}, "command_fields.*linear.x"),
        ({"command_type": "Twist", "command_fields": "force.x"}, "command_fields.*linear.x"),
        ({"command_fields": "linear.x"}, "command_fields.*no named fields"),
        ({"trajectory_topic": "path"}, "trajectory_fields.*no state is a joint's"),
    ],
)
def test_a_bad_wiring_names_the_parameter_and_the_cause(changes, message):
    with pytest.raises(ParameterError, match=message):
        wire(PROBLEM, {s.name: s.parse(changes.get(s.name, s.default)) for s in CONTROLLER})
