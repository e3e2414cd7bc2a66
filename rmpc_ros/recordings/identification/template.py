"""The problem file that the user gave: what it states, and the same file with changes."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from rmpc_ros.problem import Problem, ProblemError, problem_of_document
from rmpc_ros.problem.reading.decoding import read_text
from rmpc_ros.problem.reading.document import read_document
from rmpc_ros.problem.reading.entry import Entry, entry_from_python
from rmpc_ros.problem.reading.matrix_files import SUFFIXES
from rmpc_ros.problem.reading.values import Reader
from rmpc_ros.recordings.identification.editing import (
    Changes,
    Place,
    edited,
    plain,
    written_afresh,
)

_BESIDE_A_MODEL = {"time", "delay", "latency", "state_age", "disturbance"}
_UNTIMED: Changes = {("model", key): None for key in ("delay", "latency", "state_age")}


class Template:
    """A problem file, with or without a model. Raises ProblemError if it cannot be used."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._document = read_document(self.path)
        self.text, self.data = read_text(self.path)[0], plain(self._document)
        model = self._document.mapping().get("model")
        self.model: dict[str, Any] = {}
        if model is not None and model.value is not None:
            self.model = {
                key: plain(v) for key, v in model.mapping().items() if v.value is not None
            }
        self.has_model = bool(self.model.keys() - _BESIDE_A_MODEL)

        # The timing and the error are to be found, so the stated ones need not even be usable.
        self._bare = {**_UNTIMED, ("estimation_error",): None}
        if not self.has_model:
            self._bare |= self._stand_in()
        self.problem = self.trial({})
        self.parameters = set(self.data.get("parameters") or ())  # their names
        self.delay = self._stated_delay()

    def _stated_delay(self) -> float:
        """Return the middle of the stated delay or latency, in sample times."""
        reader = Reader(self.problem.parameters)
        reader.sample_time = self._document.mapping()["sample_time"]
        fields = self._document.mapping()["model"].mapping() if self.model else {}
        if "latency" in self.model:
            seconds = reader.vector(fields["latency"], 2, "[low, high] in seconds").mean()
            return max(float(seconds) / self.problem.sample_time, 0.0)
        return max(reader.number(fields["delay"]), 0.0) if "delay" in self.model else 0.0

    def states_operating_point(self) -> list[bool]:
        """Say for each state and input whether the file gives its value at the operating point."""
        point, marks = self.data.get("operating_point") or {}, []
        for key, names in (("state", self.problem.states), ("input", self.problem.inputs)):
            given = point.get(key)
            if isinstance(given, dict) and given.keys() <= set(names):
                marks += [name in given for name in names]
            else:
                marks += [given is not None] * len(names)
        return marks

    def _stand_in(self) -> Changes:
        """Return a model of the right size, under which the reader can judge the other keys."""
        names = [self.data.get(key) for key in ("states", "inputs")]
        n, m = (min(len(each), 200) if isinstance(each, list) else 1 for each in names)
        return {("model", "A"): -0.5 * np.eye(n), ("model", "B"): np.ones((n, m))}

    def trial(self, changes: Changes) -> Problem:
        """Return the problem with these changes, and without timing or estimation error."""
        document = self._document
        for place, value in {**self._bare, **changes}.items():
            document = _with_entry(document, place, value)
        return problem_of_document(document, self.path.stem, self.path.parent)

    def rewritten(self, changes: Changes, target: Path) -> tuple[str, Problem]:
        """Return the changed text, as it must read at `target`, and the problem that it states."""
        changes = {**self._moved_links(target.parent), **changes}
        text = written_afresh(self.text, self.data, changes)
        document = _parsed(text, target)
        with suppress(yaml.YAMLError, ValueError, LookupError, AttributeError):
            tidy = edited(self.text, changes)
            if plain(tidy_document := _parsed(tidy, target)) == plain(document):
                text, document = tidy, tidy_document
        try:
            return text, problem_of_document(document, target.stem, target.parent)
        except ProblemError as error:
            cause = f"with the values that fit the recording, {error.cause}"
            raise ProblemError(cause, str(self.path), key=error.key) from None

    def _moved_links(self, folder: Path) -> Changes:
        here, there = self.path.parent.resolve(), folder.resolve()
        return {
            place: os.path.relpath((here / name).resolve(), there)
            for place, name in _links(self.data, ())
            if here != there and not os.path.isabs(os.path.expanduser(name))
        }


def _links(data: Any, place: Place) -> Iterator[tuple[Place, str]]:
    """Yield the place and the name of each matrix file."""
    if isinstance(data, dict | list):
        for key, item in data.items() if isinstance(data, dict) else enumerate(data):
            yield from _links(item, (*place, key))
    elif place[-1] == "file" and str(data).lower().endswith(SUFFIXES):
        yield place, data


def _with_entry(entry: Entry, place: Place, value: Any) -> Entry:
    """Set or remove a value of a document. All else keeps its line, for the reader's messages."""
    key, pairs = str(place[0]), dict(entry.value) if isinstance(entry.value, dict) else {}
    if value is None and (len(place) == 1 or key not in pairs):
        pairs.pop(key, None)
    elif len(place) == 1:
        pairs[key] = entry_from_python(value, entry.source)
    else:
        pairs[key] = _with_entry(pairs.get(key, Entry(None, entry.source)), place[1:], value)
    return Entry(pairs, entry.source, entry.line)


def _parsed(text: str, target: Path) -> Entry:
    """Read a text just as the file at `target` would be read."""
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "draft.yaml")
        draft.write_text(text, encoding="utf-8")
        document = read_document(draft)
    return Entry(document.value, str(target), document.line)
