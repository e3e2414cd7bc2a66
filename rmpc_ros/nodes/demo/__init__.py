"""What starts both nodes, drives them and sums up their run. No node depends on any of it."""

from rmpc_ros.nodes.demo.command import add_run_arguments as add_run_arguments
from rmpc_ros.nodes.demo.command import main as main
from rmpc_ros.nodes.demo.command import node_parameters as node_parameters
from rmpc_ros.nodes.demo.command import positive as positive
