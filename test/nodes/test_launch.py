"""The shipped launch and parameter files."""

import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

from installed import ROOT
from nodes.harness import is_gone

LAUNCH = """
import sys
from launch import LaunchDescription, LaunchService
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

arguments = [tuple(argument.split(":=", 1)) for argument in sys.argv[2:]]
source = PythonLaunchDescriptionSource(sys.argv[1])
service = LaunchService(noninteractive=True)
service.include_launch_description(
    LaunchDescription([IncludeLaunchDescription(source, launch_arguments=arguments)])
)
sys.exit(service.run())
"""


def launch_command(name, *arguments):
    pytest.importorskip("launch_ros", reason="launch_ros is not installed; it is not on PyPI")
    return [sys.executable, "-c", LAUNCH, str(ROOT / "launch" / f"{name}.launch.py"), *arguments]


@contextmanager
def launched(bench, name, *arguments):
    """Run a launch file in the bench's namespace. Ctrl-C must end it and all that it started."""
    command = launch_command(name, f"namespace:={bench.namespace}", *arguments)
    with bench.log_file.open("ab") as log:
        launch = subprocess.Popen(command, stdout=log, stderr=log, cwd=bench.folder)
    try:
        yield
    finally:
        family = psutil.Process(launch.pid).children(recursive=True)
        launch.send_signal(signal.SIGINT)
    assert launch.wait(30) == 0
    assert all(map(is_gone, family))


def test_the_parameter_file_runs_both_nodes(bench):
    for executable in ("controller", "simulator"):
        bench.start(executable, ROOT / "config" / "mass_spring.params.yaml")
    bench.bring_up()
    bench.wait(lambda: bench.statuses and bench.statuses[-1].source == "ce_rmpc", "a solve")
    assert bench.get("deadline") == 0.08


def test_the_launch_file_activates_the_controller_with_its_arguments(bench, children_hear_ctrl_c):
    arguments = ("problem:=mass_spring_published", "method:=fixed_gain", "stiffness:=10")
    with launched(bench, "mass_spring", *arguments):
        bench.wait(lambda: bench.states and bench.states[-1].x[1] > 0.05, "the plant to move")
        assert bench.lifecycle_state() == "active"
        assert bench.get("problem_file").endswith("mass_spring_published.yaml")
        assert bench.get("grouping") == "single"
        assert "fixed_gain" in {status.source for status in bench.statuses}
        before, after = (state.x for state in bench.states[-2:])
        assert after[3] - before[3] == pytest.approx(0.1 * 10 * (before[0] - before[1]))


def test_learn_takes_the_problem_with_a_constant_spring(bench, children_hear_ctrl_c):
    with launched(bench, "mass_spring", "learn:=true"):
        bench.wait(lambda: bench.ranges, "the ranges")
        assert bench.get("problem_file").endswith("mass_spring_constant.yaml")
        assert bench.get("table_file").endswith("mass_spring.table.npz")


@pytest.mark.parametrize("argument", ["problem:=mass_spring_published", "variation:=sine"])
def test_an_argument_that_contradicts_learn_ends_the_launch(bench, argument):
    arguments = (f"namespace:={bench.namespace}", "learn:=true", argument)
    assert bench.spawn(launch_command("mass_spring", *arguments)).wait(60) != 0
    assert "learn:=true" in bench.output and argument.partition("=")[2] in bench.output
    assert "process started" not in bench.output


def test_remap_moves_each_topic_that_it_names(bench, children_hear_ctrl_c):
    (bench.folder / "own.yaml").write_text(
        f"/**: {{ros__parameters: {{problem_file: {ROOT / 'config' / 'double_integrator.yaml'}}}}}"
    )
    rules = f"state:=base/state, command:={bench.namespace}/base/command ~/status:=health"
    with launched(bench, "controller", "params_file:=own.yaml", f"remap:={rules}"):
        bench.wait(lambda: bench.lifecycle_state() == "active", "the activation")
        node, space = bench.node, bench.namespace
        bench.wait(lambda: node.count_subscribers(f"{space}/base/state"), "the state's topic")
        bench.wait(lambda: node.count_publishers(f"{space}/base/command"), "the command's topic")
        bench.wait(lambda: node.count_publishers(f"{space}/health"), "the status's topic")
        assert not node.count_publishers(f"{space}/command")


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("params_file:=absent.yaml", "absent.yaml does not exist"),
        ("params_file:=.", "is not a file"),
        ("remap:=state:=a command=b", "not 'command=b'"),
        ("remap:=state:=", "not 'state:='"),
        ("remap:=state:=left-wheel", "not 'state:=left-wheel'"),
        ("remap:=__ns:=/robot", "give namespace or controller_name"),
    ],
)
def test_a_bad_argument_is_named_and_ends_the_launch_before_any_node(bench, argument, message):
    launch = bench.spawn(launch_command("controller", f"namespace:={bench.namespace}", argument))
    assert launch.wait(60) != 0
    assert message in bench.output
    assert "process started" not in bench.output
