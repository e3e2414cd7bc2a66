"""What lets a recording find its problem on another machine: relative paths, and a copy."""

from __future__ import annotations

import base64
import os
import tempfile
from dataclasses import replace
from pathlib import Path, PurePosixPath

from rmpc_ros.examples import example_names, example_path
from rmpc_ros.problem import Problem, load_problem

_MOST_BYTES = 10_000_000  # of a copy; larger files must travel by themselves


def seen_from(folder: Path, path: str) -> str:
    """Return `path` relative to a recording's folder."""
    return path and Path(os.path.relpath(path, folder)).as_posix()


def found_from(folder: Path, stored: str) -> str:
    """Return the file that a recording in `folder` names, or else one of its name beside it."""
    places = folder / stored, folder / PurePosixPath(stored).name
    return stored and os.path.abspath(next(filter(os.path.isfile, places), places[0]))


def copy_of(problem_file: str) -> dict[str, str]:
    """Return the problem file and then its matrix files in base64, by their relative paths.

    The copy is empty if they cannot be read, are too large, or lie outside the problem's folder.
    """
    try:
        paths = [Path(problem_file), *map(Path, load_problem(problem_file).matrix_files)]
        names = [seen_from(paths[0].parent, str(path)) for path in paths]
        if not all(map(_stays_inside, names)) or sum(map(os.path.getsize, paths)) > _MOST_BYTES:
            return {}
        return {n: base64.b64encode(path.read_bytes()).decode() for n, path in zip(names, paths)}
    except (OSError, ValueError):
        return {}


def problem_of(problem_file: str, copy: dict[str, str]) -> tuple[Problem, str] | None:
    """Return a recording's problem and where it came from: its file, its copy or an example."""
    if os.path.isfile(problem_file):
        return load_problem(problem_file), problem_file
    if copy:
        with tempfile.TemporaryDirectory() as folder:
            for name, content in copy.items():
                if not _stays_inside(name):
                    raise ValueError(f"problem_copy: expected a path inside a folder, not {name!r}")
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_bytes(base64.b64decode(content))
            problem = load_problem(Path(folder, next(iter(copy))))
        return replace(problem, source="", matrix_files=()), "the copy in the recording"
    if (name := Path(problem_file).stem) in example_names():
        return load_problem(example_path(name)), f"the example {name}"
    return None


def _stays_inside(name: str) -> bool:
    path = PurePosixPath(name)
    return (
        bool(path.parts) and not path.is_absolute() and ".." not in path.parts and "\\" not in name
    )
