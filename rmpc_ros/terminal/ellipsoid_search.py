"""The search for an ellipsoid and its law, over the rate of decay and the centre."""

from __future__ import annotations

import numpy as np

from rmpc_ros import sdp
from rmpc_ros.prediction.equilibria import equilibria
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem import Problem, ProblemError
from rmpc_ros.problem.analysis import unstabilisable_modes
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.terminal.ellipsoid import Ellipsoid, checked_ellipsoid
from rmpc_ros.terminal.family import resting_part
from rmpc_ros.terminal.steady import SteadyLimits, centres, excitation
from rmpc_ros.terminal.synthesis import Design, Synthesis

# Candidates for 1 − λ, the least share by which ‖L e‖² falls in one step.
_DECAYS = (0.7, 0.5, 0.35, 0.22, 0.14, 0.09, 0.055, 0.035, 0.02, 0.012, 0.007, 0.003, 0.001, 1e-4)
_ROOM = 0.75  # of a limit that the equilibrium also uses up: the set seldom sits in the middle
_ROUNDS = 4


def compute_terminal_set(problem: Problem) -> Ellipsoid:
    """Search for a terminal law and its family of ellipsoids. `TerminalSet` has the equations.

    Args:
        problem: The law must keep its limits. The sizes of its weights do not count.

    Returns:
        The law and the ellipsoids, which have passed their check.

    Raises:
        ProblemError: None was found. The message gives the likely cause.

    Example:
        >>> import numpy as np
        >>> from rmpc_ros import load_problem
        >>> from rmpc_ros.examples import example_path
        >>> from rmpc_ros.offline import compute_terminal_set
        >>> problem = load_problem(example_path("unstable"))
        >>> closed_loop = problem.model.A + problem.model.B @ compute_terminal_set(problem).K
        >>> bool(np.abs(np.linalg.eigvals(closed_loop)).max() < 1)
        True
    """
    problem, kept = resting_part(core_of(problem))
    stage = Stage(problem)
    limits = SteadyLimits(problem, stage, near_only=True)
    Ex, Eu = equilibria(stage, problem.virtual_inputs)
    rows, steady = limits.at_equilibria(Ex, Eu), excitation(stage, Ex, Eu)
    cause = "no equilibrium lies strictly inside the limits"
    if len(unstabilisable_modes(stage.in_typical_sizes(problem.model))):
        cause = "the nominal plant has a mode that does not decay and that no input can reach"
    else:
        for centre in centres(stage, rows, Ex, Eu):
            move = np.eye(len(centre) + 1)  # (1, θ) = move · (1, θ − centre)
            move[1:, 0] = centre
            room = (
                rows
                @ move[:, 0]
                * np.where(np.abs(rows[:, 1:]).max(axis=1, initial=0) > 1e-9, _ROOM, 1)
            )
            synthesis = Synthesis(stage, limits, room, steady @ move)
            with sdp.one_thread():
                designs = _scan(synthesis)
            cause = (
                "no linear law makes every admissible plant contract: the uncertainty is likely "
                "too wide, given that it may change at every step"
            )
            for decay, design in designs:
                floor = synthesis.picks / design.ranges[:, None] @ np.linalg.inv(move)
                L = np.linalg.inv(design.shape / stage.scales.x[:, None]) / stage.scales.x
                found = checked_ellipsoid(
                    problem, Ex, Eu, design.K, L, floor, 1 - decay, design.multipliers
                )
                if found is not None:
                    slack = found.slack(Ex @ centre, centre)
                    if slack.min(initial=1) > 0.01 * (rows @ move[:, 0]).min(initial=1):
                        return found.among(kept)
                    cause = (
                        "the disturbance, or uncertainty at the set-point, drives every invariant "
                        f"set that was found past the limit {found.names[slack.argmin()]}"
                    )
    raise ProblemError(f"no invariant set: {cause}", problem.source, key="terminal")


def _scan(synthesis: Synthesis) -> list[tuple[float, Design]]:
    """Return a design for each feasible rate of decay, best first."""
    designs: list[tuple[float, float, Design]] = []
    around = synthesis.first()
    for decay in reversed(_DECAYS):
        design = None
        for _ in range(_ROUNDS):
            better = synthesis.step(around, decay)
            if better is None:
                break
            settled = synthesis.score(better, decay) - synthesis.score(around, decay)
            design = around = better
            if abs(settled) < 0.02:
                break
        if design is not None:
            designs.append((synthesis.score(design, decay), decay, design))
        if designs and (design is None or designs[-1][0] < max(e[0] for e in designs) - 0.05):
            break
    return [entry[1:] for entry in sorted(designs, key=lambda entry: -entry[0])]
