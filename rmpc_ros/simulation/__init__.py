"""The true plant, closed-loop runs, and the search for a run that breaks a limit."""

from rmpc_ros.simulation.loop import run_loop
from rmpc_ros.simulation.plant import DISTURBANCES, Plant
from rmpc_ros.simulation.run import Run, Tick
from rmpc_ros.simulation.settings import ControllerSettings
from rmpc_ros.simulation.uncertainty import Realisation
from rmpc_ros.simulation.variation import VARIATIONS
from rmpc_ros.simulation.verification import Verdict, verify

__all__ = [
    "DISTURBANCES",
    "VARIATIONS",
    "ControllerSettings",
    "Plant",
    "Realisation",
    "Run",
    "Tick",
    "Verdict",
    "run_loop",
    "verify",
]
