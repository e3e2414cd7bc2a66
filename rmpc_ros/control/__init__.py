"""One control step. Begin at `ladder.py`, which has a tick from the state to the input."""

from rmpc_ros.control.controller import Controller
from rmpc_ros.prediction.step import Failure, Margin, Policy, Prediction, Source, Step

__all__ = ["Controller", "Failure", "Margin", "Policy", "Prediction", "Source", "Step"]
