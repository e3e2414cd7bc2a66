"""The names that users' programs rely on: each stays where it is, and explains itself."""

import dataclasses
import doctest
import enum
import inspect
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from installed import require_ros
from rmpc_ros import load_problem, sdp
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.examples import example_path

# Add to this list freely. To take a name from it breaks users' programs.
PUBLIC = {
    "rmpc_ros": (
        "Controller Failure Policy Problem ProblemError Source Step Table TableError "
        "build_table load_problem load_table problem_from_dict"
    ),
    "rmpc_ros.cli": "main",
    "rmpc_ros.control": "Controller Failure Margin Policy Prediction Source Step",
    "rmpc_ros.examples": "example_names example_path example_table",
    "rmpc_ros.offline": (
        "Cell Table TableError TerminalSet build_table compute_terminal_set load_table"
    ),
    "rmpc_ros.problem": (
        "Adaptation Block Cost Features Limits Model Outputs Parameter Problem ProblemError "
        "Scenario Signal TableSpec Timing load_problem problem_from_dict with_weights"
    ),
    "rmpc_ros.recordings.identification": "Identification identify",
    "rmpc_ros.sdp": (
        "Breakdown LMI Program Solution Solver Status TermList Terms get_solver "
        "is_positive_definite one_thread warm_up"
    ),
    "rmpc_ros.simulation": (
        "ControllerSettings DISTURBANCES Plant Realisation Run Tick VARIATIONS Verdict "
        "run_loop verify"
    ),
}
NAMES = [(module, name) for module, names in PUBLIC.items() for name in names.split()]
each_name = pytest.mark.parametrize(("module", "name"), NAMES)
RELEASED = Path(__file__).with_name("data") / "released_names.txt"


def documented(module, name):
    """The object whose docstring describes a name. For a constant, that is its package."""
    package = import_module(module)
    return getattr(package, name) if callable(getattr(package, name)) else package


def unmentioned(words, text):
    return [word for word in words if not re.search(rf"\b{word}\b", text)]


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


@pytest.mark.parametrize("module", PUBLIC)
def test_a_package_exports_its_public_names(module):
    assert sorted(import_module(module).__all__) == PUBLIC[module].split()


@each_name
def test_its_docstring_names_every_argument_and_field(module, name):
    subject = documented(module, name)
    prose = inspect.getdoc(subject).partition("Example:")[0]
    if inspect.ismodule(subject):
        words = [name]
    elif not inspect.isclass(subject):
        words = arguments(subject)
        assert "Return" in prose
    elif issubclass(subject, enum.Enum):
        words = list(subject.__members__)
    elif dataclasses.is_dataclass(subject):
        words = [field.name for field in dataclasses.fields(subject)]
    else:
        constructor = vars(subject).get("__init__")
        words = arguments(constructor) if constructor and name != "Solver" else []
    assert unmentioned(words, prose) == []

    for member_name, member in inspect.getmembers(subject) if inspect.isclass(subject) else ():
        function = getattr(member, "fget", getattr(member, "func", member))
        ours = inspect.isfunction(function) and function.__module__.startswith("rmpc_ros")
        if ours and not member_name.startswith("_"):
            assert function.__doc__, member_name
            assert unmentioned(arguments(function), function.__doc__) == [], member_name


@each_name
def test_its_examples_run(module, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    subject = documented(module, name)
    assert ">>>" in subject.__doc__
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    finder = doctest.DocTestFinder(recurse=not inspect.ismodule(subject))
    for example in finder.find(subject, name, globs={}):
        runner.run(example, out=report.append)
    assert runner.tries and not runner.failures, "".join(report)


@pytest.mark.parametrize("with_ros", [False, True])
def test_every_module_of_the_last_release_still_gives_its_names(with_ros):
    if with_ros:
        require_ros()
    lines = [line.split() for line in RELEASED.read_text("utf-8").splitlines() if line[0] != "#"]
    missing = [
        (module, name)
        for module, *names in lines
        if module.startswith("rmpc_ros.nodes") == with_ros
        for name in names
        if not hasattr(import_module(module), name)
    ]
    assert len(lines) > 100 and missing == []


def test_a_former_name_is_the_same_object_and_an_unknown_one_is_an_error():
    import rmpc_ros
    from rmpc_ros.problem.model import Problem
    from rmpc_ros.replay.track import Sample

    assert Problem is rmpc_ros.Problem
    assert Sample is import_module("rmpc_ros.recordings.track").Sample
    assert rmpc_ros.problem.loading.load_problem is load_problem
    simulation = import_module("rmpc_ros.simulation")
    assert simulation.verification.Verdict is simulation.Verdict
    with pytest.raises(AttributeError, match=r"'rmpc_ros\.problem' has no attribute 'absent'"):
        _ = rmpc_ros.problem.absent
    with pytest.raises(ModuleNotFoundError):
        import_module("rmpc_ros.replay.absent")


def test_the_former_kinds_of_reset_do_what_they_did():
    ladder = Ladder(load_problem(example_path("double_integrator")))
    ladder.observe([0, 0], reference=[1, 0])
    ladder.decide()
    ladder.forget()
    ladder.observe([50, 0])
    assert not ladder.decide().model_violation
    ladder.restart()
    assert np.array_equal(ladder.observe([0, 0]).reference[0], [1, 0])
    assert not ladder.decide().model_violation
    assert sdp.get_solver("builtin").forget() is None
