"""The worked integrations: their shipped files against robots that use only standard messages."""

import itertools
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from installed import ROOT
from nodes.harness import WARN, from_stamp
from rmpc_ros import Controller, load_problem
from rmpc_ros.signals.target import Target

FILES = ROOT / "config" / "integrations"
ARM = ROOT / "examples" / "mujoco_arm.py"
ROBOT = Path(__file__).with_name("robots") / "robot.py"


def start(bench, name):
    bench.start("controller", FILES / f"{name}.params.yaml", use_sim_time=True)
    bench.bring_up()
    bench.spawn([sys.executable, str(ROBOT), name, *bench.ros_arguments()])
    bench.wait(lambda: any(status.certified for status in bench.statuses), "a certified tick")


def assert_guarantee_applied(bench):
    first = next(i for i, status in enumerate(bench.statuses) if status.certified)
    assert [s.detail for s in bench.statuses[first:] if s.model_violation or not s.certified] == []
    assert "Traceback" not in bench.output


def trajectory(angle, seconds, joint="shoulder"):
    from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

    point = JointTrajectoryPoint(positions=[angle], velocities=[0.0])
    point.time_from_start.sec = seconds
    return JointTrajectory(joint_names=[joint], points=[point])


def test_the_joint_tracks_closely_and_moves_briskly_when_every_solve_finishes(bench):
    """How well it tracks depends on the solves that finish, so this loop has no deadline."""
    from std_msgs.msg import Float64MultiArray

    from nodes.robots.robot import SUBSTEPS, Joint

    problem, joint, period = load_problem(FILES / "joint.yaml"), Joint(bench.node), Joint.period
    controller, fields = Controller(problem), [("shoulder", "position"), ("shoulder", "velocity")]
    target = Target(problem, fields, np.zeros((problem.horizon + 1, 2)))
    stamps = itertools.count(10**9, round(period * 1e9))

    def follow(message, steps):
        target.follow(message, next(stamps))
        for stamp in itertools.islice(stamps, steps):
            x, reference = [joint.angle, joint.rate], target.at(stamp)
            command = Float64MultiArray(data=controller.step(x, reference).u.tolist())
            for _ in range(SUBSTEPS):
                joint.move(command, period / SUBSTEPS)
            yield *x, reference[0, 0]

    errors = [angle - aim for angle, _, aim in follow(trajectory(0.8, 3), 70) if 0.1 < aim < 0.7]
    assert np.median(np.abs(errors)) < 0.1
    assert min(rate for _, rate, _ in follow(trajectory(-3.0, 1), 60)) < -0.7


def test_a_joint_follows_a_trajectory_and_stops_short_of_its_limits(bench):
    from sensor_msgs.msg import JointState
    from trajectory_msgs.msg import JointTrajectory

    heard = bench.record(JointState, "joint_states")
    publisher = bench.node.create_publisher(JointTrajectory, "joint_trajectory", 1)
    start(bench, "joint")
    bench.wait(publisher.get_subscription_count, "the controller")
    bench.wait(lambda: heard, "the recorder to hear the joint")

    publisher.publish(trajectory(0.8, 3))
    bench.wait(lambda: bench.statuses[-1].reference[0] == pytest.approx(0.8), "the move")
    assert max(s.reference[1] for s in bench.statuses) == pytest.approx(1.5 * 0.8 / 3, rel=0.01)
    bench.wait(lambda: bench.statuses[-1].x[0] > 0.7, "the joint to follow", 180)

    publisher.publish(trajectory(-3.0, 1))  # too fast, and too far
    bench.wait(lambda: bench.statuses[-1].x[0] < -1.0, "the joint to near its limit", 180)
    ticks = len(bench.statuses)
    bench.wait(lambda: len(bench.statuses) > ticks + 40, "it to settle")
    motion = np.array([(m.position[1], m.velocity[1]) for m in heard if "shoulder" in m.name])
    assert (np.abs(motion) <= [1.2, 1.0]).all()
    assert_guarantee_applied(bench)

    publisher.publish(trajectory(0.0, 1, joint="wrist"))
    bench.diagnostic("reference", WARN, "nearest admissible")
    bench.logged("names none of the joints shoulder")


def test_a_mobile_base_drives_up_to_the_wall_and_is_stopped_on_deactivate(bench):
    from geometry_msgs.msg import TwistStamped
    from nav_msgs.msg import Odometry
    from rclpy.qos import qos_profile_sensor_data

    odometry, commands = [], bench.record(TwistStamped, "cmd_vel")
    bench.node.create_subscription(
        Odometry, "odom", lambda message: odometry.append(message), qos_profile_sensor_data
    )
    start(bench, "mobile_base")
    bench.send_reference([2, 0, 0, 0])
    bench.wait(lambda: np.allclose(bench.statuses[-1].x, [2, 0, 0, 0], atol=0.02), "the wall", 120)
    assert bench.statuses[0].x[2] == pytest.approx(0.25)
    assert max(message.pose.pose.position.x for message in odometry) <= 2.1
    assert 0.4 < max(message.twist.twist.linear.x for message in odometry) <= 0.5
    assert_guarantee_applied(bench)
    assert not bench.set(use_sim_time=False).successful

    assert bench.transition("deactivate")
    bench.wait(lambda: commands[-1].twist == TwistStamped().twist, "the base to be stopped")
    assert commands[-1].header.frame_id == "base_link"
    assert from_stamp(commands[-1].header.stamp) < 10**15  # simulated time


def test_the_arm_in_mujoco_goes_from_corner_to_corner_within_its_limits(bench):
    mujoco = pytest.importorskip("mujoco")
    from sensor_msgs.msg import JointState

    from benchmarks.robots import Joint
    from nodes.robots.stepped import Stepped, faults

    model, data = runpy.run_path(str(ARM))["make_arm"](0.5)

    class Arm(Joint):
        period, limits = 20_000_000, np.array([[-1.5, 0.5, -1, -1], [1.5, 2.1, 1, 1]])

        def advance(self, now):
            self.times = self.times or [now]
            while self.times[-1] < now:
                while self._coming and self._coming[0][0] <= self.times[-1]:
                    data.ctrl[:] = self._coming.popleft()[1]
                mujoco.mj_step(model, data)
                self.times.append(self.times[-1] + 2_000_000)
                self.path.append(np.r_[data.qpos, data.qvel])

        def message(self, header):
            motion = {"position": data.qpos.tolist(), "velocity": data.qvel.tolist()}
            return JointState(header=header, name=["shoulder", "elbow"], **motion)

    # This clock stands still at a tick, so the time for which commands are held is in the drive.
    robot = Stepped(bench, Arm(delay=0.022), 250).start("arm", actuation_delay=0.016)
    for corner in ([3, 3], [-3, -3]):
        bench.send_reference([*corner, 0, 0])
        assert faults(robot.run(110)) == []
    robot.assert_within_limits()
    assert (
        np.abs(np.array(robot.body.path) - [0, 1.3, 0, 0]).max(axis=0) > [1, 0.5, 0.9, 0.8]
    ).all()


def test_the_mujoco_node_and_the_controller_find_each_other(bench):
    pytest.importorskip("mujoco")
    bench.start("controller", FILES / "arm.params.yaml")
    bench.bring_up()
    bench.spawn([sys.executable, str(ARM), "--payload", "0.2", *bench.ros_arguments()])
    bench.wait(lambda: bench.statuses, "a tick")
    assert list(bench.statuses[0].reference) == pytest.approx([0, 1.3, 0, 0])
    bench.send_reference([0.5, 1.3, 0, 0])
    bench.wait(lambda: bench.statuses[-1].x[0] > 0.01, "the arm to move", 120)
    assert "Traceback" not in bench.output


@pytest.mark.parametrize("name", ["joint", "mobile_base", "arm"])
def test_the_docs_show_the_shipped_parameters(name):
    page = (ROOT / "docs" / "integrations.md").read_text("utf-8")
    assert (FILES / f"{name}.params.yaml").read_text("utf-8") in page
