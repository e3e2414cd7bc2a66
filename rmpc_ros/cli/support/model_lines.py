"""The lines of `rmpc check` about the model: what is uncertain, and how it is enclosed."""

from __future__ import annotations

import math
from textwrap import shorten

from rmpc_ros.cli.support import report
from rmpc_ros.cli.support.report import count, show
from rmpc_ros.problem import Problem
from rmpc_ros.problem.enclosing.folding import added_disturbances
from rmpc_ros.problem.enclosing.lifting import REMAINDER
from rmpc_ros.problem.enclosing.overstatement import added_blocks, overstatement
from rmpc_ros.problem.equations import Nonlinear
from rmpc_ros.problem.formulas import names_in
from rmpc_ros.problem.model import VERTEX
from rmpc_ros.problem.nonlinear.holding import safe_input_warning
from rmpc_ros.problem.nonlinear.slack import slack_of
from rmpc_ros.problem.nonlinear.trials import nonlinear_of

_LOOSE = 0.5  # a slack above this gets advice
_LONGEST_TERM = 160  # characters
_ADVICE = "to tighten it, let fewer terms share a parameter, or sample faster"
_ADVICE_ON_A_HULL = "the hull is far from a box; if parameters gave its vertices, state those"


def show_model(problem: Problem) -> None:
    show("uncertainty", "; ".join(_uncertainty(problem)) or "none")
    show("disturbance", _disturbance(problem))
    _show_enclosure(problem)


def _disturbance(problem: Problem) -> str:
    stated = problem.truth.stated if problem.truth else problem.model
    if not stated.ball:
        return f"|w| <= {report.vector(stated.bound[0])}" if stated.bound.size else "none"
    text = f"{stated.ball} entries, whose 2-norm is at most {stated.bound[0, 0]:.4g}"
    is_timed = problem.features is not None and problem.features.between_ticks
    return text + ("; under this timing, the box about that ball is covered" if is_timed else "")


def _uncertainty(problem: Problem) -> list[str]:
    truth = problem.truth
    ranks = {block.name: block.rows for block in problem.model.blocks}
    used = set(ranks) | (truth.used_parameters if truth else set())
    simulated = truth.simulated_names if truth else set()
    if nonlinear := nonlinear_of(problem):
        used.update(*map(names_in, nonlinear.equations.formulas))
    parts, hull = [], problem.model.hull
    if hull is not None:
        parts.append(f"any plant in the convex hull of {len(hull.vertices)} vertices")
    for p in problem.parameters:
        if p.uncertain and not (hull and p.name in (VERTEX, *hull.names)):
            note = f", rank {ranks[p.name]}" if p.name in ranks else ""
            if p.name not in used:
                note = ", NOT IN THE MODEL" if p.name in simulated else ", NOT USED"
            parts.append(f"{p.name} in [{p.low:g}, {p.high:g}]{note}")
    named = {parameter.name for parameter in problem.parameters}
    stated = [b for b in (truth.stated if truth else problem.model).blocks if b.name not in named]
    return [f"{b.name}, a {b.kind} {b.rows} x {b.columns} block" for b in stated] + parts


def _show_enclosure(problem: Problem) -> None:
    truth, model = problem.truth, problem.model
    if truth is None and model.hull is None:
        return
    if truth is not None and truth.hold is not None:
        show("sampling", "zero-order hold; the limits are certified at the samples")
    if nonlinear := nonlinear_of(problem):
        _show_equations(problem, nonlinear)
    else:
        _show_terms(problem)
    if truth is not None and not truth.simulates_its_model:
        show("true plant", "simulation.dynamics; certified only as far as the model covers it")


def _show_equations(problem: Problem, nonlinear: Nonlinear) -> None:
    if not nonlinear.region:
        _show_terms(problem)
    else:
        ranges = (f"{name} in [{a:.4g}, {b:.4g}]" for name, (a, b) in nonlinear.region.items())
        pushes = count(len(added_disturbances(problem)), "added disturbance")
        show("enclosure", f"{count(len(nonlinear.origins), 'uncertain term')} and {pushes}")
        show("", f"it holds the equations for {', '.join(ranges)}")
        slack = slack_of(problem)
        wider = "wider than the plant's, which have no spread"
        if math.isfinite(slack.ratio):
            wider = f"about {slack.ratio:.0%} wider than the plant's"
        show("slack", f"the model's next states spread {wider}")
        ours, true = report.vector(slack.model), report.vector(slack.plant)
        show("", f"in one step, about +-{ours} against +-{true}")
        for origin, share in slack.causes[:1]:
            show("", f"{share:.0%} of the terms' slack comes from {shorten(origin, _LONGEST_TERM)}")
    if warning := safe_input_warning(problem):
        show("SAFE INPUT", warning)


def _show_terms(problem: Problem) -> None:
    truth, model, parts = problem.truth, problem.model, []
    spans = {each.name: each for each in problem.parameters}
    for block, _, _ in added_blocks(problem):
        if block.name == REMAINDER:
            parts.append(f"a full {block.rows} x {block.columns} remainder")
        else:
            span = spans[block.name] if truth is None else truth.terms[block.name][1]
            parts.append(f"{span.name} in [{span.low:.4g}, {span.high:.4g}], rank {block.rows}")
    if extra := len(added_disturbances(problem)):
        parts.append(count(extra, "added disturbance"))
    if parts:
        slack = overstatement(problem)
        show("enclosure", "; ".join(parts))
        show("slack", f"the model's next states spread about {slack:.0%} wider than the plant's")
        if slack > _LOOSE:
            show("", _ADVICE if model.hull is None else _ADVICE_ON_A_HULL)
