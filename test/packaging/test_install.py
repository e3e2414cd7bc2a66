"""Each way of installing gives a package that works away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from installed import ROOT, require_ros
from rmpc_ros.examples import example_names, example_path, example_table

SOURCES = ("CMakeLists.txt", "LICENSE", "MANIFEST.in", "package.xml", "pyproject.toml", "setup.py")
FOLDERS = ("config", "launch", "msg", "rmpc_ros")
PIP = (sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index")

# Without numba, which is optional, and would compile afresh for each install.
PROBE = """
import sys
for name in ("numba", "cvxpy", "rclpy"):
    sys.modules[name] = None
import rmpc_ros
from rmpc_ros.examples import example_names, example_path, example_table

problem = rmpc_ros.load_problem(example_path("mass_spring"))
table = rmpc_ros.load_table(example_table("mass_spring"), problem)
assert rmpc_ros.Controller(problem, table).step([0, 0, 0, 0]).certified
print(rmpc_ros.__file__, example_path("mass_spring"), *example_names(), sep="\\n")
"""


def run(*command, cwd, **environment):
    result = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def path_with(folder):
    """An import path that has `folder` and ROS, but neither the checkout nor its build."""
    entries = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    others = (entry for entry in entries if not Path(entry, "rmpc_ros").exists())
    return os.pathsep.join([str(folder), *others])


def check_install(prefix, packages, rmpc):
    options = {"cwd": prefix, "PYTHONPATH": path_with(packages)}
    module, example, *names = run(sys.executable, "-c", PROBE, **options).splitlines()
    assert Path(module).is_relative_to(prefix)
    assert Path(example).is_relative_to(prefix)
    assert names == example_names()
    assert "simulate" in run(rmpc, "--help", **options)


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "src" / "rmpc_ros"
    for name in FOLDERS:
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in SOURCES:
        shutil.copy(ROOT / name, copy)
    return copy


def test_a_wheel_built_from_the_source_distribution(source, tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("dist/*.whl")
    target = tmp_path / "target"
    run(*PIP, "--target", target, wheel, cwd=tmp_path, PYTHONPATH=path_with(target))
    check_install(target, target, target / "bin" / "rmpc")


def test_pip_install_from_git(source, tmp_path):
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "The source"]):
        run(*git, *arguments, cwd=source)
    target = tmp_path / "target"
    url = f"git+{source.as_uri()}"
    run(*PIP, "--target", target, url, cwd=tmp_path, PYTHONPATH=path_with(target))
    check_install(target, target, target / "bin" / "rmpc")


def test_an_ordinary_colcon_workspace(source, tmp_path):
    require_ros()
    python = f"-DPython3_EXECUTABLE={sys.executable}"
    run("colcon", "build", "--paths", source, "--cmake-args", python, cwd=tmp_path)
    shutil.rmtree(source)
    prefix = tmp_path / "install" / "rmpc_ros"
    (package,) = prefix.glob("**/*-packages/rmpc_ros")
    check_install(prefix, package.parent, prefix / "lib" / "rmpc_ros" / "rmpc")
    assert (prefix / "share" / "rmpc_ros" / "launch" / "mass_spring.launch.py").is_file()
    program = "import rmpc_ros.nodes.controller, rmpc_ros.msg; print(rmpc_ros.msg.__file__)"
    messages = run(sys.executable, "-c", program, cwd=prefix, PYTHONPATH=path_with(package.parent))
    assert Path(messages.strip()).is_relative_to(prefix)


def test_examples_are_found_by_name_and_an_unknown_one_lists_them():
    assert example_path("mass_spring") == ROOT / "config" / "mass_spring.yaml"
    assert example_table("mass_spring") == example_path("mass_spring.table.npz")
    assert not any("params" in name for name in example_names())
    for name in ("trebuchet", "../setup.py"):
        with pytest.raises(FileNotFoundError, match=r"the examples are .*mass_spring"):
            example_path(name)
