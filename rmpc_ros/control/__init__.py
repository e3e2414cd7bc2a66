"""One control step: the fallback ladder, the deadline and the solver process."""

from rmpc_ros.control.controller import Controller
from rmpc_ros.prediction.step import Failure, Margin, Policy, Prediction, Source, Step

__all__ = ["Controller", "Failure", "Margin", "Policy", "Prediction", "Source", "Step"]
