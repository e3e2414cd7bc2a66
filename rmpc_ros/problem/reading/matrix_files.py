"""Real matrices from MATLAB .mat and NumPy .npz files. Nothing is unpickled."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zipfile
import zlib
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import quote, suggest

SUFFIXES = (".mat", ".npz")
_MAT_NUMBERS = ("double", "single", "logical", "int", "uint")  # how their class names begin
_MAT_MATRIX, _MAT_COMPRESSED = 14, 15
_MAT_NUMERIC_CLASSES, _MAT_COMPLEX = range(6, 16), 0x800
_MAT_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_TOO_LARGE = f"expected at most {capacity.MATRIX_FILE_BYTES:,} bytes, packed or unpacked"


class MatrixFileError(ValueError):
    """A matrix cannot be read. The caller knows which key asked for it."""


def read_matrix(path: Path, variable: str) -> Array:
    """The variable, with at most two axes."""
    try:
        if path.exists() and not path.is_file():
            raise MatrixFileError("expected a regular file")
        with path.open("rb") as file:
            raw = file.read(capacity.MATRIX_FILE_BYTES + 1)
        if len(raw) > capacity.MATRIX_FILE_BYTES:
            raise MatrixFileError(_TOO_LARGE)
    except OSError as error:
        raise MatrixFileError(f"cannot be read: {error.strerror or error}") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # how SciPy reports a damaged variable
            array = (_from_mat if path.suffix.lower() == ".mat" else _from_npz)(raw, variable)
    except MatrixFileError:
        raise
    except Exception as error:  # zipfile, zlib, NumPy and SciPy each have their own
        raise MatrixFileError(f"is damaged, or is no {path.suffix} file: {error}") from None
    _require_real(variable, array.dtype)
    return array.astype(float)


def _require_present(variable: str, names: list[str]) -> None:
    if variable not in names:
        hint = suggest(variable, (name for name in names if name.isprintable()))
        raise MatrixFileError(f"holds no variable {quote(variable)}; {hint}")


def _require_real(variable: str, dtype: np.dtype) -> None:
    if dtype.kind not in "fiub":
        raise MatrixFileError(f"{quote(variable)}: expected real numbers, found {dtype.name}")


def _require_small(variable: str, shape: tuple[int, ...]) -> None:
    if len(shape) > 2 or not 0 < math.prod(shape) <= capacity.VALUES:
        raise MatrixFileError(
            f"{quote(variable)}: expected a matrix of 1 to {capacity.VALUES:,} values, "
            f"found {' × '.join(map(str, shape))}"
        )


def _from_npz(raw: bytes, variable: str) -> np.ndarray:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _require_present(variable, [name.removesuffix(".npy") for name in archive.namelist()])
        with archive.open(f"{variable}.npy") as member:
            content = io.BytesIO(member.read(capacity.MATRIX_FILE_BYTES))
    old = npy.read_magic(content) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(content)
    _require_real(variable, dtype)
    _require_small(variable, shape)
    content.seek(0)
    return npy.read_array(content, allow_pickle=False)


def _from_mat(raw: bytes, variable: str) -> np.ndarray:
    from scipy.io import loadmat, matlab, whosmat  # slow to import

    version = matlab.matfile_version(io.BytesIO(raw))[0]
    if version == 2:
        raise MatrixFileError("is in MATLAB's format 7.3; expected one saved with -v7")
    if version == 1:
        raw = _numeric_variables(raw)
    shapes = {name: (shape, kind) for name, shape, kind in whosmat(io.BytesIO(raw))}
    try:
        _require_present(variable, list(shapes))
    except MatrixFileError as error:
        raise MatrixFileError(
            f"{error} (only full numeric matrices count: save sys.A or full(A) as a variable)"
        ) from None
    shape, kind = shapes[variable]
    if not kind.startswith(_MAT_NUMBERS):
        raise MatrixFileError(f"{quote(variable)}: expected a full numeric matrix, found {kind}")
    _require_small(variable, shape)
    return np.asarray(loadmat(io.BytesIO(raw), variable_names=[variable])[variable])


def _numeric_variables(raw: bytes) -> bytes:
    """The file, unpacked, with its well-formed numeric variables alone.

    SciPy trusts the types and sizes that a file declares, and can crash on a damaged one.
    """
    tag = struct.Struct("<II" if raw[126:128] == b"IM" else ">II")
    kept, at, room = [raw[:128]], 128, capacity.MATRIX_FILE_BYTES
    while at < len(raw):
        kind, size = tag.unpack_from(raw, at)
        element, at = raw[at : at + 8 + size], at + 8 + size
        if kind == _MAT_COMPRESSED:
            element = zlib.decompressobj().decompress(element[8:], room + 1)
        room -= len(element)
        if room < 0:
            raise MatrixFileError(_TOO_LARGE)
        if tag.unpack_from(element) != (_MAT_MATRIX, len(element) - 8):
            raise ValueError("a variable is cut short")
        flags = tag.unpack_from(element, 16)[0]
        if flags & 0xFF in _MAT_NUMERIC_CLASSES:
            inside = 24
            for _ in range(4 if flags & _MAT_COMPLEX else 3):  # shape, name, real, imaginary
                kind, size = tag.unpack_from(element, inside)
                inside += 8 if kind >> 16 else 8 + size + -size % 8  # a short one lies in its tag
                if kind & 0xFFFF not in _MAT_DATA_TYPES or inside > len(element) + 7:
                    raise ValueError("a variable is malformed")
            kept.append(element)
    return b"".join(kept)
