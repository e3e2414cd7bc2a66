"""Whether the tests run with ROS and a colcon build of the package, as under ./run."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def require_ros():
    """Skip the test or module unless the package is built. A broken build fails instead."""
    prefixes = os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)
    marker = "share/ament_index/resource_index/packages/rmpc_ros"
    if not any(Path(prefix, marker).exists() for prefix in prefixes):
        pytest.skip("needs ROS 2 and a colcon build: use ./run test", allow_module_level=True)
