"""The true plant, closed-loop runs, and the search for a run that breaks a limit."""

from rmpc_ros.simulation.plant import DISTURBANCES, Plant
from rmpc_ros.simulation.uncertainty import Realisation
from rmpc_ros.simulation.variation import VARIATIONS

__all__ = ["DISTURBANCES", "VARIATIONS", "Plant", "Realisation"]
