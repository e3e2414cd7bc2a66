"""The true plant, closed-loop runs, and the search for a run that breaks a limit.

Attributes:
    VARIATIONS: The ways in which a `Plant` can move its uncertain parameters. They stay constant,
        are drawn at random, jump between the ends of their ranges, follow a sine, or feed the
        motion.
    DISTURBANCES: The ways in which it can draw its disturbance: not at all, uniformly within the
        bound, or at a random vertex of the bound.

Example:
    >>> from rmpc_ros.simulation import DISTURBANCES, VARIATIONS
    >>> VARIATIONS
    ('constant', 'random', 'jumping', 'sine', 'pumping')
    >>> DISTURBANCES
    ('none', 'random', 'vertex')
"""

from rmpc_ros import moved
from rmpc_ros.simulation.attacks.verification import Verdict, verify
from rmpc_ros.simulation.loop import run_loop
from rmpc_ros.simulation.plant import DISTURBANCES, Plant
from rmpc_ros.simulation.run import Run, Tick
from rmpc_ros.simulation.settings import ControllerSettings
from rmpc_ros.simulation.uncertainty import Realisation
from rmpc_ros.simulation.variation import VARIATIONS

moved.extend("simulation")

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
