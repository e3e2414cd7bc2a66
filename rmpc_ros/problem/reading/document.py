"""From YAML text to entries that know their line.

Only the parser's events are used. No tag builds an object, and no scalar is typed by YAML's rules,
which would read `no` as false, `010` as eight and `1e-3` as text.
"""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import yaml

from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import ProblemError, quote
from rmpc_ros.problem.reading.decoding import read_text
from rmpc_ros.problem.reading.entry import DECIMAL_COMMA, Entry

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "seq", "map")}


def read_document(path: Path) -> Entry:
    """The one YAML document in the file."""
    text, guessed = read_text(path)
    composer = _Composer(text, str(path))
    try:
        document = composer.document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, str(path)) from None
    except yaml.YAMLError as error:
        raise ProblemError(f"not valid YAML: {' '.join(str(error).split())}", str(path)) from None
    if guessed and composer.non_ascii:
        word = composer.non_ascii
        warnings.warn(
            f"{path}:{word.line}: the file is not UTF-8, so {word.describe()} was read as "
            "Windows-1252; if that is wrong, save the file as UTF-8",
            UnicodeWarning,
            stacklevel=3,
        )
    return document


def _syntax_error(error: yaml.MarkedYAMLError, text: str, source: str) -> ProblemError:
    line = error.problem_mark.line + 1 if error.problem_mark else None
    cause = f"not valid YAML: {error.problem}"
    if error.context and error.context_mark and error.context_mark.line + 1 != line:
        cause += f" ({error.context} that starts on line {error.context_mark.line + 1})"
    culprit = "".join(text.split("\n")[line - 1 : line]) if line else ""
    if culprit.startswith("```"):
        cause = "not valid YAML: remove the Markdown fence, ```"
    elif re.match(" *\t", culprit):
        cause = "not valid YAML: the line is indented with a tab; expected spaces"
    return ProblemError(cause, source, line)


class _Composer:
    """Builds entries from parser events, counting their size as if aliases were written out."""

    def __init__(self, text: str, source: str) -> None:
        self._events = yaml.parse(text, Loader=_LOADER)
        self._source = source
        self._anchors: dict[str, tuple[Entry, int, int, int]] = {}
        self._values = self._characters = self._deepest = 0
        self.non_ascii: Entry | None = None  # the first such scalar

    def document(self) -> Entry:
        found: Entry | None = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                entry = self._compose(next(self._events), "", 0)
                if found is not None and entry.value is not None:
                    entry.fail("expected one YAML document, found a second after '---'")
                found = found if entry.value is None else entry
        if found is None:
            raise ProblemError("the file is empty; expected a problem in YAML", self._source)
        return found

    def _fail(self, event: Any, key: str, cause: str) -> NoReturn:
        raise ProblemError(cause, self._source, event.start_mark.line + 1, key)

    def _count(self, event: Any, key: str, values: int, characters: int, depth: int) -> None:
        self._values += values
        self._characters += characters
        self._deepest = max(self._deepest, depth)
        if depth > capacity.NESTING:
            self._fail(event, key, f"nested more than {capacity.NESTING} levels deep")
        if self._values > capacity.VALUES or self._characters > capacity.CHARACTERS:
            self._fail(
                event,
                key,
                f"with its aliases expanded, the file holds more than {capacity.VALUES:,} values "
                f"or {capacity.CHARACTERS:,} characters",
            )

    def _compose(self, event: Any, key: str, depth: int) -> Entry:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                cause = f"the alias {quote(event.anchor)} has no complete anchor above it"
                self._fail(event, key, cause)
            entry, values, characters, height = self._anchors[event.anchor]
            self._count(event, key, values, characters, depth + height)
            return entry
        if event.tag is not None and event.tag not in _TAGS:
            self._fail(event, key, f"expected plain data, found the tag {quote(event.tag)}")

        values, characters, deepest = self._values, self._characters, self._deepest
        self._deepest = depth
        self._count(event, key, 1, len(getattr(event, "value", "")), depth)
        entry = Entry(None, self._source, event.start_mark.line + 1)
        if isinstance(event, yaml.SequenceStartEvent):
            entry = self._sequence(entry, key, depth)
        elif isinstance(event, yaml.MappingStartEvent):
            entry = replace(entry, value=self._mapping(key, depth))
        elif event.style or event.value not in _NULLS:
            entry = Entry(event.value, self._source, entry.line)
            if self.non_ascii is None and not event.value.isascii():
                self.non_ascii = entry
        if event.anchor:
            size = (self._values - values, self._characters - characters, self._deepest - depth)
            self._anchors[event.anchor] = (entry, *size)
        self._deepest = max(self._deepest, deepest)
        return entry

    def _sequence(self, entry: Entry, key: str, depth: int) -> Entry:
        items: list[Entry] = []
        tight, previous = 0, None
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items.append(self._compose(event, key, depth + 1))
            tight += _split_at_decimal_comma(previous, event)
            previous = event
        return replace(entry, value=items, tight_commas=tight)

    def _mapping(self, key: str, depth: int) -> dict[str, Entry]:
        pairs: dict[str, Entry] = {}
        previous = None
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                self._fail(event, key, "expected a word as a key")
            if _split_at_decimal_comma(previous, event):
                self._fail(event, f"{key}.{list(pairs)[-1]}".lstrip("."), DECIMAL_COMMA)
            self._compose(event, key, depth + 1)
            name = event.value.strip()
            shown = name if name.isprintable() and len(name) <= 60 else quote(name)
            path = f"{key}.{shown}" if key else shown
            if name in pairs:
                self._fail(event, path, f"duplicate key; it is also on line {pairs[name].line}")
            previous = next(self._events)
            line = event.start_mark.line + 1  # type: ignore[union-attr]
            pairs[name] = replace(self._compose(previous, path, depth + 1), line=line)
        merged = pairs.pop("<<", None)
        if merged is not None:
            for base in merged.value if isinstance(merged.value, list) else [merged]:
                for name, inherited in replace(base, key=key).mapping().items():
                    pairs.setdefault(name, inherited)
        return pairs


def _split_at_decimal_comma(left: Any, right: Any) -> bool:
    """Whether two neighbouring scalars were typed as `digit,digit`."""
    return bool(
        isinstance(left, yaml.ScalarEvent)
        and isinstance(right, yaml.ScalarEvent)
        and left.end_mark
        and right.start_mark
        and right.start_mark.line == left.end_mark.line
        and right.start_mark.column == left.end_mark.column + 1
        and left.value[-1:].isdigit()
        and right.value[:1].isdigit()
    )
