"""Changes some values of a YAML text, and leaves the rest, with its comments, as it was."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import yaml

from rmpc_ros.problem.reading.entry import Entry

Place = tuple[str | int, ...]  # the keys and list indices that lead to a value
Changes = Mapping[Place, Any]  # None removes a key
_WIDE = 10**6  # characters, so that no line is folded


def plain(entry: Entry) -> Any:
    """Return the mappings, lists and texts of an entry, without their lines."""
    if isinstance(entry.value, dict):
        return {key: plain(item) for key, item in entry.value.items()}
    return [plain(item) for item in entry.value] if isinstance(entry.value, list) else entry.value


def with_value(data: Any, place: Place, value: Any) -> Any:
    """Return a copy of plain data with one value set. Mappings on the way are made as needed."""
    if not place:
        return value
    key, rest = place[0], place[1:]
    if isinstance(key, int):
        return [with_value(v, rest, value) if i == key else v for i, v in enumerate(data)]
    data = data or {}
    if value is None and (not rest or key not in data):
        return {name: item for name, item in data.items() if name != key}
    return {**data, key: with_value(data.get(key), rest, value)}


def written_afresh(text: str, data: Any, changes: Changes) -> str:
    """Return the changed data as new text, below the comments of the old. This always works."""
    for place, value in changes.items():
        data = with_value(data, place, value)
    comments = re.findall(r"(?:^|[ \t])(#.*)", text, re.MULTILINE)
    return "\n".join([*comments, _dumped(data, flow=None), ""])


def edited(text: str, changes: Changes) -> str:
    """Return the text with only the changed values replaced.

    Aliases and rare layouts can mislead this, so hold the result against `written_afresh`.
    """
    text = text.rstrip("\n") + "\n"
    for place, value in changes.items():
        text = _with_change(text, yaml.compose(text, yaml.SafeLoader), place, value)
    return text


def _with_change(text: str, node: Any, place: Place, value: Any) -> str:
    key, rest = place[0], place[1:]
    if isinstance(key, int):
        return _with_change(text, node.value[key], rest, value)
    name, old = next((pair for pair in node.value if pair[0].value.strip() == key), (None, None))
    if rest and isinstance(old, yaml.CollectionNode):
        return _with_change(text, old, rest, value)
    if value is None and (name is None or rest):
        return text
    value = with_value(None, rest, value)
    indent = None if node.flow_style else node.value[0][0].start_mark.column
    if name is None:
        return _with_new_pair(text, node, _pair(key, value, indent), indent)
    start, end = name.start_mark.index, _end(old)
    if value is not None:
        return text[:start] + _pair(key, value, indent) + text[end:]
    if indent is None:
        return text[:start] + re.sub(r"^\s*,\s*", "", text[end:])
    return text[: start - indent] + text[text.index("\n", end) + 1 :]


def _with_new_pair(text: str, mapping: Any, pair: str, indent: int | None) -> str:
    if indent is not None:
        at, lead = text.index("\n", _end(mapping)), "\n" + " " * indent
    elif mapping.value:
        at, lead = _end(mapping.value[-1][1]), ", "
    else:
        at, lead = mapping.end_mark.index - 1, ""
    return text[:at] + lead + pair + text[at:]


def _end(node: Any) -> int:
    """Return where a value ends. A block's own mark lies after the comments that follow it."""
    if isinstance(node, yaml.ScalarNode):
        return int(node.end_mark.index) - (node.style in ("|", ">"))
    if node.flow_style:
        return int(node.end_mark.index)
    return _end(node.value[-1][1] if isinstance(node, yaml.MappingNode) else node.value[-1])


def _pair(key: str, value: Any, indent: int | None) -> str:
    """Write `key: value` for a block with this indent, or for a mapping in braces."""
    inside = f"\n{' ' * ((indent or 0) + 2)}"
    name = _dumped([key], flow=True)[1:-1]
    if indent is not None and isinstance(value, dict):
        return f"{name}:" + "".join(inside + _pair(k, v, indent + 2) for k, v in value.items())
    is_matrix = isinstance(value, list) and len(value) > 1 and isinstance(value[0], list)
    if indent is not None and is_matrix:
        return f"{name}:" + "".join(f"{inside}- {_dumped(row, flow=True)}" for row in value)
    return f"{name}: {_dumped([value], flow=True)[1:-1]}"


def _dumped(data: Any, flow: bool | None) -> str:
    return yaml.safe_dump(
        data, default_flow_style=flow, sort_keys=False, allow_unicode=True, width=_WIDE
    ).rstrip("\n")
