"""One control step: the fallback ladder, the deadline and the solver process."""

from rmpc_ros.control.controller import Controller
from rmpc_ros.control.step import Margin, Prediction, Source, Step
from rmpc_ros.lmi.policy import Policy

__all__ = ["Controller", "Margin", "Policy", "Prediction", "Source", "Step"]
