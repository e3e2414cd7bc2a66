"""The finished tasks of a long run, in a file of JSON lines that survives any interruption."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from rmpc_ros.files import write_atomically

_MARK = b"rmpc checkpoint 1 "


def digest(value: object) -> str:
    """Equal for equal content: plain values, arrays, containers and dataclasses."""
    return hashlib.sha256(json.dumps(_plain(value)).encode()).hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"array": [value.shape, value.dtype.name, value.ravel().tolist()]}
    if isinstance(value, np.generic):
        return value.item()
    if dataclasses.is_dataclass(value):
        parts = (getattr(value, field.name) for field in dataclasses.fields(value))
        return {type(value).__name__: [_plain(part) for part in parts]}
    if isinstance(value, dict):
        kind = "Counter" if isinstance(value, Counter) else "dict"
        return {kind: [[_plain(key), _plain(item)] for key, item in value.items()]}
    if isinstance(value, tuple | list):
        items = [_plain(item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    return value


class Checkpoint:
    """One line for each result, under the digest of its task. Only `classes` are ever built."""

    def __init__(
        self, path: str | os.PathLike[str], identity: str, classes: Iterable[type]
    ) -> None:
        """Take up the file if it was written for `identity`, and otherwise begin it again."""
        self._identity = identity.encode()
        self._classes = {kind.__name__: kind for kind in classes}
        self._lines: dict[bytes, bytes] = {}
        path, header = Path(path), _MARK + self._identity + b"\n"
        if not self._read(path, header):
            write_atomically(path, header)
        self._file = path.open("ab", buffering=0)

    def _read(self, path: Path, header: bytes) -> bool:
        if not path.exists():
            return False
        if not path.is_file():
            raise ValueError(f"{path}: expected a regular file for the checkpoint")
        with path.open("rb") as file:
            first = file.readline(len(header))
            if first and not first.startswith(_MARK):
                raise ValueError(f"{path}: the file exists and is no checkpoint; choose another")
            if first != header:
                if first:
                    note = f"{path} is from other inputs or another version; starting again"
                    warnings.warn(note, stacklevel=1)
                return False
            for line in file:  # one that is cut short or damaged fails its seal, and is done again
                seal, _, record = line.strip().partition(b" ")
                if seal == self._seal(record):
                    key, _, text = record.partition(b" ")
                    self._lines[key] = text
        return True

    def _seal(self, record: bytes) -> bytes:
        return hashlib.sha256(self._identity + record).hexdigest().encode()

    def get(self, task: object) -> Any:
        """The task's result, or None if it is still to do."""
        text = self._lines.get(digest(task).encode())
        try:
            return text and json.loads(text, object_pairs_hook=self._rebuild)
        except (ValueError, TypeError, RecursionError):
            return None

    def _rebuild(self, pairs: list[tuple[str, Any]]) -> Any:
        ((kind, content),) = pairs
        if kind == "array":
            shape, dtype, values = content
            return np.array(values, dtype).reshape(shape)
        if kind in ("dict", "Counter"):
            return Counter(dict(content)) if kind == "Counter" else dict(content)
        if kind == "tuple":
            return tuple(content)
        if kind not in self._classes:
            raise ValueError(f"unexpected {kind}")
        return self._classes[kind](*content)

    def add(self, task: object, result: object) -> None:
        record = f"{digest(task)} {json.dumps(_plain(result))}".encode()
        self._file.write(b"\n" + self._seal(record) + b" " + record)

    def close(self) -> None:
        self._file.close()
