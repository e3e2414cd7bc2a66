"""The two-mass-spring: the controller, and the simulator in a process of its own."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node


def generate_launch_description():
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "problem",
                default_value="mass_spring",
                choices=["mass_spring", "mass_spring_published"],
                description="With the terminal guarantee, or as the paper has it.",
            ),
            DeclareLaunchArgument(
                "method",
                default_value="ce_rmpc",
                choices=["ce_rmpc", "fixed_gain", "nl_rmpc"],
                description="The top rung of the ladder.",
            ),
            DeclareLaunchArgument(
                "stiffness",
                default_value="auto",
                description="The true k; the model allows 0.5 to 10. auto leaves it to variation.",
            ),
            DeclareLaunchArgument(
                "variation",
                default_value="constant",
                description="How k moves: constant (at 1), random, jumping, sine or pumping.",
            ),
            DeclareLaunchArgument(
                "learn",
                default_value="false",
                choices=["true", "false", "True", "False"],
                description="Take k to be constant, and learn it.",
            ),
            DeclareLaunchArgument("namespace", default_value="", description="Of both nodes."),
            OpaqueFunction(function=start_nodes),
        ]
    )


def problem_name(arguments):
    """The problem that learns has the plant of mass_spring, and so shares its table."""
    if arguments["learn"].lower() != "true":
        return arguments["problem"]
    if arguments["problem"] != "mass_spring":
        raise ValueError(f"learn:=true needs problem:=mass_spring, not {arguments['problem']}")
    if arguments["variation"] != "constant":
        raise ValueError(
            f"learn:=true takes k to be constant, but variation:={arguments['variation']} moves it"
        )
    return "mass_spring_constant"


def start_nodes(context):
    arguments = context.launch_configurations
    share = Path(get_package_share_directory("rmpc_ros"))
    params_file = str(share / "config" / "mass_spring.params.yaml")
    problem_file = str(share / "config" / f"{problem_name(arguments)}.yaml")
    table_file = str(share / "config" / f"{arguments['problem']}.table.npz")

    plant = {"problem_file": problem_file, "variation": arguments["variation"]}
    if arguments["stiffness"] != "auto":
        plant["parameters"] = f"k={arguments['stiffness']}"
    simulator = Node(
        package="rmpc_ros",
        executable="simulator",
        name="plant_simulator",
        namespace=arguments["namespace"],
        parameters=[params_file, plant],
        output="screen",
    )
    controller = IncludeLaunchDescription(
        PythonLaunchDescriptionSource(str(share / "launch" / "controller.launch.py")),
        launch_arguments=[
            ("namespace", arguments["namespace"]),
            ("params_file", params_file),
            ("problem_file", problem_file),
            ("table_file", table_file),
            ("method", arguments["method"]),
            ("grouping", "single" if arguments["problem"] == "mass_spring_published" else "auto"),
        ],
    )
    return [simulator, controller]
