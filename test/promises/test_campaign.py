"""A short part of the campaign over random plants, and the spellings one at a time."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.campaign import Loop, examine
from benchmarks.random_plants import plain_spelling, problem_keys, random_plant
from rmpc_ros import Controller, problem_from_dict


@pytest.mark.parametrize("seed", range(14))
def test_a_random_plant_keeps_its_limits_raises_no_alarm_and_arrives(seed):
    found = examine(seed)
    assert not found.left_out and not found.faults
    assert found.difference < (1e-3 if found.grouping == "tube" else 2e-2)


def respellings(plain, rng):
    units = 10 ** rng.uniform(-6, 6, len(plain.unit))
    yield replace(plain, unit=units)
    yield replace(plain, cost_unit=10 ** rng.choice([-6.0, 6.0]))
    yield replace(plain, origin=1e6 * rng.uniform(-1, 1, len(units)))
    yield replace(plain, no_limit=1e4)
    yield replace(plain, no_limit=1e9)


@pytest.mark.parametrize(
    ("seed", "grouping"), [(40, "tube"), (42, "tube"), (46, "tube"), (21, "adaptive"), (27, "rows")]
)
def test_each_spelling_gives_the_same_closed_loop(seed, grouping):
    rng = np.random.default_rng(seed)
    plant = random_plant(rng)
    natures = rng.choice([-1.0, 1.0], (10, len(plant.slopes) + len(plant.bound) + len(plant.Q)))

    def inputs(spelling):
        problem = problem_from_dict(problem_keys(plant, spelling))
        loop = Loop(plant, spelling, Controller(problem, grouping=grouping))
        for k, nature in enumerate(natures):
            step = loop.step(4 * plant.reference, nature, missed=k in (4, 5))
            assert step.certified and not step.model_violation
            yield loop.before

    plain = list(inputs(plain_spelling(plant)))
    for spelling in respellings(plain_spelling(plant), rng):
        np.testing.assert_allclose(list(inputs(spelling)), plain, atol=2e-3)
