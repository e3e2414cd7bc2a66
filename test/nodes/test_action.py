"""The real FollowJointTrajectory action, wherever control_msgs is installed."""

from importlib.util import find_spec

import pytest

from nodes.robots.stepped import FILES, Stepped  # isort: skip
from benchmarks.robots import Joint


@pytest.mark.skipif(bool(find_spec("control_msgs")), reason="control_msgs is installed")
def test_without_control_msgs_the_action_is_refused_and_all_else_works(bench):
    bench.start("controller", FILES / "joint.params.yaml", action_name="follow")
    assert not bench.transition("configure")
    bench.logged("action_name = 'follow': the package control_msgs is not installed")
    assert bench.set(action_name="").successful and bench.transition("configure")


@pytest.mark.skipif(not find_spec("control_msgs"), reason="control_msgs is not on PyPI")
def test_goals_succeed_fail_and_are_cancelled_pre_empted_and_rejected(bench):
    from action_msgs.msg import GoalStatus
    from control_msgs.action import FollowJointTrajectory as Follow
    from rclpy.action import ActionClient

    from nodes.test_starting import goal

    robot = Stepped(bench, Joint(0.9), 100).start(action_name="follow", goal_time_tolerance=1.0)
    client, feedback = ActionClient(bench.node, Follow, "follow"), []
    bench.wait(client.server_is_ready, "the action")

    def done(future):
        bench.wait(future.done, "the action's reply")
        return future.result()

    def send(trajectory):
        return done(client.send_goal_async(Follow.Goal(trajectory=trajectory), feedback.append))

    def result(handle, ticks):
        robot.run(ticks)
        reply = done(handle.get_result_async())
        return reply.status, reply.result.error_code

    assert result(send(goal(0.5)), 40) == (GoalStatus.STATUS_SUCCEEDED, 0)
    assert feedback[0].feedback.actual.positions[0] == pytest.approx(0.9, abs=0.01)
    assert result(send(goal(3.0)), 45) == (GoalStatus.STATUS_ABORTED, -5)

    first = send(goal(0.0, 3))
    robot.run(10)
    second = send(goal(-0.5, 3))
    assert result(first, 10) == (GoalStatus.STATUS_ABORTED, -1)
    assert done(second.cancel_goal_async()).goals_canceling
    here = robot.body.x[0]
    assert result(second, 40)[0] == GoalStatus.STATUS_CANCELED
    assert robot.body.x[0] == pytest.approx(here, abs=0.05)

    wrong = goal(0.0)
    wrong.joint_names = ["wrist"]
    assert not send(wrong).accepted
    last = send(goal(0.0, 3))
    assert bench.transition("deactivate")
    assert result(last, 0) == (GoalStatus.STATUS_ABORTED, -1)
    assert not send(goal(0.0)).accepted
    robot.assert_within_limits()
    client.destroy()
