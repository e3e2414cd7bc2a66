"""The lines of `rmpc check` about the model: what is uncertain, and how it is enclosed."""

from __future__ import annotations

from rmpc_ros.cli.support import report
from rmpc_ros.cli.support.report import count, show
from rmpc_ros.problem import Problem
from rmpc_ros.problem.enclosing.lifting import REMAINDER
from rmpc_ros.problem.enclosing.overstatement import overstatement

_LOOSE = 0.5  # a slack above this gets advice


def show_model(problem: Problem) -> None:
    bound = (problem.truth.stated if problem.truth else problem.model).bound
    show("uncertainty", "; ".join(_uncertainty(problem)) or "none")
    show("disturbance", f"|w| <= {report.vector(bound[0])}" if bound.size else "none")
    _show_enclosure(problem)


def _uncertainty(problem: Problem) -> list[str]:
    truth = problem.truth
    ranks = {block.name: block.rows for block in problem.model.blocks}
    used = set(ranks) | (truth.used_parameters if truth else set())
    simulated = truth.simulated_names if truth else set()
    parts = []
    for p in problem.parameters:
        if p.uncertain:
            note = f", rank {ranks[p.name]}" if p.name in ranks else ""
            if p.name not in used:
                note = ", NOT IN THE MODEL" if p.name in simulated else ", NOT USED"
            parts.append(f"{p.name} in [{p.low:g}, {p.high:g}]{note}")
    named = {parameter.name for parameter in problem.parameters}
    stated = [b for b in (truth.stated if truth else problem.model).blocks if b.name not in named]
    return [f"{b.name}, a {b.kind} {b.rows} x {b.columns} block" for b in stated] + parts


def _show_enclosure(problem: Problem) -> None:
    truth, model = problem.truth, problem.model
    if truth is None:
        return
    if truth.hold is not None:
        show("sampling", "zero-order hold; the limits are certified at the samples")
    parts = []
    for block in model.blocks[len(truth.stated.blocks) :]:
        if block.name == REMAINDER:
            parts.append(f"a full {block.rows} x {block.columns} remainder")
        else:
            span = truth.terms[block.name][1]
            parts.append(f"{span.name} in [{span.low:.4g}, {span.high:.4g}], rank {block.rows}")
    if extra := model.Bw.shape[1] - truth.stated.Bw.shape[1]:
        parts.append(count(extra, "added disturbance"))
    if parts:
        slack = overstatement(problem)
        show("enclosure", "; ".join(parts))
        show("slack", f"the model's next states spread about {slack:.0%} wider than the plant's")
        if slack > _LOOSE:
            show("", "to tighten it, let fewer terms share a parameter, or sample faster")
    if truth.dynamics:
        show("true plant", "simulation.dynamics; certified only as far as the model covers it")
