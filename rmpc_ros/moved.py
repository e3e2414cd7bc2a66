"""Keeps programs working that use a module or a name from before it moved.

When you move or rename something that a release had, add a line to one of the three tables.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that is gone, and the modules that now hold its names. All are below `rmpc_ros`.
_GONE_MODULES = {
    "cli.long_run": "cli.support.long_run",
    "cli.options": "cli.support.options",
    "cli.paths": "cli.support.paths",
    "cli.report": "cli.support.report",
    "cli.time_limit": "cli.support.time_limit",
    "control.answer": "prediction.plan lmi.report",
    "control.gauge": "control.checks.gauge",
    "control.guard": "control.checks.guard",
    "control.monitor": "control.checks.monitor",
    "control.process": "control.watchdog.process",
    "control.reference": "control.arguments",
    "control.rounding": "control.checks.rounding",
    "control.step": "prediction.step",
    "control.supervisor": "control.watchdog.supervisor",
    "control.worker": "control.watchdog.worker",
    "lmi.bounds": "prediction.bounds",
    "lmi.multipliers": "prediction.multipliers",
    "lmi.scaling": "prediction.scaling",
    "lmi.stage": "prediction.stage",
    "lmi.terminal": "terminal.ellipsoid terminal.family terminal.cost",
    "nodes.commands": "signals.commands",
    "nodes.fields": "signals.fields",
    "nodes.rig": "nodes.demo.rig",
    "nodes.sampling": "signals.sampling",
    "nodes.schema": "signals.schema",
    "nodes.settings": "signals.settings",
    "nodes.sources": "signals.sources",
    "nodes.summary": "nodes.demo.summary",
    "nodes.target": "signals.target",
    "nodes.topics": "nodes.controller_topics",
    "nodes.trajectory": "signals.trajectory",
    "nodes.wiring": "signals.wiring",
    "offline.ellipsoid": "terminal.synthesis",
    "offline.goal": "terminal.goal lmi.cost",
    "offline.invariance": "terminal.steady terminal.ellipsoid",
    "offline.terminal": "terminal.ellipsoid_search",
    "offline.terminal_cost": "terminal.cost",
    "problem.affine": "problem.reading.affine",
    "problem.core": "problem.enclosing.core",
    "problem.cost_section": "problem.reading.sections.cost",
    "problem.decoding": "problem.reading.decoding",
    "problem.document": "problem.reading.document",
    "problem.dynamics": "problem.reading.sections.simulation problem.formulas",
    "problem.enclosure": "problem.enclosing.enclosure",
    "problem.entry": "problem.reading.entry",
    "problem.exponential": "problem.enclosing.exponential",
    "problem.expression": "problem.reading.parser",
    "problem.factorisation": "problem.enclosing.factorisation",
    "problem.features_section": "problem.reading.sections.features",
    "problem.folding": "problem.enclosing.folding",
    "problem.grid": "problem.reading.grid",
    "problem.lifting": "problem.enclosing.lifting",
    "problem.limits_section": "problem.reading.sections.limits",
    "problem.links": "problem.reading.links",
    "problem.loading": "problem.reading.sections.statement problem",
    "problem.matrix_files": "problem.reading.matrix_files",
    "problem.plant_section": "problem.reading.sections.plant",
    "problem.remainder": "problem.enclosing.remainder",
    "problem.slack": "problem.enclosing.overstatement",
    "problem.structure": "problem.enclosing.structure",
    "problem.systems": "problem.reading.systems",
    "problem.table_section": "problem.reading.sections.table",
    "problem.values": "problem.reading.values",
    "replay": "recordings",
    "replay.bag": "recordings.bag",
    "replay.fit": "recordings.fit",
    "replay.plot": "recordings.plot",
    "replay.track": "recordings.track",
    "sdp.reference": "sdp.clarabel_solver",
    "simulation.adversaries": "simulation.attacks.adversaries",
    "simulation.dials": "simulation.secants",
    "simulation.episodes": "simulation.attacks.episodes",
    "simulation.recording": "simulation.attacks.counterexample",
    "simulation.travelling": "simulation.attacks.travelling",
    "simulation.verification": "simulation.attacks.verification",
}

# For a module, gone or not, each name that it no longer has, and where that now is.
_FORMER_NAMES = {
    "control.supervisor": {"Outcome": "control.watchdog.supervisor.Delivery"},
    "lmi.cost": {"root": "problem.analysis.root"},
    "lmi.formulation": {"Verdict": "lmi.formulation.Coverage"},
    "lmi.lemma": {"describe": "lmi.lemma.lmi_of"},
    "lmi.search": {"search": "moved._search"},
    "lmi.stacked": {"Row": "lmi.slacks.SlackRow"},
    "nodes.fields": {"message_class": "nodes.endpoints.message_class"},
    "nodes.sampling": {"Verdict": "signals.sampling.SampleUse"},
    "nodes.topics": {"Tick": "nodes.controller_topics.TickInput"},
    "offline.invariance": {"complete": "terminal.ellipsoid.checked_ellipsoid"},
    "offline.table_file": {"load_table": "offline.table.load_table"},
    "problem.features_section": {"KEYS": "problem.reading.sections.features.FEATURE_KEYS"},
    "problem.limits_section": {"Row": "problem.reading.sections.limits.StatedLimit"},
    "problem.model": {
        "Channels": "problem.definition.UncertainParts",
        "Cost": "problem.definition.Cost",
        "Features": "problem.definition.Features",
        "Folding": "problem.definition.Folding",
        "Limits": "problem.definition.Limits",
        "Problem": "problem.definition.Problem",
        "Scenario": "problem.definition.Scenario",
        "Signal": "problem.definition.Signal",
        "Sizes": "problem.definition.Sizes",
        "SoftLimit": "problem.definition.SoftLimit",
        "TableSpec": "problem.definition.TableSpec",
    },
    "problem.slack": {"enclosure_slack": "problem.enclosing.overstatement.overstatement"},
    "sdp.reference": {"ReferenceSolver": "sdp.clarabel_solver.ClarabelSolver"},
    "simulation.dials": {"dials": "simulation.secants.with_secant_blocks"},
    "terminal.ellipsoid": {"complete": "terminal.ellipsoid.checked_ellipsoid"},
}


def _without_ending(method: str) -> Callable[..., Any]:
    """Return a method that gives only the plan, of one that also says how its solves ended."""
    return lambda owner, *arguments, **keywords: getattr(owner, method)(*arguments, **keywords)[0]


def _search(*arguments: Any, **keywords: Any) -> Any:
    return _object_at("lmi.search.search_for_gain")(*arguments, **keywords).best


# For a class, each member that it no longer has, in terms of those that it does have.
_FORMER_MEMBERS: dict[str, dict[str, Any]] = {
    "control.front_end.FrontEnd": {"restart": lambda front_end: front_end.reset()},
    "control.ladder.Ladder": {
        "forget": lambda ladder, held=False: ladder.gap(None, held),
        "restart": lambda ladder: ladder.reset(keep_reference=True),
    },
    "lmi.optimiser.Optimiser": {
        "at_fixed_gain": _without_ending("solve_at_fixed_gain"),
        "forget": lambda optimiser: optimiser.reset(),
        "improve": _without_ending("optimise_gain"),
        "least_beta": _without_ending("minimise_beta"),
        "refine": _without_ending("refine_gain"),
        "restart": property(lambda optimiser: optimiser.begin_step),
        "solve": _without_ending("solve_once"),
    },
    "lmi.plan.Plan": {
        "law": property(lambda plan: plan.d_slopes),
        "level": property(lambda plan: plan.gamma_squared),
        "values": property(lambda plan: plan.multipliers),
    },
    "sdp.builtin.BuiltinSolver": {"forget": lambda solver: solver.reset()},
    "sdp.clarabel_solver.ClarabelSolver": {"forget": lambda solver: solver.reset()},
}


def register() -> None:
    """Make the former modules, names and members available."""
    sys.meta_path.insert(0, _GoneModules())

    packages = {module.rpartition(".")[0] for module in _GONE_MODULES}
    for module in packages | _FORMER_NAMES.keys():
        if _full_name(module) in sys.modules:
            extend(module)

    for path, members in _FORMER_MEMBERS.items():
        for name, member in members.items():
            setattr(_object_at(path), name, member)


def extend(module: str) -> None:
    """Give a module its former names, and a package its former modules, as attributes.

    One that `import rmpc_ros` does not load must call this itself.
    """
    vars(sys.modules[_full_name(module)])["__getattr__"] = partial(_former_name, module)


class _GoneModules:
    """Serves `import` a module that is gone. It loads nothing until asked, since some need ROS."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "rmpc_ros" or module not in _GONE_MODULES:
            return None
        had_modules = any(other.startswith(f"{module}.") for other in _GONE_MODULES)
        return ModuleSpec(name, self, is_package=had_modules)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an ordinary, empty module."""

    def exec_module(self, former: ModuleType) -> None:
        module = former.__name__.removeprefix("rmpc_ros.")
        for home in reversed(_GONE_MODULES[module].split()):
            names = vars(import_module(f"rmpc_ros.{home}"))
            vars(former).update({key: value for key, value in names.items() if key[:2] != "__"})
        extend(module)


def _former_name(module: str, name: str) -> Any:
    """Return what `rmpc_ros.<module>.<name>` used to be. Python calls this if it finds nothing."""
    if path := _FORMER_NAMES.get(module, {}).get(name):
        return _object_at(path)
    if (submodule := f"{module}.{name}".lstrip(".")) in _GONE_MODULES:
        return import_module(f"rmpc_ros.{submodule}")
    raise AttributeError(f"module {_full_name(module)!r} has no attribute {name!r}")


def _full_name(module: str) -> str:
    return f"rmpc_ros.{module}" if module else "rmpc_ros"


def _object_at(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"rmpc_ros.{module}"), name)
