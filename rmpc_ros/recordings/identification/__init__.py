"""Turns a recording into a problem file. docs/identify.md describes the method.

The steps are those of `identify`: cut the recording into `transitions`, find the nominal plant in
`fitting`, share its residuals out in `bounds`, word the `findings`, and weigh the `evidence`.
"""

from __future__ import annotations

import math
import os
import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.files import write_atomically
from rmpc_ros.problem import Problem, ProblemError
from rmpc_ros.recordings.data import CsvOptions, is_bag, read_recording
from rmpc_ros.recordings.identification.evidence import cautions, monitored
from rmpc_ros.recordings.identification.findings import Findings
from rmpc_ros.recordings.identification.fitting import fit_plant
from rmpc_ros.recordings.identification.template import Template
from rmpc_ros.recordings.identification.transitions import Log, Transitions

__all__ = ["Identification", "identify"]

MARGIN, HOLD_BACK = 0.2, 0.2
_MOST_SIGNALS = 24  # states and inputs
_FEWEST_PER_SIGNAL, _FEWEST = 5, 20  # transitions
_MOST_JUDGED = 20_000  # held-back transitions
_CORRECTIONS, _MOST_CORRECTION = 3, 1.5
_TITLE = "# Fitted by rmpc identify. These bounds are evidence, not proof.\n"

_Path = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Identification:
    """A problem file that was fitted to a recording, and the evidence for it.

    A *transition* is one sample time of the recording.

    Attributes:
        text: The new problem file.
        problem: What that file states.
        fitted: The number of transitions to which it was fitted.
        held_back: The number that were kept out of the fit.
        judged: How many of those the controller's monitor then judged.
        explained: How many of those it found to be within the new bounds.
        warnings: What the recording leaves in doubt, each as a sentence.

    Example:
        >>> from rmpc_ros.cli import main
        >>> from rmpc_ros.examples import example_path
        >>> from rmpc_ros.recordings.identification import identify
        >>> _ = main(["simulate", "double_integrator", "--steps", "60", "--csv", "run.csv"])
        problem ...
        >>> result = identify("run.csv", example_path("double_integrator"), hold_back=0.25)
        >>> result.fitted + result.held_back, result.problem.states
        (59, ('position', 'velocity'))
    """

    text: str
    problem: Problem
    fitted: int
    held_back: int
    judged: int
    explained: int
    warnings: tuple[str, ...]


def identify(
    data: _Path,
    file: _Path,
    output: _Path | None = None,
    *,
    margin: float = MARGIN,
    hold_back: float = HOLD_BACK,
    plot: _Path | None = None,
    params: str | None = None,
    namespace: str = "",
    options: CsvOptions | None = None,
) -> Identification:
    """Fit a problem file's bounds to a recording, and its A and B too if it has no model.

    Args:
        data: The recording, which is a CSV file or a bag.
        file: The problem file, with or without a `model`.
        output: Where to write the new file, if anywhere. It may not be one of the inputs.
        margin: The share by which each bound is wider than the recording needs.
        hold_back: The share of the recording that is kept out of the fit, to judge it.
        plot: A .png, .pdf or .svg file for a picture of the fit.
        params: For a bag, the controller's parameter file, which names the robot's topics.
        namespace: For a bag, the controller's namespace.
        options: For a CSV file, what the file itself leaves open.

    Returns:
        The new file, its problem, and the evidence for it.

    Raises:
        ValueError: An input cannot be used, or what fits is no valid problem. Nothing is written.

    Example:
        >>> import numpy as np
        >>> from pathlib import Path
        >>> from rmpc_ros.recordings.identification import identify
        >>> rng, level, rows = np.random.default_rng(0), 0.0, []
        >>> for time, flow in enumerate(rng.uniform(-1, 1, 500)):
        ...     rows.append([time, level, flow])
        ...     level = 0.8 * level + 0.5 * flow + rng.uniform(-0.01, 0.01)
        >>> np.savetxt("tank.csv", rows, delimiter=",", header="time,level,flow", comments="")
        >>> _ = Path("tank.yaml").write_text(
        ...     "{format: 1, sample_time: 1, horizon: 5, states: [level], inputs: [flow],"
        ...     " cost: {Q: 1, R: 1}}"
        ... )
        >>> model = identify("tank.csv", "tank.yaml", "fitted.yaml").problem.model
        >>> [round(float(each[0, 0]), 2) for each in (model.A, model.B, model.bound)]
        [0.8, 0.5, 0.01]
    """
    if not 0 <= margin <= 100:
        raise ValueError(f"expected a margin from 0 to 100, such as 0.2 for 20%, found {margin:g}")
    if not 0 <= hold_back <= 0.9:
        raise ValueError(f"expected a share to hold back from 0 to 0.9, found {hold_back:g}")
    template = Template(file)
    given = template.problem
    _refuse_inputs([output, plot], [data, file, params, *given.matrix_files])
    signals = len(given.states) + len(given.inputs)
    if signals > _MOST_SIGNALS:
        cause = f"at most {_MOST_SIGNALS} states and inputs can be identified, found {signals}"
        raise ProblemError(cause, str(file), key="states")

    # 1. Cut the recording into transitions, and hold some back.
    streams = read_recording(
        data, given.states, given.inputs, given.sample_time,
        params=params, namespace=namespace, options=options,
    )  # fmt: skip
    # A bag has a controller's own ticks, so the bounds must cover any unevenness of those.
    readings = Log.readings(given, streams)[: 1 if is_bag(data) else 2]
    fitted, held_back = Transitions.of(readings[0]).split(hold_back)
    judge = partial(monitored, streams=streams, restate=not is_bag(data))
    if len(fitted) < (fewest := max(_FEWEST, _FEWEST_PER_SIGNAL * signals)):
        raise ValueError(
            f"{data}: expected at least {fewest} whole steps of {given.sample_time:g} s to fit, "
            f"found {len(fitted)}; it has {len(streams.states):,} states, usually "
            f"{streams.interval:.4g} s apart"
        )

    # 2. Fit the nominal plant, and then the bounds around it.
    try:
        fit = fit_plant(template, [replace(fitted, log=log) for log in readings])
        fitted, held_back = replace(fitted, log=fit.log), replace(held_back, log=fit.log)
        findings = Findings.of(template, fit, fitted.with_depth(fit.depth))
    except ValueError as error:
        raise ValueError(f"{data}: it cannot be fitted to {file}: {error}") from None
    widening, text, problem = _confirmed(findings, judge, 1 + margin, Path(output or file))

    # 3. Judge the new file on what was held back.
    factors = judge(problem, steps=held_back[:: math.ceil(len(held_back) / _MOST_JUDGED) or 1])
    judged, explained = int((~np.isnan(factors)).sum()), int((factors <= 1).sum())
    warnings = [*cautions(findings, problem, fitted.with_depth(fit.depth))]
    if explained < judged:
        warnings.append(_shortfall(judged - explained, widening * np.nanmax(factors) - 1))
    evidence = (
        f"They cover {len(fitted):,} transitions of {Path(data).name!r} with a margin of "
        f"{100 * margin:g}%, and {explained:,} of {judged:,} others that were held back. The plant "
        "may leave them wherever it does what the recording does not show."
    )
    text = _with_header(text, [evidence, *(f"Warning: {each}." for each in warnings)])

    if plot is not None:
        from rmpc_ros.recordings.identification.plot import plot_fit

        parts = (each.with_depth(fit.depth) for each in (fitted, held_back))
        plot_fit(findings, problem, widening, next(parts), next(parts), plot)
    if output is not None:
        write_atomically(output, text.encode())
    counts = len(fitted), len(held_back), judged, explained
    return Identification(text, problem, *counts, tuple(warnings))


def _refuse_inputs(outputs: Iterable[_Path | None], inputs: Iterable[_Path | None]) -> None:
    """Refuse to write over an input, or over a file of a bag."""
    read = [Path(name) for name in inputs if name and os.path.exists(name)]
    read += [inside for folder in read if folder.is_dir() for inside in folder.iterdir()]
    for name in filter(None, outputs):
        if os.path.exists(name) and any(each.exists() and each.samefile(name) for each in read):
            raise ValueError(f"{name}: this file is an input of the fit; choose another name")


def _confirmed(
    findings: Findings, judge: Callable[..., Array], widening: float, target: Path
) -> tuple[float, str, Problem]:
    """Write the findings. Widen them if the monitor finds their linear terms a little short."""
    for corrections in range(_CORRECTIONS + 1):
        text, problem = findings.template.rewritten(findings.changes(widening), target)
        needed = np.fmax.reduce(judge(problem, steps=findings.bounds.hardest), initial=0.0)
        if not 1 < needed <= _MOST_CORRECTION or corrections == _CORRECTIONS:
            break
        widening *= 1.005 * needed
    return widening, text, problem


def _shortfall(outside: int, margin: float) -> str:
    remedy = "record for longer"
    if np.isfinite(margin):
        remedy += f", or give a margin of about {math.ceil(100 * margin) / 100:g}"
    return f"the bounds miss {outside:,} of the transitions that were held back; {remedy}"


def _with_header(text: str, paragraphs: list[str]) -> str:
    """Put the evidence at the top, in place of that of any earlier fit."""
    lines = [line for each in paragraphs for line in textwrap.wrap(each, 96)]
    body = re.sub(rf"\A{re.escape(_TITLE)}(#.*\n)*\n", "", text)
    return _TITLE + "".join(f"# {line}\n" for line in lines) + "\n" + body
