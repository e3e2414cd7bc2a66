"""Reads a recording, a CSV file or a bag, given only the signals' names and the sample time."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rmpc_ros.recordings.bag import read_bag_streams, read_parameters
from rmpc_ros.recordings.csv_files.options import CsvOptions as CsvOptions
from rmpc_ros.recordings.csv_files.table import read_table
from rmpc_ros.recordings.rows import from_table
from rmpc_ros.recordings.streams import Streams

_BAG_SUFFIXES = (".mcap", ".db3", ".bag")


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
    table = read_table(os.fspath(path), states, inputs, sample_time, options or CsvOptions())
    return from_table(table, len(states), sample_time)
