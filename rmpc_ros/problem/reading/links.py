"""Replaces each `{file: plant.mat, variable: A}` of a document by the numbers that it names."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import quote
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.matrix_files import SUFFIXES, MatrixFileError, read_matrix


def resolve_links(document: Entry, folder: Path) -> tuple[Entry, tuple[str, ...]]:
    """The document with numbers in place of links, and the files that were read."""
    files: list[str] = []
    values = 0

    def visit(entry: Entry, key: str) -> Entry:
        nonlocal values
        if isinstance(entry.value, list):
            return replace(entry, value=[visit(item, key) for item in entry.items()])
        if not isinstance(entry.value, dict):
            return entry
        link = entry.value.get("file")
        if not (link and isinstance(link.value, str) and link.value.lower().endswith(SUFFIXES)):
            return replace(entry, value={k: visit(item, k) for k, item in entry.mapping().items()})
        if key == "model":
            link.fail("expected the file under each matrix, as in A: {file: plant.mat}")
        fields = entry.fields(["file"], ["variable"])
        path = folder / os.path.expanduser(link.value)
        files.append(str(path))
        if len(files) > capacity.DIMENSION:
            entry.fail(f"expected at most {capacity.DIMENSION} values from files")
        try:
            array = read_matrix(path, fields["variable"].text() if "variable" in fields else key)
        except MatrixFileError as error:
            entry.fail(f"{path}: {error}")
        except ValueError:
            entry.fail(f"expected a file name, found {quote(link.value)}")
        values += array.size
        if values > capacity.VALUES:
            entry.fail(f"the files hold more than {capacity.VALUES:,} values in all")
        # MATLAB has no scalars or flat lists, only matrices with one row.
        while array.ndim and len(array) == 1:
            array = array[0]
        return _as_entry(entry, array.tolist())

    return visit(document, ""), tuple(dict.fromkeys(files))


def _as_entry(place: Entry, numbers: float | list) -> Entry:
    if isinstance(numbers, list):
        return replace(place, value=[_as_entry(place, item) for item in numbers])
    return replace(place, value=numbers)
