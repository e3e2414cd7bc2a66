"""Robust model predictive control that keeps its limits for every admissible plant."""

from pkgutil import extend_path

# In a checkout, this folder would otherwise hide the messages that colcon generates.
__path__ = extend_path(__path__, __name__)

from rmpc_ros import moved
from rmpc_ros.control import Controller, Failure, Policy, Source, Step
from rmpc_ros.offline import Table, TableError, build_table, load_table
from rmpc_ros.problem import Problem, ProblemError, load_problem, problem_from_dict

moved.register()

__all__ = [
    "Controller",
    "Failure",
    "Policy",
    "Problem",
    "ProblemError",
    "Source",
    "Step",
    "Table",
    "TableError",
    "build_table",
    "load_problem",
    "load_table",
    "problem_from_dict",
]
