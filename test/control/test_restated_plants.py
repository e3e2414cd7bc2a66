"""The public plants in their authors' terms give the closed loops of the files made by hand."""

import pytest
from numpy.testing import assert_allclose

from benchmarks.loops import public_files
from benchmarks.public_restatements import cases, compared
from rmpc_ros.simulation import Plant


@pytest.mark.parametrize("file", public_files(), ids=lambda file: file.stem)
def test_a_restated_plant_has_the_same_closed_loop(file):
    first, restated = next(iter(cases(file).values()))
    found = compared(first, restated, steps=10, runs=1)
    assert (found.certified, found.violations) == (10, 0)
    assert found.input_difference < 1e-5
    assert found.restated_cost == pytest.approx(found.first_cost, rel=1e-6)

    u = first.input_max / 2
    assert_allclose(Plant(restated).step(u), Plant(first).step(u), atol=1e-6)
