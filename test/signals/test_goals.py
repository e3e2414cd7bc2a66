"""FollowJointTrajectory's logic, on plain objects with the action's fields."""

from types import SimpleNamespace as Fields

import numpy as np
import pytest

from installed import ROOT
from rmpc_ros import load_problem
from rmpc_ros.signals.goals import ActionGoal, Code, Defaults, RefusalError
from rmpc_ros.signals.target import Target, standstill

PROBLEM = load_problem(ROOT / "config" / "integrations" / "arm.yaml")
FIELDS = [(joint, part) for part in ("position", "velocity") for joint in ("shoulder", "elbow")]
START, SECOND, NOW = np.array([0.4, 1.0, 0, 0]), 10**9, 100 * 10**9


def seconds(value):
    return Fields(sec=int(value), nanosec=round(value % 1 * 1e9))


def tolerance(name, position=0.0, velocity=0.0):
    return Fields(name=name, position=position, velocity=velocity)


def request(joints=("elbow", "shoulder"), ends=(1.5, 0.8), stamp=0, time=2, **given):
    points = [Fields(positions=ends, velocities=[0] * len(ends), time_from_start=seconds(time))]
    trajectory = Fields(header=Fields(stamp=seconds(stamp)), joint_names=joints, points=points)
    fields = {"path_tolerance": [], "goal_tolerance": [], "goal_time_tolerance": seconds(0)}
    return Fields(trajectory=trajectory, **fields | given)


@pytest.fixture
def target():
    target = Target(PROBLEM, FIELDS, np.zeros((PROBLEM.horizon + 1, 4)), standstill(PROBLEM))
    target.activate()
    target.see(START, NOW)
    return target


def begin(target, **changes):
    return ActionGoal(request(**changes), target, Defaults(position=0.05, seconds=1.0), NOW)


def outcome(goal, x, time):
    found = goal.progress(np.array(x, dtype=float), NOW + round(time * SECOND)).outcome
    return found and found.code


def test_feedback_runs_from_the_measured_state_in_the_goals_order_until_the_end_is_reached(target):
    goal = begin(target)
    half = goal.progress(START, NOW + SECOND)
    assert half.desired == {
        "position": pytest.approx([1.25, 0.6]),
        "velocity": pytest.approx([0.375, 0.3]),
    }
    assert (half.actual["position"], half.elapsed, half.outcome) == ([1.0, 0.4], SECOND, None)
    assert outcome(goal, [0.8, 1.5, 0, 0], 1.9) is None  # it is there, but early
    assert outcome(goal, [0.7, 1.5, 0, 0], 2.5) is None
    assert outcome(goal, [0.76, 1.5, 0, 0], 2.6) is Code.SUCCESSFUL
    assert target.at(NOW + 3 * SECOND)[0] == pytest.approx([0.8, 1.5, 0, 0])


def test_a_joint_that_the_goal_leaves_out_stays_where_it_is(target):
    assert (
        outcome(begin(target, joints=["elbow"], ends=[1.5]), [9, 1.5, 9, 0], 2) is Code.SUCCESSFUL
    )
    assert target.at(NOW + 3 * SECOND)[0].tolist() == pytest.approx([0.4, 1.5, 0, 0])


@pytest.mark.parametrize(
    ("changes", "x", "time", "code"),
    [
        ({}, [0.7, 1.5, 0, 0], 3.1, Code.GOAL_TOLERANCE_VIOLATED),
        ({"goal_time_tolerance": seconds(2)}, [0.7, 1.5, 0, 0], 3.1, None),
        ({"goal_tolerance": [tolerance("shoulder", 0.2)]}, [0.7, 1.5, 0, 0], 2, Code.SUCCESSFUL),
        ({"goal_tolerance": [tolerance("shoulder", -1)]}, [-1, 1.5, 0, 0], 2, Code.SUCCESSFUL),
        ({"goal_tolerance": [tolerance("elbow", 0, 0.1)]}, [0.8, 1.5, 0, 0.2], 2, None),
        ({"path_tolerance": [tolerance("elbow", 0.1)]}, [0, 1.2, 0, 0], 1, None),
        (
            {"path_tolerance": [tolerance("elbow", 0.1)]},
            [0, 1.1, 0, 0],
            1,
            Code.PATH_TOLERANCE_VIOLATED,
        ),
        ({"path_tolerance": [tolerance("elbow", 0.1)], "stamp": 102}, [0, 0, 0, 0], 1, None),
    ],
)
def test_tolerances(target, changes, x, time, code):
    goal = begin(target, **changes)
    target.see(np.array(x, dtype=float), NOW)
    assert outcome(goal, x, time) is code
    if code not in (None, Code.SUCCESSFUL):
        assert target.at(NOW + 9 * SECOND)[0].tolist() == [*x[:2], 0, 0]


def test_a_cancel_stops_where_the_arm_is_and_not_where_the_trajectory_has_got_to(target):
    goal = begin(target)
    target.at(NOW + SECOND)
    target.see(np.array([0.45, 1.1, 0.2, 0.2]), NOW + SECOND)
    goal.cancel()
    assert (target.at(NOW + 2 * SECOND) == [0.45, 1.1, 0, 0]).all()


def test_a_new_goal_takes_over_smoothly_and_the_old_one_can_no_longer_stop_it(target):
    old = begin(target)
    before = target.at(NOW + SECOND)[0]
    new = ActionGoal(request(ends=(1.0, 0.0)), target, Defaults(0.05, 1.0), NOW + SECOND)
    assert target.at(NOW + SECOND)[0] == pytest.approx(before)
    assert outcome(old, START, 1.1) is Code.INVALID_GOAL
    old.cancel()
    assert outcome(new, START, 1.2) is None
    target.hold(np.zeros((PROBLEM.horizon + 1, 4)))
    assert "pre-empted" in new.progress(START, NOW).outcome.text


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"joints": ["elbow", "wrist"]}, Code.INVALID_JOINTS),
        ({"joints": ["elbow", "elbow"]}, Code.INVALID_JOINTS),
        ({"path_tolerance": [tolerance("wrist", 1)]}, Code.INVALID_JOINTS),
        ({"ends": [1.0]}, Code.INVALID_GOAL),
        ({"ends": [1.0, np.nan]}, Code.INVALID_GOAL),
        ({"multi_dof_trajectory": Fields(points=[1])}, Code.INVALID_GOAL),
        ({"stamp": 97}, Code.OLD_HEADER_TIMESTAMP),
    ],
)
def test_a_refused_goal_leaves_the_running_one_alone(target, changes, code):
    running = begin(target)
    with pytest.raises(RefusalError) as refusal:
        begin(target, **changes)
    assert refusal.value.outcome.code is code and outcome(running, START, 1) is None


def test_a_trajectory_that_comes_before_the_first_state_waits_for_it(target):
    target.activate()
    target.follow(request().trajectory, NOW)
    target.see(np.array([-0.5, 2.0, 0.1, 0]), NOW + SECOND)
    assert target.at(NOW + SECOND)[0, :2] == pytest.approx([-0.5, 2.0])
    assert target.at(NOW + 3 * SECOND)[0, :2] == pytest.approx([0.8, 1.5])
