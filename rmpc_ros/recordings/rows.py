"""From the rows of a CSV file to streams: their order, their repeats and their empty cells."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.recordings.csv_files.options import CsvError, quoted
from rmpc_ros.recordings.csv_files.table import Table
from rmpc_ros.recordings.streams import GAP, Streams

_AS_A_RULE = 0.6  # of the rows
_STEADY_SHARE, _STEADY_WITHIN = 0.8, 0.2  # so many intervals lie so near to the usual one


def from_table(table: Table, states: int, sample_time: float) -> Streams:
    """Return the streams of a table whose first columns are so many `states`. Raises CsvError."""
    for header, column in zip(table.headers[1:], table.values.T):
        if np.isnan(column).all():
            cause = f"from this row on, there is no number under {quoted(header)}"
            raise CsvError(table.path, int(table.lines[0]), cause)
    table = _merged(_in_order(table), states)
    state_times, x = _states(table, states, sample_time)
    if len(x) < 2:
        cause = "expected at least two times at which every state is known"
        raise CsvError(table.path, int(table.lines[0]), cause)
    has_state = np.asarray(~np.isnan(table.values[:, :states]).all(axis=1))
    inputs = [_input(table.times, u, has_state, sample_time) for u in table.values[:, states:].T]
    command_times = np.unique(np.concatenate([times for times, _ in inputs]))
    commands = np.column_stack(
        [np.r_[np.nan, u][np.searchsorted(times, command_times, "right")] for times, u in inputs]
    )
    start = state_times[0]
    origin = table.origin + round(start * 1e9)
    streams = Streams(origin, state_times - start, x, command_times - start, commands)
    return streams.with_gaps(sample_time)


def _in_order(table: Table) -> Table:
    """Sort the rows, if that keeps the order of each signal's values or just reverses it."""
    steps = np.diff(table.times)
    if (steps >= 0).all():
        return table
    if (steps <= 0).all():
        return _rows_of(table, slice(None, None, -1))
    backward = []
    for column in table.values.T:
        rows = np.flatnonzero(~np.isnan(column))
        backward += [
            (rows[k + 1], rows[k]) for k in np.flatnonzero(np.diff(table.times[rows]) < 0)[:1]
        ]
    if backward:
        row, above = min(backward)
        raise CsvError(
            table.path,
            int(table.lines[row]),
            f"the time is {table.times[above] - table.times[row]:.6g} s before that of line "
            f"{table.lines[above]}; sort the rows by time, or split the file where a run begins",
        )
    return _rows_of(table, np.argsort(table.times, kind="stable"))


def _rows_of(table: Table, rows: Any) -> Table:
    return replace(
        table, times=table.times[rows], values=table.values[rows], lines=table.lines[rows]
    )


def _merged(table: Table, states: int) -> Table:
    """Make one row of those with the same time. Of two inputs, it is the later that acts."""
    is_new = np.r_[True, np.diff(table.times) > 0]
    if is_new.all():
        return table
    merged, target = _rows_of(table, is_new), np.cumsum(is_new) - 1
    for k, column in enumerate(table.values.T):
        rows = np.flatnonzero(~np.isnan(column))
        repeated = np.diff(target[rows]) == 0
        clashes = np.flatnonzero(repeated & (np.diff(column[rows]) != 0))
        if k < states and len(clashes):
            above, row = rows[clashes[0] : clashes[0] + 2]
            raise CsvError(
                table.path,
                int(table.lines[row]),
                f"the time is that of line {table.lines[above]}, but "
                f"{quoted(table.headers[k + 1])} is {column[row]:.10g} here and "
                f"{column[above]:.10g} there; remove one of the rows, "
                "or save the times with more digits",
            )
        last = rows[np.r_[~repeated, True]]
        merged.values[target[last], k] = column[last]
    return merged


def _states(table: Table, states: int, sample_time: float) -> tuple[Array, Array]:
    """Take the rows that have every state. If few do, go by the state that is logged least."""
    x = table.values[:, :states]
    known = ~np.isnan(x)
    whole, rarest = known.all(axis=1), known[:, known.sum(axis=0).argmin()]
    if whole.all():
        return table.times, x
    if whole.sum() >= rarest.sum() / 4:
        return table.times[whole], x[whole]
    warnings.warn(
        f"{table.path}: the states are logged at different times, so they are interpolated to "
        "those of the rarest; estimation_error must cover the error of that",
        stacklevel=2,
    )
    times, columns = table.times[rarest], []
    for column, has in zip(x.T, known.T):
        own = table.times[has]
        before = own[np.maximum(np.searchsorted(own, times, "right") - 1, 0)]
        after = own[np.minimum(np.searchsorted(own, times), len(own) - 1)]
        between = np.interp(times, own, column[has], left=np.nan, right=np.nan)
        columns.append(np.where(after - before <= GAP * sample_time, between, np.nan))
    x = np.column_stack(columns)
    whole = ~np.isnan(x).any(axis=1)
    return times[whole], x[whole]


def _input(times: Array, column: Array, has_state: Mask, sample_time: float) -> tuple[Array, Array]:
    """Return one input's times and values, with NaN from wherever a value is lost.

    A value is lost if the input usually comes with the states and its cell is empty, or if it
    comes at a steady rate and then does not. Otherwise it holds, as in a log of the changes alone.
    """
    known = ~np.isnan(column)
    with_states = known[has_state].mean() > _AS_A_RULE
    listed = known | has_state if with_states else known
    own, values = times[listed], column[listed]
    if len(own) < 3:
        return own, values
    intervals = np.diff(np.r_[own, times[-1]])
    usual = float(np.median(intervals[:-1]))
    steady = (np.abs(intervals[:-1] / usual - 1) <= _STEADY_WITHIN).mean() >= _STEADY_SHARE
    lost = (intervals > GAP * max(usual, sample_time)) & (steady or with_states)
    if steady:  # in a quick log, a lost row matters if it hides the instant of a change
        lost |= (intervals > GAP * usual) & (values != np.r_[values[1:], values[-1]])
    places = np.flatnonzero(lost)
    return np.insert(own, places + 1, own[places] + usual), np.insert(values, places + 1, np.nan)
