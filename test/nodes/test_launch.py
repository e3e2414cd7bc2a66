"""The shipped launch and parameter files."""

import signal
import subprocess
import sys

import psutil
import pytest

from installed import ROOT
from nodes.harness import is_gone

LAUNCH = """
import sys
from launch import LaunchDescription, LaunchService
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

arguments = [tuple(argument.split(":=")) for argument in sys.argv[2:]]
source = PythonLaunchDescriptionSource(sys.argv[1])
service = LaunchService(noninteractive=True)
service.include_launch_description(
    LaunchDescription([IncludeLaunchDescription(source, launch_arguments=arguments)])
)
sys.exit(service.run())
"""


def test_the_parameter_file_runs_both_nodes(bench):
    for executable in ("controller", "simulator"):
        bench.start(executable, ROOT / "config" / "mass_spring.params.yaml")
    bench.bring_up()
    bench.wait(lambda: bench.statuses and bench.statuses[-1].source == "ce_rmpc", "a solve")
    assert bench.get("deadline") == 0.08


def test_the_launch_file_activates_the_controller_with_its_arguments(bench, children_hear_ctrl_c):
    pytest.importorskip("launch_ros", reason="launch_ros is not installed; it is not on PyPI")
    command = [sys.executable, "-c", LAUNCH, str(ROOT / "launch" / "mass_spring.launch.py")]
    command += [f"namespace:={bench.namespace}", "problem:=mass_spring_published"]
    command += ["method:=fixed_gain", "stiffness:=10"]
    with bench.log_file.open("ab") as log:
        launch = subprocess.Popen(command, stdout=log, stderr=log, cwd=bench.folder)
    try:
        bench.wait(lambda: bench.states and bench.states[-1].x[1] > 0.05, "the plant to move")
        assert bench.lifecycle_state() == "active"
        assert bench.get("problem_file").endswith("mass_spring_published.yaml")
        assert bench.get("grouping") == "single"
        assert "fixed_gain" in {status.source for status in bench.statuses}
        before, after = (state.x for state in bench.states[-2:])
        assert after[3] - before[3] == pytest.approx(0.1 * 10 * (before[0] - before[1]))
    finally:
        family = psutil.Process(launch.pid).children(recursive=True)
        launch.send_signal(signal.SIGINT)
    assert launch.wait(30) == 0
    assert all(map(is_gone, family))
