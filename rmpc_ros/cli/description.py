"""What `rmpc check` can say about a problem without solving it."""

from __future__ import annotations

import numpy as np

from rmpc_ros.cli import report
from rmpc_ros.cli.report import count, show
from rmpc_ros.lmi.stage import Stage
from rmpc_ros.problem import Problem
from rmpc_ros.problem.analysis import unstabilisable_modes
from rmpc_ros.problem.dynamics import names_in
from rmpc_ros.problem.lifting import REMAINDER
from rmpc_ros.problem.slack import enclosure_slack

_LOOSE = 0.5  # a slack above this gets advice


def describe(problem: Problem) -> None:
    model, stage = problem.model, Stage(problem)
    bound = (problem.truth.stated if problem.truth else model).bound
    show("problem", f"{problem.name} ({problem.source})")
    show("states", ", ".join(problem.states))
    show("inputs", ", ".join(problem.inputs))
    show("horizon", f"{count(problem.horizon, 'step')} of {problem.sample_time:g} s")
    show("uncertainty", "; ".join(_uncertainty(problem)) or "none")
    show("disturbance", f"|w| <= {report.vector(bound[0])}" if bound.size else "none")
    _show_enclosure(problem)
    show("limits", ", ".join(problem.limits.names) or "none")
    show(
        "sizes",
        f"x {len(model.A)}, u {model.B.shape[1]}, p {model.Bp.shape[1]}, q {len(model.Cq)}, "
        f"w {model.Bw.shape[1]}, rank of [Bp Bw] {len(stage.V)}",
    )
    scales = stage.scales
    show("scaling", f"typical x {report.vector(scales.x)}, u {report.vector(scales.u)}")
    shares = np.r_[problem.cost.Q.diagonal() * scales.x**2, problem.cost.R.diagonal() * scales.u**2]
    if shares.any():
        named = zip(problem.states + problem.inputs, shares / shares.sum())
        text = ", ".join(f"{name} {100 * share:.3g}%" for name, share in named if share)
        show("", f"cost at those sizes: {text}")
    modes = unstabilisable_modes(model)
    show(
        "nominal plant",
        f"spectral radius {np.abs(np.linalg.eigvals(model.A)).max():.4g}; "
        + (
            f"NOT stabilisable: no input moves its modes of size {report.vector(np.abs(modes))}"
            if len(modes)
            else "stabilisable"
        ),
    )


def _uncertainty(problem: Problem) -> list[str]:
    truth = problem.truth
    ranks = {block.name: block.rows for block in problem.model.blocks}
    used = set(ranks)
    if truth is not None:
        used.update(name for term, _ in truth.terms.values() for name in term.parameters)
    simulated = {name for tree in (truth.dynamics if truth else ()) for name in names_in(tree)}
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
        slack = enclosure_slack(problem)
        show("enclosure", "; ".join(parts))
        show("slack", f"the model's next states spread about {slack:.0%} wider than the plant's")
        if slack > _LOOSE:
            show("", "to tighten it, let fewer terms share a parameter, or sample faster")
    if truth.dynamics:
        show("true plant", "simulation.dynamics; certified only as far as the model covers it")
