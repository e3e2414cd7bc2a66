"""What `rmpc check` can say about a problem without solving it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.cli.support import report
from rmpc_ros.cli.support.adaptation_lines import show_adaptation
from rmpc_ros.cli.support.model_lines import show_model
from rmpc_ros.cli.support.report import count, show
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem import Problem
from rmpc_ros.problem.analysis import spectral_radius, unstabilisable_modes
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.problem.names import names_of


def describe(problem: Problem) -> None:
    core, (n, m) = core_of(problem), problem.model.B.shape
    model, stage = core.model, Stage(core)
    show("problem", f"{problem.name} ({problem.source})")
    show("states", ", ".join(problem.states))
    show("inputs", ", ".join(problem.inputs))
    for number, line in enumerate(_outputs(problem)):
        show("" if number else "outputs", line)
    if problem.named_reference is not None:
        show("tracks", f"{report.named(problem.named_reference) or 'nothing'}; the rest is free")
    show("horizon", f"{count(problem.horizon, 'step')} of {problem.sample_time:g} s")
    show_model(problem)
    show_adaptation(problem)
    show("limits", ", ".join(problem.limits.names) or "none")
    _show_features(problem)
    show(
        "sizes",
        f"x {len(model.A)}, u {model.B.shape[1]}, p {model.Bp.shape[1]}, q {len(model.Cq)}, "
        f"w {model.Bw.shape[1]}, rank of [Bp Bw] {len(stage.V)}",
    )
    x, u = stage.scales.x[:n], stage.scales.u[:m]
    show("scaling", f"typical x {report.vector(x)}, u {report.vector(u)}")
    costs = _typical_costs(problem, x, u)
    if total := sum(costs.values()):
        named = ((name, cost / total) for name, cost in costs.items())
        text = ", ".join(f"{name} {100 * share:.3g}%" for name, share in named if share)
        show("", f"cost at those sizes: {text}")
    modes = unstabilisable_modes(stage.in_typical_sizes(model))
    show(
        "nominal plant",
        f"spectral radius {spectral_radius(model.A):.4g}; "
        + (
            f"NOT stabilisable: no input moves its modes of size {report.vector(np.abs(modes))}"
            if len(modes)
            else "stabilisable"
        ),
    )


def _outputs(problem: Problem) -> Iterator[str]:
    """Yield each output as it was understood, multiplied out."""
    outputs, signals = names_of(problem).outputs, problem.states + problem.inputs
    for name, C, Du, offset in zip(outputs.names, outputs.C, outputs.Du, outputs.offset):
        terms = [
            f"{'-' if factor < 0 else '+'} " + f"{abs(factor):.4g}*{signal}".removeprefix("1*")
            for factor, signal in zip(np.r_[C, Du], signals)
            if factor
        ]
        terms += [f"{'-' if offset < 0 else '+'} {abs(offset):.4g}"] if offset else []
        note = ", at the middle of its uncertain coefficients" if name in outputs.uncertain else ""
        yield f"{name} = {' '.join(terms).removeprefix('+ ') or 0}{note}"


def _typical_costs(problem: Problem, x: Array, u: Array) -> dict[str, float]:
    """Return what each weighted signal costs when the states and inputs have these sizes."""
    cost, weights = problem.cost, problem.cost.by_name.get("Q")
    costs = dict(zip(problem.states, cost.Q.diagonal() * x**2))
    if weights is not None:
        sizes = np.abs(names_of(problem).rows(list(weights))[0]) @ np.r_[x, u]
        costs = {name: weight * size**2 for (name, weight), size in zip(weights.items(), sizes)}
    return costs | dict(zip(problem.inputs, cost.R.diagonal() * u**2))


def _show_features(problem: Problem) -> None:
    features, vector = problem.features, report.vector
    if features is None:
        return
    if soft := [problem.limits.names[each.row] for each in features.soft]:
        show("soft limits", f"{', '.join(soft)}; outside the certificate")
    if np.isfinite([features.rate_min, features.rate_max]).any():
        show("rate", f"{vector(features.rate_min)} to {vector(features.rate_max)} in one step")
    if features.state.any() or features.input.any():
        show("about", f"the operating point x {vector(features.state)}, u {vector(features.input)}")
    if timing := features.timing:
        show("latency", f"{timing.low:g} to {timing.high:g} s from a tick to its command's effect")
        if timing.state_age is not None:
            show("state age", f"up to {timing.state_age:g} s at a tick")
        elif not timing.is_whole:
            show(
                "state age", "zero here; the node adds one, so state model.state_age to check that"
            )
    elif features.delay:
        seconds = features.delay * problem.sample_time
        show("delay", f"{count(features.delay, 'step')}, or {seconds:g} s")
    if features.error.any():
        show("estimate", f"within {vector(features.error)} of the true state")
    if features.offset_time is not None:
        show("offset-free", f"with a time constant of {features.offset_time:g} s")
