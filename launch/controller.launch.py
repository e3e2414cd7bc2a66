"""Starts the controller, configures it and activates it. Meant to be included."""

import re
from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, EmitEvent, OpaqueFunction, RegisterEventHandler
from launch.conditions import IfCondition
from launch.events import matches_action
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import LifecycleNode
from launch_ros.event_handlers import OnStateTransition
from launch_ros.events.lifecycle import ChangeState
from lifecycle_msgs.msg import Transition

OVERRIDES = ("problem_file", "table_file", "method", "grouping")
NAME = r"(?:~?/)?[A-Za-z_]\w*(?:/[A-Za-z_]\w*)*"
RULE = re.compile(f"({NAME}):=({NAME})", re.ASCII)


def generate_launch_description():
    return LaunchDescription(
        [
            DeclareLaunchArgument("namespace", default_value="", description="Of the node."),
            DeclareLaunchArgument(
                "controller_name", default_value="rmpc_controller", description="Of the node."
            ),
            DeclareLaunchArgument("params_file", default_value="", description="ROS parameters."),
            DeclareLaunchArgument(
                "remap", default_value="", description="Rules from:=to, between commas or spaces."
            ),
            *(
                DeclareLaunchArgument(name, default_value="", description="Overrides params_file.")
                for name in (*OVERRIDES, "use_sim_time")
            ),
            OpaqueFunction(function=start_controller),
        ]
    )


def parameter_files(name: str) -> list[str]:
    """launch_ros would only warn of a missing file, and start the node without it."""
    if not name:
        return []
    path = Path(name).expanduser().absolute()
    if not path.is_file():
        cause = "is not a file" if path.exists() else "does not exist"
        raise FileNotFoundError(f"params_file: {path} {cause}")
    return [str(path)]


def remappings(text: str) -> list[tuple[str, ...]]:
    pairs = []
    for rule in text.replace(",", " ").split():
        match = RULE.fullmatch(rule)
        if not match:
            raise ValueError(f"remap: expected from:=to, such as odom:=base/odom, not {rule!r}")
        if rule.startswith("__"):  # the launch would then ask the wrong node to configure
            raise ValueError(f"remap: in place of {rule!r}, give namespace or controller_name")
        pairs.append(match.groups())
    return pairs


def start_controller(context):
    def argument(name):
        return LaunchConfiguration(name).perform(context)

    files = parameter_files(argument("params_file"))
    overrides = [{name: argument(name)} for name in OVERRIDES if argument(name)]
    if argument("use_sim_time"):
        simulated = IfCondition(argument("use_sim_time")).evaluate(context)
        overrides.append({"use_sim_time": simulated})
    controller = LifecycleNode(
        package="rmpc_ros",
        executable="controller",
        name=argument("controller_name"),
        namespace=argument("namespace"),
        parameters=files + overrides,
        remappings=remappings(argument("remap")),
        output="screen",
    )

    def request(transition):
        matcher = matches_action(controller)
        return EmitEvent(
            event=ChangeState(lifecycle_node_matcher=matcher, transition_id=transition)
        )

    # Only once, so that a later configure by hand does not start the plant unasked.
    activate_when_configured = OnStateTransition(
        target_lifecycle_node=controller,
        start_state="configuring",
        goal_state="inactive",
        entities=[request(Transition.TRANSITION_ACTIVATE)],
        handle_once=True,
    )
    return [
        RegisterEventHandler(activate_when_configured),
        controller,
        request(Transition.TRANSITION_CONFIGURE),
    ]
