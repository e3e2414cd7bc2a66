"""The older way of keeping ROS on one machine brings no shared memory with it either."""

import os
import subprocess
import sys

from installed import require_ros

require_ros()

# rcl reads the range in init, so the node stays on this machine even where the older variable
# means nothing. Only that one is left for the transport to go by.
PROGRAM = """
import os, pathlib, rclpy
from rmpc_ros.nodes.transport import without_shared_memory

rclpy.init()
assert os.environ.pop("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
with without_shared_memory():
    node = rclpy.create_node("probe")
print("/dev/shm/fast" in pathlib.Path("/proc/self/maps").read_text())
node.destroy_node()
"""


def test_ros_localhost_only_leaves_a_node_without_shared_memory():
    environment = os.environ | {"ROS_LOCALHOST_ONLY": "1"}
    out = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, timeout=120)
    assert out.split() == [b"False"]
