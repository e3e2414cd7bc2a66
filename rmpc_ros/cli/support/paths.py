"""Finds the files that a command reads, and checks those it will write before any work is done."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

from rmpc_ros.examples import example_names, example_path, example_table
from rmpc_ros.files import write_atomically
from rmpc_ros.problem import Problem


def find_problem(name: str) -> Path:
    """The file `name`, or else the example that is called so."""
    path = Path(name)
    if path.exists() and not path.is_dir():
        return path
    if name.removesuffix(".yaml") in example_names():
        return example_path(name)
    if path.is_dir():
        raise ValueError(f"{name or '.'}: expected a problem file, found a folder")
    raise ValueError(f"{name}: no such file, and not an example ({', '.join(example_names())})")


def find_table(name: str) -> Path:
    """The file `name`, or else the table that comes with the example of that name."""
    example = name.removesuffix(".table.npz")
    if Path(name).is_file() or example not in example_names():
        return Path(name)
    path = example_table(example)
    if path is None:
        raise ValueError(f"the example {example} comes with no table; build one with rmpc table")
    return path


def files_of(problem: Problem) -> list[str]:
    """Every file that the problem was read from."""
    return [problem.source, *problem.matrix_files]


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse an output that cannot be written, or that would replace an input or another output."""
    taken = [(Path(name), "an input") for name in inputs if name]
    for name in outputs:
        if name is None:
            continue
        path = Path(name)
        if path.is_dir() or name.endswith(os.sep):
            raise ValueError(f"{name or '.'}: expected a file name to write to, found a folder")
        if not path.exists() or path.is_file():
            folder = path.resolve().parent
            if not folder.is_dir():
                raise ValueError(f"{name}: the folder {folder} does not exist")
            if not os.access(folder, os.W_OK):
                raise ValueError(f"{name}: the folder {folder} is not writable")
        for other, role in taken:
            if _same_file(path, other):
                raise ValueError(f"{name}: this file is {role} of the command; choose another name")
        taken.append((path, "another output"))


def write_new(target: str, name: str, content: bytes) -> str:
    """Write a file that does not exist yet, as `name` if `target` is a folder. Returns its path."""
    if os.path.isdir(target):
        target = os.path.join(target, name)
    if os.path.isfile(target):
        raise ValueError(f"{target}: the file exists; choose another name")
    check_outputs([target], [])
    write_atomically(target, content)
    return target


def _same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()
