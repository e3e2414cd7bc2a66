"""Starts the controller, configures it and activates it. Meant to be included."""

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


def generate_launch_description():
    return LaunchDescription(
        [
            DeclareLaunchArgument("namespace", default_value="", description="Of the node."),
            DeclareLaunchArgument(
                "controller_name", default_value="rmpc_controller", description="Of the node."
            ),
            DeclareLaunchArgument("params_file", default_value="", description="ROS parameters."),
            *(
                DeclareLaunchArgument(name, default_value="", description="Overrides params_file.")
                for name in (*OVERRIDES, "use_sim_time")
            ),
            OpaqueFunction(function=start_controller),
        ]
    )


def start_controller(context):
    def argument(name):
        return LaunchConfiguration(name).perform(context)

    files = [argument("params_file")] if argument("params_file") else []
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
