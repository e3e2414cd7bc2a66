"""The true plant keeps what its file says of constants and of measured values."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from rmpc_ros.simulation import VARIATIONS, Plant, Realisation
from rmpc_ros.simulation.free_running import FreeRunning
from rmpc_ros.simulation.plots import draw_ranges
from simulation.adapting_plants import BANDED, LOAD, PREVIEWED, tank


def history(plant, steps=80, wish=None):
    """Return the readings, the true gains and the true loads of a run."""
    readings, gains, loads = [], [], []
    for k in range(steps):
        readings.append(plant.measured)
        plant.step([np.sin(k)], wish and plant.admit(wish(k)))
        gains.append(1 + plant.realisation.Delta[0, 0] / 2)
        loads.append(plant.realisation.w[0])
    return readings, np.array(gains), np.array(loads)


def to_and_fro(k):
    side = 1.0 if k % 14 < 7 else -1.0
    return Realisation(side * np.eye(2), np.array([side * LOAD]))


@pytest.mark.parametrize("variation", VARIATIONS)
def test_a_constant_stays_under_every_variation(variation):
    readings, gains, _ = history(Plant(tank(constant=["gain"]), variation=variation, seed=1))
    assert np.ptp(gains) == 0 and not any(readings)
    assert (gains[0] == 1) == (variation == "constant")


def test_an_adversary_cannot_move_a_constant():
    plant = Plant(tank(constant=["gain"]), parameters={"gain": 0.75})
    assert set(history(plant, wish=to_and_fro)[1]) == {0.75}


@pytest.mark.parametrize("variation", VARIATIONS[1:])
@pytest.mark.parametrize(("measured", "stride"), [(BANDED, 0.03), (["gain"], 0.02)])
def test_a_measured_parameter_moves_at_its_rate_or_else_smoothly(variation, measured, stride):
    plant = Plant(tank(measured=measured), variation=variation, disturbance="vertex")
    readings, gains, _ = history(plant)
    errors = np.abs([each["gain"] for each in readings] - gains)
    assert np.abs(np.diff(gains)).max() == pytest.approx(stride)
    assert errors.max() == pytest.approx(0.02 if measured is BANDED else 0)


def test_a_parameter_is_read_when_the_state_is():
    timed = {"time": "continuous", "A": -0.5, "latency": [0, 0.1], "state_age": 0.5}
    plant = Plant(tank(measured={"gain": {"rate": 0.03}}, **timed))
    plant.step([0], plant.admit(Realisation(np.eye(2), np.zeros(1), ages=(0.5,))))
    assert plant.measured["gain"] == pytest.approx(1.015)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("wish", [None, to_and_fro])
def test_every_entry_of_a_preview_is_wrong_by_at_most_its_accuracy(seed, wish):
    plant = Plant(tank(measured=PREVIEWED), disturbance="vertex", seed=seed)
    readings, _, loads = history(plant, wish=wish)
    errors = [readings[k]["load"] - loads[k : k + 4] for k in range(len(loads) - 4)]
    assert 0.00999 < np.abs(errors).max() <= 0.01
    assert (loads.min(), loads.max()) == (-LOAD, LOAD)


def test_a_free_running_plant_measures_anew_at_each_sample():
    plant = Plant(tank(measured=BANDED, time="continuous", A=-0.5), variation="jumping")
    running, readings = FreeRunning(plant, 0.0), []
    for second in range(20):
        running.advance(second * 10**9)
        readings.append(plant.measured["gain"])
    assert np.abs(np.diff(readings)).max() == pytest.approx(0.03)


def test_a_range_is_drawn_with_gaps_and_its_name_as_text():
    axes, name = Figure().add_subplot(), "$k_$"
    draw_ranges(axes, [0, 1, 2, 3], [{name: (1, 4)}, {name: (2, 3)}, {}, {name: (2, 3)}], name, 2.5)
    axes.figure.draw_without_rendering()
    assert len(axes.collections[0].get_paths()) == 2
    assert axes.lines[0].get_ydata().tolist() == [2.5] * 4
    with pytest.raises(ValueError, match="one for each of 2 times"):
        draw_ranges(axes, [0, 1], [{}], name)
