"""A seeded campaign over random plants: is the controller ever wrong, alarmed or stuck?

The true plant and the judgement of its limits are those of `random_plants`, not the product's.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from multiprocessing import get_context

import numpy as np

from benchmarks import page
from benchmarks.random_plants import (
    RandomPlant,
    Spelling,
    plain_spelling,
    problem_keys,
    random_plant,
    random_spelling,
)
from rmpc_ros import Controller, ProblemError, Step, problem_from_dict, sdp
from rmpc_ros.arrays import Array
from rmpc_ros.prediction.step import SOLVED

PLANTS = 500
GROUPINGS = ("tube", "adaptive", "tube", "single", "tube", "adaptive", "tube", "rows")
_LARGEST = {"adaptive": 200, "single": 120, "rows": 70}  # a larger plant would take minutes
STALLED = 0.01  # a final offset, in natural units, in which each limit is 1 to 3 from zero
_BROKEN = 1e-9  # in natural units, and under float32 also one spacing of that at the limit
_ATTACK_STEPS, _TWIN_STEPS, _MOST_CALM_STEPS, _SETTLED = 60, 12, 3000, 1e-4


class Loop:
    """The true plant under a controller that is given the plant in some spelling."""

    def __init__(self, plant: RandomPlant, spelling: Spelling, controller: Controller) -> None:
        self.plant, self._spelling, self._controller = plant, spelling, controller
        self.x, self.before = plant.start, np.zeros(len(plant.R))
        self._on_the_way = [self.before] * plant.delay
        self._states, self._inputs = slice(len(self.x)), slice(len(self.x), None)
        self.excess = np.zeros(0)  # of each limit, in the last step and at the state that it led to
        controller.reset()

    def step(
        self, reference: Array, nature: Array, missed: bool = False, float32: bool = False
    ) -> Step:
        """Run one sample. `nature` is each δ, w and estimation error, as shares of their bounds."""
        plant, spelling = self.plant, self._spelling
        deltas, w, error = np.split(nature, np.cumsum([len(plant.slopes), len(plant.bound)]))
        estimate = self.x if plant.error is None else self.x + plant.error * error
        measured = spelling.user(estimate, self._states).astype(np.float32 if float32 else float)
        target = spelling.user(reference, self._states)
        step = self._controller.step(measured, target, 0 if missed else None)

        sent = spelling.natural(step.u, self._inputs)
        acting, *self._on_the_way = [*self._on_the_way, sent]
        own = plant.excess(self.x, sent, acting, self.before)
        self.x, self.before = plant.sampled(deltas) @ np.r_[self.x, acting, w * plant.bound], sent
        self.excess = np.maximum(own, plant.excess(self.x, *[sent * np.nan] * 3))
        return step


@dataclass
class Findings:
    """What one plant showed. A plant with no terminal set or no certified start is `left_out`."""

    seed: int
    grouping: str
    left_out: str = ""
    kind: str = "none"  # of the terminal set
    rungs: Counter[str] = field(default_factory=Counter)
    faults: list[str] = field(default_factory=list)
    excess: float = -np.inf  # the most by which a limit was passed after a certified step
    offset: float | None = None  # at the end of the calm run, if the reference is admissible
    difference: float = 0.0  # between the inputs under two spellings


def examine(seed: int) -> Findings:
    """Draw one plant, attack it, let it settle, and run it again in natural units."""
    rng = np.random.default_rng(seed)
    plant, grouping = random_plant(rng), GROUPINGS[seed % len(GROUPINGS)]
    size = plant.horizon * (len(plant.Q) + len(plant.R) * (1 + plant.delay))
    size *= 1 + len(plant.slopes) + len(plant.bound) + len(plant.Q) * (plant.error is not None)
    found = Findings(seed, grouping if size <= _LARGEST.get(grouping, np.inf) else "tube")
    spelling = random_spelling(plant, rng)
    with sdp.one_thread():
        loops = [_start(plant, each, found.grouping) for each in (spelling, plain_spelling(plant))]
        spelt, plain = loops
        if isinstance(spelt, str) or isinstance(plain, str):
            found.left_out = spelt if isinstance(spelt, str) else str(plain)
            if spelt != plain:
                found.faults.append(f"under one spelling only: {found.left_out}")
            return found
        found.kind = type(spelt.terminal).__name__.lower().replace("nonetype", "none")
        _attack(Loop(plant, spelling, spelt), spelling, rng, found)
        if plant.terminal == "invariant":
            _settle(Loop(plant, spelling, spelt), found)
        _compare(
            Loop(plant, spelling, spelt), Loop(plant, plain_spelling(plant), plain), rng, found
        )
    return found


def _start(plant: RandomPlant, spelling: Spelling, grouping: str) -> Controller | str:
    """Return the controller, or why it has nothing to promise for this plant."""
    problem = problem_from_dict(problem_keys(plant, spelling))
    try:
        controller = Controller(problem, grouping=grouping)
    except ProblemError as error:
        if error.key != "terminal":
            raise
        return "no terminal set"
    certified = Loop(plant, spelling, controller).step(plant.reference, _calm(plant)).certified
    return controller if certified else "no certified start"


def _calm(plant: RandomPlant) -> Array:
    return np.zeros(len(plant.slopes) + len(plant.bound) + len(plant.start))


def _natures(plant: RandomPlant, rng: np.random.Generator) -> Iterator[Array]:
    """Yield vertices, each held for a while. The first estimate is exact."""
    nature, chance = _calm(plant), rng.choice([0.03, 0.2, 1.0])
    yield nature
    while True:
        if not nature.any() or rng.uniform() < chance:
            nature = rng.choice([-1.0, 1.0], len(nature))
        yield nature


def _attack(loop: Loop, spelling: Spelling, rng: np.random.Generator, found: Findings) -> None:
    """Press on the limits, with references beyond them, vertices and missed solves."""
    plant, float32 = loop.plant, bool(rng.uniform() < 0.6)
    allowed = _BROKEN + float32 * 1.2e-7 * np.abs(spelling.origin / spelling.unit).max()
    chance, last_solve = rng.choice([0.0, 0.3, 0.8]), rng.choice([0, 15, 30, _ATTACK_STEPS])
    reference, promised = plant.reference * rng.choice([1, 8]), 0.0
    for k, nature in zip(range(_ATTACK_STEPS), _natures(plant, rng)):
        if k % 25 == 24:
            reference = rng.uniform(-5, 5, len(reference))
        missed = k > last_solve or (k > 0 and rng.uniform() < chance)
        step = loop.step(reference, nature, missed, float32)
        found.rungs[str(step.source)] += 1
        if step.model_violation or (promised > 1 and not step.certified):
            found.faults.append(f"false alarm at step {k}: {step.detail}")
        if not step.certified:
            return
        promised = step.certified_steps
        found.excess = max(found.excess, loop.excess.max())
        if loop.excess.max() > allowed:
            found.faults.append(f"limit broken at step {k}, by {loop.excess.max():.3g}")
        if step.source not in SOLVED and str(step.failure) not in step.detail:
            found.faults.append(f"silent fallback at step {k}")


def _settle(loop: Loop, found: Findings) -> None:
    """Run the mid-range plant with no disturbance, until it is there or gets no nearer."""
    plant, offsets = loop.plant, []
    for _ in range(_MOST_CALM_STEPS):
        step = loop.step(plant.reference, _calm(plant))
        offsets.append(offset := float(np.abs(loop.x - plant.reference)[plant.Q > 0].max()))
        settled = len(offsets) >= 10 and max(offsets[-10:]) < _SETTLED
        stuck = len(offsets) >= 400 and max(offsets[-200:]) > 0.9 * max(offsets[-400:-200])
        if settled or stuck or not step.reference_admissible:
            break
    if step.reference_admissible:
        found.offset = offset
        if offset > STALLED:
            found.faults.append(f"stall, {offset:.3g} short: {step.source} {step.detail}")


def _compare(first: Loop, second: Loop, rng: np.random.Generator, found: Findings) -> None:
    """Run two spellings of a plant side by side, towards a reference beyond its limits."""
    reference = 5 * first.plant.reference
    for _, nature in zip(range(_TWIN_STEPS), _natures(first.plant, rng)):
        steps = first.step(reference, nature), second.step(reference, nature)
        if not all(step.certified for step in steps):
            break
        found.difference = max(found.difference, np.abs(first.before - second.before).max())


def campaign(plants: int) -> list[Findings]:
    """Examine seeds 0, 1, … on two processes, until so many `plants` have not been left out."""
    found: list[Findings] = []
    with get_context("spawn").Pool(2) as pool:
        for each in pool.imap(examine, range(3 * plants)):
            found.append(each)
            for fault in each.faults[:1]:
                print(f"seed {each.seed}, {each.grouping}: {fault}", flush=True)
            if sum(not each.left_out for each in found) == plants:
                break
    return found


def measure() -> None:
    """Run the whole campaign, and write its table."""
    found, rows = campaign(PLANTS), []
    ran = sorted((each for each in found if not each.left_out), key=lambda each: each.grouping)
    groups = [
        (f"`{name}`", list(some)) for name, some in itertools.groupby(ran, lambda e: e.grouping)
    ]
    for name, some in [*groups, ("All", ran)]:
        faults = [fault for each in some for fault in each.faults]
        offsets = [each.offset for each in some if each.offset is not None]
        differences = [each.difference for each in some]
        rows.append(
            (
                name,
                len(some),
                f"{sum(each.rungs.total() for each in some):,}",
                *(sum(f.startswith(kind) for f in faults) for kind in ("limit", "false", "stall")),
                f"{max(offsets):.1e} in {len(offsets)}",
                f"{np.median(differences):.0e}",
                f"{max(differences):.0e}",
            )
        )
    header = "Grouping", "Plants", "Attacked steps", "Broken limits", "False alarms", "Stalls"
    header_end = "Worst final offset, in so many runs", "Spellings differ by: median", "At most"
    kinds, left_out = Counter(each.kind for each in ran), Counter(each.left_out for each in found)
    page.write(
        "campaign",
        f"{page.table((*header, *header_end), rows)}\n\n"
        f"Of these plants, {kinds['tail']} end in a tail, {kinds['ellipsoid']} in an ellipsoid and "
        f"{kinds['none']} in no terminal set. Further plants were drawn and left out: "
        f"{left_out['no terminal set']} for which no terminal set was found, and "
        f"{left_out['no certified start']} whose start was not certified. "
        f"The most by which a limit was passed is {max(max(e.excess for e in ran), 0):.1g}.",
    )
