"""Two robots that know nothing of rmpc_ros: `robot.py joint` and `robot.py mobile_base`.

Like a physics simulator in lockstep, each owns /clock and moves on when it has a command.
"""

import math
import sys
import time

import rclpy
from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, Header

SUBSTEPS = 500


class Joint:
    period, command_type, command_topic = 0.05, Float64MultiArray, "effort_controller/commands"

    def __init__(self, node):
        self.angle, self.rate = 0.0, 0.0
        self.publisher = node.create_publisher(JointState, "joint_states", 10)

    def move(self, command, dt):
        (torque,) = command.data
        friction = 0.05 * math.tanh(self.rate / 0.1)
        change = dt * (torque - 0.3 * self.rate - friction) / 0.55
        self.angle += dt * (self.rate + change / 2)
        self.rate += change

    def publish(self, header):
        arm = JointState(header=header, name=["elbow", "shoulder"])
        arm.position, arm.velocity = [9.0, self.angle], [9.0, self.rate]
        self.publisher.publish(arm)
        self.publisher.publish(JointState(header=header, name=["gripper"], position=[0.02]))


class MobileBase:
    period, command_type, command_topic = 0.1, TwistStamped, "cmd_vel"

    def __init__(self, node):
        self.x, self.y, self.yaw, self.speed, self.turn = 0.0, 0.0, 0.25, 0.0, 0.0
        self.publisher = node.create_publisher(Odometry, "odom", qos_profile_sensor_data)

    def move(self, command, dt):
        share = 1 - math.exp(-dt / 0.27)
        faster = share * (command.twist.linear.x - self.speed)
        sharper = share * (command.twist.angular.z - self.turn)
        self.x += dt * (self.speed + faster / 2) * math.cos(self.yaw)
        self.y += dt * (self.speed + faster / 2) * math.sin(self.yaw)
        self.yaw += dt * (self.turn + sharper / 2)
        self.speed += faster
        self.turn += sharper

    def publish(self, header):
        odometry = Odometry(header=header)
        pose, twist = odometry.pose.pose, odometry.twist.twist
        pose.position.x, pose.position.y = self.x, self.y
        pose.orientation.z, pose.orientation.w = math.sin(self.yaw / 2), math.cos(self.yaw / 2)
        twist.linear.x, twist.angular.z = self.speed, self.turn
        self.publisher.publish(odometry)


def main():
    rclpy.init()
    node = rclpy.create_node("robot")
    robot = {"joint": Joint, "mobile_base": MobileBase}[sys.argv[1]](node)
    clock, commands = node.create_publisher(Clock, "/clock", 1), []
    node.create_subscription(
        robot.command_type, robot.command_topic, lambda command: commands.append(command), 10
    )
    # It runs as fast as it is answered, so a late listener would miss the whole move.
    while robot.publisher.get_subscription_count() < 2:  # the controller and the test's recorder
        rclpy.spin_once(node, timeout_sec=0.1)
    now = 0
    while True:
        now += round(robot.period * 1e9)
        stamp, heard = Time(nanoseconds=now).to_msg(), len(commands)
        # The sample is repeated until it is answered. Only the very first answer can be lost, to a
        # subscription that has yet to be found, and then the next sample tries again.
        give_up = math.inf if commands else time.monotonic() + 10
        while len(commands) == heard and time.monotonic() < give_up:
            clock.publish(Clock(clock=stamp))
            robot.publish(Header(stamp=stamp))
            rclpy.spin_once(node, timeout_sec=0.2)
        for _ in range(SUBSTEPS if commands else 0):
            robot.move(commands[-1], robot.period / SUBSTEPS)


if __name__ == "__main__":
    try:
        main()
    except rclpy.executors.ExternalShutdownException:
        sys.exit(0)
