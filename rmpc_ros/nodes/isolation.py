"""Keeps the nodes of a demo, a benchmark or a test away from any robot."""

import os


def isolate() -> None:
    """Confine this process and its children to a private local domain, before ROS starts."""
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = os.environ.get("RMPC_DOMAIN_ID", str(1 + os.getpid() % 100))
    for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
        os.environ.pop(name, None)
