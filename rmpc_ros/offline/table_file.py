"""The table's file: a NumPy .npz archive of plain arrays with one JSON header, and no pickle."""

from __future__ import annotations

import io
import json
import os
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.files import write_atomically
from rmpc_ros.offline.table_content import Cell, TableContent, TableError
from rmpc_ros.problem.definition import Sizes
from rmpc_ros.terminal.ellipsoid import Ellipsoid

FORMAT = 2  # format 1 is the same without the typical sizes
LARGEST_BYTES = 1 << 30  # unpacked
_KIND = "rmpc_ros table"
_CELL_ARRAYS = ("lower", "upper", "beta", "gain", "d", "law")
_SIZE_ARRAYS = ("x", "u", "reach", "marks", "drifting")
_TERMINAL_ARRAYS = tuple(
    field.name for field in fields(Ellipsoid) if field.name not in ("names", "distant")
)


def save_table(table: TableContent, path: str | os.PathLike[str]) -> None:
    """Write `table` to `path`, atomically. Equal tables give equal bytes."""
    certified = [cell for cell in table.cells if cell.certified]
    keys = list(certified[0].values) if certified else []
    header = {
        "kind": _KIND,
        "format": 1 if table.sizes is None else FORMAT,
        "fingerprint": table.fingerprint,
        "axes": table.axis_names,
        "conditions": keys,
        "terminal_rows": table.terminal and table.terminal.names,
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        "axes": table.axes,
    }
    arrays |= {name: np.array([getattr(c, name) for c in table.cells]) for name in _CELL_ARRAYS}
    for i, key in enumerate(keys):
        arrays[f"multipliers_{i}"] = np.array([cell.values[key] for cell in certified])
    if table.terminal is not None:
        arrays |= {f"terminal_{name}": getattr(table.terminal, name) for name in _TERMINAL_ARRAYS}
        arrays["terminal_cost"] = np.asarray(table.terminal_cost)
    if table.sizes is not None:
        arrays |= {f"sizes_{name}": 1.0 * getattr(table.sizes, name) for name in _SIZE_ARRAYS}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, array in arrays.items():
            member = io.BytesIO()
            np.save(member, array, allow_pickle=False)
            archive.writestr(
                zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), zipfile.ZIP_DEFLATED
            )
    write_atomically(path, content.getvalue())


def read_table(path: str | os.PathLike[str]) -> TableContent:
    """Read what `save_table` wrote. Raises TableError with the file and the cause."""
    source = os.fspath(path)
    try:
        if Path(path).exists() and not Path(path).is_file():
            raise TableError("is not a regular file")
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > LARGEST_BYTES:
                raise TableError(f"unpacks to more than the limit of {LARGEST_BYTES:,} bytes")
            return _read(archive, source)
    except TableError as error:
        raise TableError(f"{source}: {error}") from None
    except OSError as error:
        raise TableError(f"{source}: cannot be read: {error.strerror or error}") from None
    except Exception as error:  # zipfile, zlib, json and NumPy each have their own
        raise TableError(f"{source}: is corrupt, or is no table file: {error}") from None


def _read(archive: zipfile.ZipFile, source: str) -> TableContent:
    def member(name: str) -> Any:
        return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)

    def numbers(name: str, *shape: int | None) -> Array:
        array = member(name)
        fits = array.ndim == len(shape) and all(s in (None, t) for s, t in zip(shape, array.shape))
        if not (fits and array.dtype.kind == "f" and np.isfinite(array).all()):
            raise ValueError(f"{name} has the wrong shape, or an entry that is no finite number")
        return array.astype(np.float64)  # type: ignore[no-any-return]

    header = json.loads(member("header").tobytes())
    if header["kind"] != _KIND:
        raise ValueError(f"its header says {header['kind']!r}")
    if header["format"] not in (1, FORMAT):
        raise TableError(f"has format {header['format']!r}, and this version reads 1 to {FORMAT}")
    n, beta = len(header["axes"]), numbers("beta", None)
    count, d = len(beta), numbers("d", len(beta), None)
    lower, upper = numbers("lower", count, n), numbers("upper", count, n)
    if not (count and (lower < upper).all()):
        raise ValueError("it has no cells, or an empty one")
    gain, law = numbers("gain", count, None, None), numbers("law", count, d.shape[1], n)
    multipliers = {
        key: iter(numbers(f"multipliers_{i}", int((beta <= 1).sum()), None))
        for i, key in enumerate(header["conditions"])
    }
    cells = []
    for i in range(count):
        values = {key: next(rows) for key, rows in multipliers.items() if beta[i] <= 1}
        cells.append(Cell(lower[i], upper[i], float(beta[i]), gain[i], d[i], law[i], values))

    terminal = cost = None
    if header["terminal_rows"] is not None:
        rows, (m, centres) = len(header["terminal_rows"]), numbers("terminal_Eu", None, None).shape
        terminal = Ellipsoid(
            numbers("terminal_Ex", n, centres),
            numbers("terminal_Eu", m, centres),
            numbers("terminal_K", m, n),
            numbers("terminal_L", n, n),
            numbers("terminal_floor", None, 1 + centres),
            numbers("terminal_rows", rows, 1 + centres),
            numbers("terminal_reach", rows),
            tuple(header["terminal_rows"]),
            float(numbers("terminal_contraction")),
            numbers("terminal_multipliers", None),
        )
        cost = numbers("terminal_cost", n, n)
    axes, names = numbers("axes", n, n), tuple(header["axes"])
    sizes = None
    if header["format"] == FORMAT:
        x, u = numbers("sizes_x", n), numbers("sizes_u", None)
        if not (x > 0).all() or not (u > 0).all():
            raise ValueError("a typical size is not positive")
        marks, drifting = numbers("sizes_marks", None, n + len(u)), numbers("sizes_drifting", n) > 0
        sizes = Sizes(x, u, numbers("sizes_reach", n), marks, drifting)
    fingerprint = str(header["fingerprint"])
    return TableContent(fingerprint, axes, names, tuple(cells), terminal, cost, source, sizes)
