"""Reads a recording, a CSV file or a bag, given only the signals' names and the sample time."""

from __future__ import annotations

import csv
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rmpc_ros.recordings.bag import read_bag_streams, read_parameters
from rmpc_ros.recordings.streams import Streams

_BAG_SUFFIXES = (".mcap", ".db3", ".bag")


@dataclass(frozen=True)
class CsvOptions:
    """What a CSV file may leave open. None means that the file itself must show it."""

    columns: Mapping[str, str] = field(default_factory=dict)  # a signal's or the time's header
    time_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class _Signals:
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    sample_time: float


def is_bag(path: str | os.PathLike[str]) -> bool:
    return Path(path).is_dir() or Path(path).suffix in _BAG_SUFFIXES


def read_recording(
    path: str | os.PathLike[str],
    states: Sequence[str],
    inputs: Sequence[str],
    sample_time: float,
    *,
    params: str | None = None,
    namespace: str = "",
    options: CsvOptions | None = None,
) -> Streams:
    """Read a bag, through the controller's `params` file or its status, or else a CSV file."""
    if not is_bag(path):
        return read_streams(path, states, inputs, sample_time, options)
    signals, values = _Signals(tuple(states), tuple(inputs), sample_time), read_parameters(params)
    return read_bag_streams(os.fspath(path), signals, values, namespace, bool(params))


def read_streams(
    path: str | os.PathLike[str],
    states: Sequence[str],
    inputs: Sequence[str],
    sample_time: float,
    options: CsvOptions | None = None,
) -> Streams:
    """Read a CSV file with a column for the time and for each state and input, by name.

    An input in a row acts from that row's time on. Raises ValueError with the file and the cause.
    """
    with open(path, encoding="utf-8-sig", newline="") as file:
        header, *rows = filter(None, csv.reader(file))
    header = [name.strip().removeprefix("state.").removeprefix("input.") for name in header]
    names = ["time", *states, *inputs]
    if absent := [name for name in names if name not in header]:
        raise ValueError(f"{path}:1: no column for {', '.join(absent)}")
    places = [header.index(name) for name in names]
    table = np.array([[float(row[place] or "nan") for place in places] for row in rows])
    x, u = table[:, 1 : 1 + len(states)], table[:, 1 + len(states) :]
    whole = np.isfinite(x).all(axis=1)
    origin = table[whole, 0][0]
    times = table[:, 0] - origin
    return Streams(round(origin * 1e9), times[whole], x[whole], times, u).with_gaps(sample_time)
