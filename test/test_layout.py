"""The packages, and the direction of the imports between them. docs/architecture.md draws both."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "rmpc_ros"

# A folder imports only from itself and from the lines above it. "" is the package's own folder.
LAYERS = [
    [""],
    ["problem"],
    ["problem.reading"],
    ["problem.reading.forms", "problem.nonlinear"],
    ["problem.reading.sections"],
    ["problem.enclosing"],
    ["sdp"],
    ["prediction"],
    ["adapting"],
    ["terminal"],
    ["lmi", "tube"],
    ["offline"],
    ["control.checks"],
    ["control"],
    ["control.watchdog"],
    ["simulation"],
    ["simulation.attacks"],
    ["signals"],
    ["signals.measurements"],
    ["recordings.csv_files"],
    ["recordings"],
    ["recordings.identification"],
    ["nodes.services"],
    ["nodes"],
    ["nodes.demo"],
    ["cli.support"],
    ["cli"],
]
RANK = {folder: rank for rank, layer in enumerate(LAYERS) for folder in layer}
MOST_MODULES = 15
ROS = re.compile(r"(rclpy|launch\w*|ament_\w+|\w+_msgs|\w+_interfaces|rmpc_ros\.msg)\b")

# Each module's name below rmpc_ros, and its file. A package's name is that of its __init__.py.
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
    .removesuffix("__init__")
    .rstrip("."): path
    for path in PACKAGE.rglob("*.py")
}


def folder_of(module):
    return ".".join(FILES[module].parent.relative_to(PACKAGE).parts)


def imported_names(path):
    """Every dotted name that a file imports, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_modules(path):
    """The modules of rmpc_ros that a file imports. Each must be there under that very name."""
    for name in imported_names(path):
        if name.startswith("rmpc_ros.") and not ROS.match(name):
            name = name.removeprefix("rmpc_ros.")
            module = name if name in FILES else name.rpartition(".")[0]
            assert module in FILES, f"{path} imports {name}, which has moved"
            yield module


IMPORTS = {module: set(imported_modules(path)) for module, path in FILES.items()}


def test_every_folder_has_its_place_and_is_on_the_architecture_page():
    assert {folder_of(module) for module in FILES} == set(RANK)
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert re.findall(r"^\| `([\w/]+)/` \|", page, re.MULTILINE) == [
        folder.replace(".", "/") for folder in RANK if folder
    ]


def test_a_package_imports_only_from_those_above_it():
    def allowed(importer, imported):
        here, there = folder_of(importer), folder_of(imported)
        # A package's __init__.py gathers the public names of all that lies below it.
        gathers = importer == here and f"{there}.".startswith(f"{here}.".lstrip("."))
        return here == there or RANK[there] < RANK[here] or gathers

    assert [(a, b) for a in IMPORTS for b in IMPORTS[a] if not allowed(a, b)] == []


def test_no_import_leads_round_in_a_circle():
    others = {module: imports - {module} for module, imports in IMPORTS.items()}
    assert len(list(graphlib.TopologicalSorter(others).static_order())) == len(FILES)


def test_only_the_nodes_import_ros():
    importers = {m for m, path in FILES.items() if any(map(ROS.match, imported_names(path)))}
    assert {folder_of(module) for module in importers} == {"nodes", "nodes.demo", "nodes.services"}


def test_the_semidefinite_programs_know_no_control_theory():
    used = {each for module in FILES if folder_of(module) == "sdp" for each in IMPORTS[module]}
    assert {folder_of(module) for module in used} == {"", "sdp"}


def test_no_folder_is_crowded():
    counts = Counter(folder_of(m) for m, path in FILES.items() if not path.stem.startswith("__"))
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}


@pytest.mark.parametrize("name", ["Verdict", "Tick", "Outcome"])
def test_a_name_of_the_simulation_means_nothing_else(name):
    sources = (path.read_text("utf-8") for path in FILES.values())
    assert sum(bool(re.search(rf"^class {name}\b", text, re.MULTILINE)) for text in sources) == 1
