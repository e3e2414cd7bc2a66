"""The uncertainty as independent channels, each with ‖p‖ ≤ ‖q‖ in the Euclidean norm.

A full block of Δ is one channel. A repeated scalar block is one channel for each entry, which
forgets that they share their δ. A disturbance is a channel whose q is its bound, and so is a
whole ball of them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rmpc_ros.arrays import Array, Indices
from rmpc_ros.prediction.stage import Stage

_SHORT = 200
_SQUARINGS = 2  # the norm of a matrix of rank r is then overstated by at most r^(1/16)


class Groups:
    """Splits a vector into runs of consecutive entries, of the given lengths."""

    def __init__(self, lengths: Sequence[int]) -> None:
        self.lengths = tuple(lengths)
        self.count, self.entries = len(lengths), sum(lengths)
        self.starts: Indices = np.cumsum([0, *lengths], dtype=np.int64)[:-1]
        self.of_entry: Indices = np.repeat(np.arange(self.count), np.array(lengths, np.int64))
        self.single = self.count == self.entries

    def sums(self, values: Array, axis: int = 0) -> Array:
        """Return the sum over each run."""
        if self.single:
            return values
        along_rows = values.ndim > 1 and axis in (-1, values.ndim - 1)
        if along_rows and self.entries <= _SHORT:  # then a product is much quicker
            sums = values.reshape(-1, self.entries) @ np.eye(self.count)[self.of_entry]
            return sums.reshape(*values.shape[:-1], self.count)
        return np.add.reduceat(values, self.starts, axis)

    def norms(self, values: Array, axis: int = 0) -> Array:
        """Return the Euclidean norm of each run."""
        return np.abs(values) if self.single else np.sqrt(self.sums(values * values, axis))

    def slopes(self, values: Array, norms: Array, jacobian: Array) -> Array:
        """Return a subgradient of each of `norms`, given the derivative of each of `values`."""
        directions = values / np.maximum(norms[self.of_entry], 1e-300)
        return self.sums(directions[:, None] * jacobian)

    def wide(self) -> list[tuple[int, slice]]:
        """List each run of more than one entry: its number, and its entries."""
        runs = enumerate(zip(self.starts.tolist(), self.lengths))
        return [(i, slice(start, start + length)) for i, (start, length) in runs if length > 1]


def gains(M: Array, columns: Groups, rows: Groups | None = None) -> Array:
    """Bound the induced norm of each sub-matrix of M, whose last two axes are split into groups.

    With no groups of `rows`, each row stands alone.
    """
    by_row = columns.norms(M, -1)
    if rows is None or rows.single:
        return by_row
    bound = rows.norms(by_row, -2)  # the Frobenius norm, which is exact for a row or a column
    for i, some_rows in rows.wide():
        for j, some_columns in columns.wide():
            frobenius = np.maximum(bound[..., i, j, None, None], 1e-300)
            part = M[..., some_rows, some_columns] / frobenius
            power = part @ part.swapaxes(-1, -2)
            for _ in range(_SQUARINGS):
                power = power @ power
            bound[..., i, j] *= (power * power).sum(axis=(-1, -2)) ** 0.5 ** (_SQUARINGS + 2)
    return bound


class Channels:
    """The channels of one stage. The first `count` are the model's, and the rest disturbances."""

    def __init__(self, stage: Stage) -> None:
        p_lengths: list[int] = []
        q_lengths: list[int] = []
        first_push = len(stage.blocks) - stage.disturbances
        for block in stage.blocks[:first_push]:
            p_lengths += [1] * block.rows if block.kind == "scalar" else [block.rows]
            q_lengths += [1] * block.rows if block.kind == "scalar" else [block.columns]
        self.count = len(q_lengths)
        self.p = Groups(p_lengths + [block.rows for block in stage.blocks[first_push:]])
        self.q = Groups(q_lengths)  # of the model's channels only
        own = self.q.entries
        self.Cq, self.Dqu, self.Cq_final = stage.Cq[:own], stage.Dqu[:own], stage.Cq_final[:own]
        self.bounds = stage.offset[:, own:]  # of the scaled disturbances, at each step
