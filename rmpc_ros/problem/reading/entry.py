"""A value of the user's, with the place it came from, so that any reader can say what is wrong."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import PurePath
from typing import NoReturn

import numpy as np

from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import ProblemError, quote, suggest, suggest_key

DECIMAL_COMMA = "write decimals with a point (0.5), not a decimal comma (0,5)"


@dataclass(frozen=True)
class Entry:
    """One value. A file's scalars stay text until the reader of their key interprets them."""

    value: str | float | list[Entry] | dict[str, Entry] | None
    source: str = ""
    line: int | None = None
    key: str = ""
    tight_commas: int = 0  # commas of this list that have a digit on both sides
    by_name: bool = False  # this list stands for a mapping, whose keys its items keep

    def fail(self, cause: str) -> NoReturn:
        raise ProblemError(cause, self.source, self.line, self.key)

    def describe(self) -> str:
        if self.value is None:
            return "nothing"
        if isinstance(self.value, list):
            return f"a list of {len(self.value)}"
        if isinstance(self.value, dict):
            return "a mapping"
        return quote(self.value) if isinstance(self.value, str) else f"{self.value:g}"

    def mapping(self) -> dict[str, Entry]:
        """A mapping whose keys are the user's to choose."""
        if not isinstance(self.value, dict):
            self.fail(f"expected a mapping of 'key: value' pairs, found {self.describe()}")
        prefix = f"{self.key}." if self.key else ""
        return {
            name: replace(entry, key=prefix + (name if _is_plain(name) else quote(name)))
            for name, entry in self.value.items()
        }

    def fields(
        self, required: Sequence[str] = (), optional: Sequence[str] = ()
    ) -> dict[str, Entry]:
        """A mapping with known keys. An optional key without a value counts as absent."""
        found = self.mapping()
        known = [*required, *optional]
        for name, entry in found.items():
            if name not in known:
                entry.fail(f"unknown key; {suggest_key(name, known)}")
        for name in required:
            if name not in found:
                self.fail(f"the key {name!r} is missing")
        return {k: entry for k, entry in found.items() if entry.value is not None or k in required}

    def items(self, most: int = capacity.VALUES) -> list[Entry]:
        """A list. Messages count its items from 1."""
        if not isinstance(self.value, list):
            self.fail(f"expected a list, found {self.describe()}")
        if len(self.value) > most:
            self.fail(f"expected at most {most} items, found {len(self.value)}")
        if self.by_name:
            return self.value
        return [replace(item, key=f"{self.key}[{i}]") for i, item in enumerate(self.value, 1)]

    def text(self) -> str:
        """A name: any short line of printable text."""
        if not isinstance(self.value, str) or not self.value.strip():
            self.fail(f"expected a name, found {self.describe()}")
        if not _is_plain(self.value):
            self.fail(
                f"expected a name of at most {capacity.NAME_CHARACTERS} printable characters, "
                f"found {self.describe()}"
                + ("" if self.value.isascii() else "; if that is garbled, save the file as UTF-8")
            )
        return self.value.strip()

    def choice(self, *options: str) -> str:
        word = self.text()
        if word.lower() not in options:
            self.fail(f"unknown value {quote(word)}; {suggest(word, options)}")
        return word.lower()

    def new_name(self, taken: set[str]) -> str:
        """A name that is not yet in `taken`, which it joins."""
        name = self.text()
        if name in taken:
            self.fail(f"the name {quote(name)} is used twice; expected a name of its own")
        taken.add(name)
        return name


def _is_plain(name: str) -> bool:
    unjoined = name.replace("\u200c", "").replace("\u200d", "")  # some scripts need joiners
    return len(name) <= capacity.NAME_CHARACTERS and unjoined.isprintable()


def entry_from_python(data: object, source: str = "", key: str = "") -> Entry:
    """Wrap mappings, sequences, NumPy arrays, numbers and strings."""
    count = 0

    def wrap(value: object, path: str, depth: int) -> Entry:
        nonlocal count
        here = Entry(None, source, None, path)
        count += 1
        if depth > capacity.NESTING:
            here.fail(f"nested more than {capacity.NESTING} levels deep")
        if count + (value.size if isinstance(value, np.ndarray) else 0) > capacity.VALUES:
            here.fail(f"the problem holds more than {capacity.VALUES:,} values")
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, PurePath):
            value = str(value)
        if value is None or isinstance(value, str):
            return replace(here, value=value)
        if isinstance(value, Real) and not isinstance(value, bool):
            try:
                return replace(here, value=float(value))
            except OverflowError:
                here.fail("the number is too large")
        if isinstance(value, Mapping):
            prefix = f"{path}." if path else ""
            pairs = {str(k): wrap(v, f"{prefix}{k}", depth + 1) for k, v in value.items()}
            return replace(here, value=pairs)
        if isinstance(value, Sequence) and not isinstance(value, bytes):
            return replace(here, value=[wrap(item, path, depth + 1) for item in value])
        here.fail(f"expected a real number, text, a list or a mapping, found {quote(value)}")

    return wrap(data, key, 0)
