"""Keeps the modules of earlier releases importable after their content has moved."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType

# Each old module, and the modules that now hold its names, below `rmpc_ros`.
_MOVED = {
    "control.answer": ("prediction.plan", "lmi.report"),
    "control.step": ("prediction.step",),
    "lmi.bounds": ("prediction.bounds",),
    "lmi.multipliers": ("prediction.multipliers",),
    "lmi.scaling": ("prediction.scaling",),
    "lmi.stage": ("prediction.stage",),
    "lmi.terminal": ("terminal.ellipsoid", "terminal.family", "terminal.cost"),
    "offline.ellipsoid": ("terminal.synthesis",),
    "offline.goal": ("terminal.goal", "lmi.cost"),
    "offline.invariance": ("terminal.steady", "terminal.ellipsoid"),
    "offline.terminal": ("terminal.ellipsoid_search",),
    "offline.terminal_cost": ("terminal.cost",),
}


def register() -> None:
    """Make each old module's name give the public names of its successors."""
    for old, homes in _MOVED.items():
        module = ModuleType(f"rmpc_ros.{old}", f"Moved to {', '.join(homes)}.")
        for home in homes:
            names = vars(importlib.import_module(f"rmpc_ros.{home}"))
            vars(module).update({key: value for key, value in names.items() if key[0] != "_"})
        package, _, name = module.__name__.rpartition(".")
        sys.modules[module.__name__] = module
        setattr(importlib.import_module(package), name, module)
