"""A two-link arm in MuJoCo, as a ROS 2 node that knows nothing of rmpc_ros.

    python examples/mujoco_arm.py --payload 0.4

It steps the physics at 500 Hz in real time, and publishes `joint_states` after each step. The
torques on `effort_controller/commands` act from the next step on, as under ros2_control. The arm
moves in a level plane, and its geared drives have rotor inertia, damping and dry friction.
"""

from __future__ import annotations

import argparse
import gc
import os
import sys
import time
from contextlib import suppress
from typing import TextIO

import mujoco

JOINTS = ["shoulder", "elbow"]
START = [0.0, 1.3]  # radians
STEP = 2_000_000  # nanoseconds
ARM = """
<mujoco model="two-link arm">
  <option timestep="0.002" integrator="RK4"/>
  <default>
    <geom type="capsule" size="0.025" contype="0" conaffinity="0"/>
    <joint axis="0 0 1"/>
  </default>
  <worldbody>
    <body name="upper arm" pos="0 0 0.5">
      <joint name="shoulder" armature="1.5" damping="0.4" frictionloss="0.05"/>
      <geom fromto="0 0 0 0.35 0 0" mass="1.5"/>
      <body name="forearm" pos="0.35 0 0">
        <joint name="elbow" armature="0.6" damping="0.2" frictionloss="0.02"/>
        <geom fromto="0 0 0 0.3 0 0" mass="0.8"/>
        <geom name="payload" type="sphere" size="0.04" pos="0.3 0 0" mass="{payload}"/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="shoulder"/>
    <motor joint="elbow"/>
  </actuator>
</mujoco>
"""


def make_arm(payload: float) -> tuple[mujoco.MjModel, mujoco.MjData]:
    """Return the arm at rest at its start, with a payload in kilograms."""
    model = mujoco.MjModel.from_xml_string(ARM.format(payload=payload))
    data = mujoco.MjData(model)
    data.qpos[:] = START
    return model, data


def run_node(payload: float, log: TextIO) -> None:
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.time import Time
    from sensor_msgs.msg import JointState
    from std_msgs.msg import Float64MultiArray

    model, data = make_arm(payload)

    def on_command(command: Float64MultiArray) -> None:
        if len(command.data) == len(JOINTS):
            data.ctrl[:] = command.data

    rclpy.init()
    node, executor = (
        rclpy.create_node("mujoco_arm", start_parameter_services=False),
        SingleThreadedExecutor(),
    )
    publisher = node.create_publisher(JointState, "joint_states", 10)
    node.create_subscription(Float64MultiArray, "effort_controller/commands", on_command, 1)
    executor.add_node(node)
    gc.freeze()
    stamp = time.time_ns()
    while rclpy.ok():
        # The state of an instant is published once that instant has come. After a hiccup of this
        # process, the physics catches up under the torque that it had.
        mujoco.mj_step(model, data)
        stamp += STEP
        while (remaining := stamp - time.time_ns()) > 0:
            executor.spin_once(timeout_sec=remaining / 1e9)
        state = JointState(name=JOINTS, position=data.qpos.tolist(), velocity=data.qvel.tolist())
        state.header.stamp, state.effort = Time(nanoseconds=stamp).to_msg(), data.ctrl.tolist()
        publisher.publish(state)
        print(stamp, *state.position, *state.velocity, file=log)


def main() -> int:
    from rclpy.executors import ExternalShutdownException
    from rclpy.utilities import remove_ros_args

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--payload", type=float, default=0.3, help="in kg, from 0 to 0.5")
    parser.add_argument("--log", default=os.devnull, help="a file for each step's stamp and state")
    options = parser.parse_args(remove_ros_args()[1:])
    with open(options.log, "w") as log, suppress(KeyboardInterrupt, ExternalShutdownException):
        run_node(options.payload, log)
    return 0


if __name__ == "__main__":
    sys.exit(main())
