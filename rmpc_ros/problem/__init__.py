"""What the user states: plant, uncertainty, limits and cost, read from a file and checked."""

from rmpc_ros.problem.cost_section import with_weights
from rmpc_ros.problem.errors import ProblemError
from rmpc_ros.problem.loading import load_problem, problem_from_dict
from rmpc_ros.problem.model import (
    Block,
    Cost,
    Features,
    Limits,
    Model,
    Parameter,
    Problem,
    Scenario,
    Signal,
    TableSpec,
)

__all__ = [
    "Block",
    "Cost",
    "Features",
    "Limits",
    "Model",
    "Parameter",
    "Problem",
    "ProblemError",
    "Scenario",
    "Signal",
    "TableSpec",
    "load_problem",
    "problem_from_dict",
    "with_weights",
]
