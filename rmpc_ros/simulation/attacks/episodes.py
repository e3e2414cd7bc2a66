"""One attack on the closed loop, decided entirely by a seed and an index."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control import Controller
from rmpc_ros.control.arguments import Values
from rmpc_ros.prediction.equilibria import equilibria_of
from rmpc_ros.prediction.scaling import scales_of
from rmpc_ros.prediction.step import Step
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import adaptation_of, features_of
from rmpc_ros.simulation.attacks.adversaries import ADVERSARIES, make_adversary
from rmpc_ros.simulation.attacks.misleading import with_sweeps
from rmpc_ros.simulation.extents import state_box
from rmpc_ros.simulation.loop import answer, run_loop
from rmpc_ros.simulation.plant import Plant
from rmpc_ros.simulation.run import Run, Tick
from rmpc_ros.simulation.uncertainty import Realisation

MISSES = ("none", "all", "random", "bursts")  # the first solve is never missed
_AFTER_VIOLATION = 30  # steps, to show where it leads
_AGAINST_LEARNING = (  # eleven, which keeps the periods coprime
    *("misleading", "pumping", "look_ahead", "misleading", "jumping", "one_limit"),
    *("misleading", "vertex", "dwelling", "misleading", "random"),
)
_VERTEX_CHANCE = 0.7  # that an episode holds its constants at a vertex of their box
_SWEEP_CHANCE = 0.7  # that its measured parameters sweep their ranges, whatever the adversary


@dataclass(frozen=True)
class Episode:
    """The four choices cycle with coprime periods, so each combination comes up in turn."""

    seed: int
    index: int
    steps: int
    learning: bool = False  # whether the problem has constants

    @property
    def adversary(self) -> str:
        kinds = _AGAINST_LEARNING if self.learning else ADVERSARIES
        return kinds[self.index % len(kinds)]

    @property
    def misses(self) -> str:
        return MISSES[self.index % len(MISSES)]

    @property
    def reference_jumps(self) -> bool:
        return self.index % 3 != 0

    @property
    def random_start(self) -> bool:
        return self.index % 5 >= 3

    def describe(self) -> str:
        return (
            f"adversary {self.adversary}, missed solves {self.misses}, "
            f"{'jumping' if self.reference_jumps else 'fixed'} reference, "
            f"{'random' if self.random_start else 'stated'} start"
        )


def run_episode(problem: Problem, controller: Controller, episode: Episode) -> Run:
    """The result does not depend on what the controller ran before."""
    for_start, for_adversary, for_misses, for_references, for_plant = (
        np.random.default_rng([episode.seed, episode.index, stream]) for stream in range(5)
    )
    seed = int(for_plant.integers(2**63)) if problem.adaptation else 0
    make_plant = partial(Plant, problem, sensor_error="vertex", seed=seed)
    constants = _constants(problem, for_plant)
    plant = make_plant(parameters=constants)
    if episode.random_start:
        elsewhere = partial(make_plant, parameters=constants | _measured_start(problem, for_plant))
        plant = _at_certified_start(problem, controller, elsewhere, for_start) or plant

    has_bands = bool(adaptation_of(problem).parameters)
    adversary = make_adversary(problem, episode.adversary, for_adversary)
    if has_bands and for_plant.uniform() < _SWEEP_CHANCE:
        adversary = with_sweeps(plant, adversary, for_plant)
    references = _references(problem, episode.reference_jumps, for_references)
    misses = _misses(episode, problem.horizon, for_misses)
    may_miss = True

    def ticks() -> Iterator[Tick]:
        for _, reference, missed in zip(range(episode.steps), references, misses):
            yield Tick(reference, 0.0 if missed and may_miss else None)

    def attack(k: int, x: Array, step: Step) -> Realisation:
        # Nothing is promised once a band's certificate has run out, so only bursts go that far.
        nonlocal may_miss
        may_miss = not has_bands or episode.misses == "bursts" or step.certified_steps > 1
        return adversary(k, x, step)

    return run_loop(controller, plant, ticks(), adversary=attack, after_violation=_AFTER_VIOLATION)


def _constants(problem: Problem, rng: np.random.Generator) -> dict[str, float]:
    """Values for `model.constant`: mostly a vertex of their box, and otherwise a point inside."""
    names = adaptation_of(problem).constant
    ranges, at_vertex = problem.ranges, rng.uniform() < _VERTEX_CHANCE
    return {
        name: float(rng.choice(ranges[name]) if at_vertex else rng.uniform(*ranges[name]))
        for name in names
    }


def _measured_start(problem: Problem, rng: np.random.Generator) -> dict[str, float]:
    measured = adaptation_of(problem).parameters
    return {each.name: rng.uniform(*problem.ranges[each.name]) for each in measured}


def _at_certified_start(
    problem: Problem,
    controller: Controller,
    make_plant: Callable[..., Plant],
    rng: np.random.Generator,
) -> Plant | None:
    """A plant at a random state, drawn in until its first step is certified. None if none is.

    It is drawn towards a random equilibrium first. A plant that must move slowly would otherwise
    never come near the ends of its travel within an episode.
    """
    centre, width = state_box(problem)
    stated = problem.simulation.initial_state
    point, other = centre + width * rng.uniform(-1, 1, (2, len(centre)))
    rest = _equilibrium_finder(problem)(other) - centre
    reach = np.abs(rest / width).max()
    outpost = centre + rest * rng.uniform(0.6, 1) / reach if reach > 1e-9 else stated
    for anchor, shares in ((outpost, (1.0, 0.5, 0.2, 0.05, 0.0)), (stated, (0.5, 0.2, 0.05))):
        for share in shares:
            plant = make_plant(initial_state=anchor + share * (point - anchor))
            controller.reset()
            if answer(controller, plant, Tick(problem.stated_reference)).certified:
                return plant
    return None


def _equilibrium_finder(problem: Problem) -> Callable[[Array], Array]:
    """Return a function that gives the equilibrium nearest to a state, in widths of `state_box`."""
    model, point = problem.model, features_of(problem).state
    width = state_box(problem)[1]
    sizes = np.r_[width, scales_of(problem).u[: len(problem.inputs)]]
    Ex, _ = equilibria_of(model.A, model.B, sizes, free=np.ones(len(sizes), dtype=bool))
    projection = Ex @ np.linalg.pinv(Ex / width[:, None], 1e-10) / width
    return lambda x: point + projection @ (x - point)


def _misses(episode: Episode, horizon: int, rng: np.random.Generator) -> Iterator[bool]:
    kind = episode.misses
    yield False
    if episode.learning and kind == "all":  # leave a narrowed plan to be the last
        yield from [False] * int(rng.integers(episode.steps // 2 + 1))
    chance = {"none": 0.0, "all": 1.0}.get(kind, rng.uniform(0.1, 0.9))
    while True:
        if kind == "bursts":  # most are long enough to use up a stored plan
            yield from [False] * int(rng.integers(1, 3 * horizon + 1))
            yield from [True] * int(rng.integers(1, 4 * horizon + 1))
        else:
            yield bool(rng.uniform() < chance)


def _references(problem: Problem, jumps: bool, rng: np.random.Generator) -> Iterator[Values]:
    """The stated reference, then equilibria, arbitrary states and states beyond the limits."""
    centre, width = state_box(problem)
    reference, nearest_equilibrium = problem.stated_reference, _equilibrium_finder(problem)
    yield from [reference] * int(rng.integers(1, 30))
    while True:
        if jumps:
            point = centre + width * rng.uniform(-1.3, 1.3, len(centre))
            corner = centre + width * rng.choice([-3.0, 3.0], len(centre))
            reference = (nearest_equilibrium(point), point, corner)[rng.integers(3)]
        yield from [reference] * int(rng.integers(5, 100))
