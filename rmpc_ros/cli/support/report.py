"""The layout of what the subcommands print."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.step import Margin, Source, Step


def show(label: str, text: str) -> None:
    print(f"{label:<14}{text}", flush=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """The first column is text; the others are set to the right."""
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    if len(lines) > 1:
        widths = [max(map(len, column)) for column in zip(*lines)]
        print()
        for first, *rest in lines:
            cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:]))
            print(first.ljust(widths[0]), *cells, sep="  ")
        print()


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def vector(values: Array) -> str:
    return "[" + ", ".join(f"{value + 0.0:.4g}" for value in values) + "]"


def named(values: Mapping[str, float | Array]) -> str:
    spelt = (
        vector(each) if isinstance(each, np.ndarray) else f"{each + 0.0:.4g}"
        for each in values.values()
    )
    return ", ".join(f"{name} = {text}" for name, text in zip(values, spelt))


def rung_shares(sources: Counter[str]) -> str:
    rungs = [rung.value for rung in Source if sources[rung.value]]
    return ", ".join(f"{rung} {sources[rung] / sources.total():.1%}" for rung in rungs)


def timing(seconds: Array, sample_time: float) -> str:
    return (
        f"median {1e3 * np.median(seconds):.1f} ms, longest {1e3 * seconds.max():.1f} ms; "
        f"the sample time is {1e3 * sample_time:g} ms"
    )


def breach(margin: Margin) -> str:
    return f"{margin.limit} is exceeded by {-margin.margin:.3g} at step {margin.step}"


def failures(causes: Counter[str]) -> str:
    each = ", ".join(f"{number:,} {cause}" for cause, number in causes.most_common())
    return f"{count(causes.total(), 'solve')} with no deadline" + (f": {each}" if each else "")


def stall_cause(step: Step) -> str:
    return step.detail if step.failure else "its plans stand still, far from the target"
