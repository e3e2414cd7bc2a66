"""The grid, the arrival clock and the telling apart of publishers, without any node."""

from itertools import product

import numpy as np
import pytest

from installed import ROOT
from rmpc_ros import load_problem
from rmpc_ros.examples import example_path
from rmpc_ros.signals.grid import Grid
from rmpc_ros.signals.publishers import Publishers
from rmpc_ros.signals.sampling import ArrivalClock
from rmpc_ros.signals.schema import CONTROLLER, ParameterError
from rmpc_ros.signals.settings import resolve, ticks_on_grid
from rmpc_ros.signals.timekeeper import Timekeeper
from rmpc_ros.signals.wiring import wire

MS = 10**6
JOINT, ARM = (
    load_problem(ROOT / "config" / "integrations" / f"{n}.yaml") for n in ("joint", "arm")
)


def values(**given):
    return {spec.name: spec.parse(given.get(spec.name, spec.default)) for spec in CONTROLLER}


def test_each_tick_of_the_grid_gets_the_samples_up_to_its_own_time():
    grid = Grid(50)

    def due(now):
        tick = grid.due(now)
        return tick and (tick.stamp, [stamp for _, stamp in tick.samples], tick.gap, tick.lost)

    assert due(0) is None and grid.take(0, 5, 7) and due(7) == (7, [5], False, 0)
    assert [grid.take(0, stamp, 58) for stamp in (30, 30, 20, 57, 58)] == [1, 0, 0, 1, 1]
    assert due(59) == (57, [30, 57], False, 0) and due(106) is None
    assert due(107) == (107, [58], False, 0)
    assert due(260) == (257, [58], True, 2)
    assert grid.take(0, 3, 4) and due(4) == (4, [3], True, None)  # the clock went back


def test_the_arrival_clock_keeps_the_robots_intervals_and_follows_a_reboot():
    clock, rng, offset = ArrivalClock(50 * MS), np.random.default_rng(0), 10**18
    stamps = 10 * MS * np.arange(1, 300)
    moved = [clock.measured_at(int(s), int(s) + offset + int(rng.integers(8 * MS))) for s in stamps]
    assert np.abs(np.diff(moved[100:]) - 10 * MS).max() < 0.5 * MS
    assert clock.measured_at(1, offset + 10**10) == offset + 10**10


def test_a_stamp_from_the_future_is_a_fault_only_where_the_file_states_a_timing():
    for problem, expected in (
        (JOINT, "10 ms in the future"),
        (load_problem(example_path("servo")), ""),
    ):
        keeper = Timekeeper(problem, on_grid=bool(expected))
        keeper.note_state(110 * MS, arrival=100 * MS)
        fault = keeper.tick_fault(100 * MS)
        assert expected in fault and bool(fault) == bool(expected)
        assert keeper.tick_fault(150 * MS) == ""


def test_one_locked_tick_off_the_sample_time_is_a_fault_under_a_latency():
    keeper = Timekeeper(JOINT, on_grid=False)
    stamps = (0, 50, 100, 150, 200, 250, 300, 360, 410, 510, 560)  # one late, and then one lost
    faults = {stamp: fault for stamp in stamps if (fault := keeper.tick_fault(stamp * MS))}
    assert list(faults) == [360] and "a tick came 60 ms after the last" in faults[360]


def test_a_command_that_is_too_early_is_a_fault_too():
    keeper = Timekeeper(ARM, on_grid=True)
    assert [bool(keeper.latency_fault(each)) for each in (0.015, 0.016, 0.024, 0.025)] == [
        1,
        0,
        0,
        1,
    ]


def test_the_deadline_is_the_time_for_which_a_command_is_held_or_half_of_the_latency():
    assert resolve(JOINT, values()).deadline == pytest.approx(0.0075)
    left = [resolve(JOINT, values()).time_to_solve(late) for late in (0.001, 0.008, 0.02)]
    assert left == pytest.approx([0.0065, 0.003, 0.0075])
    arm = resolve(ARM, values(actuation_delay=0.002))
    assert (arm.hold_time, arm.deadline) == pytest.approx((0.014, 0.013))


@pytest.mark.parametrize(
    ("problem", "given", "cause"),
    [
        ("servo", {"ticks": "grid"}, "ticks = 'grid': the problem file must state a range"),
        (JOINT, {"actuation_delay": 0.02}, "actuation_delay = 0.02: must be below"),
        (JOINT, {"action_name": "follow"}, "action_name is set, but no state is a joint's"),
        (ARM, {"command_type": "Float64"}, "Float64 holds one input"),
        (JOINT, {"reference_topic": "reference"}, "choose another name"),
        (JOINT, {"reference_topic": "g", "reference_type": "PoseStamped"}, "a pose needs a field"),
        (JOINT, {"state_sources": ["Float64 a x", "Float64 b"]}, "needs no field"),
        (JOINT, {"state_sources": ["Imu a yaw", "PoseStamped b linear.x"]}, "PoseStamped has"),
    ],
)
def test_a_parameter_that_does_not_fit_the_problem_is_named(problem, given, cause):
    problem = load_problem(example_path(problem)) if isinstance(problem, str) else problem
    with pytest.raises(ParameterError, match=cause):
        for check in (ticks_on_grid, resolve, wire):
            check(problem, values(**given))


def accepted(messages, several=True):
    """Return the positions that are used, of messages (time, number, position) in order of time."""
    publishers, used = Publishers(0.1, lambda: several), []
    for time, number, position in sorted(messages):
        try:
            used += [position] * publishers.accepts(number, {0: position, 1: 0.0}, time)
        except ValueError:
            continue
    return used


def stream(first_number, rate, position, start=0.0, end=2.0):
    times = np.arange(start, end, 1 / rate)
    return [(time, first_number + k, position) for k, time in enumerate(times)]


# Numbers that go on from the first publisher's give a second one away only if its values are zeros.
@pytest.mark.parametrize(("position", "number"), [(0, 60), *product((0, 0.3), (1, 45, 51, 5000))])
@pytest.mark.parametrize("rate", [10, 100, 300])
def test_a_second_publisher_is_turned_away_even_after_the_first_has_ended(position, number, rate):
    first = stream(1, 100, 0.9, end=1.5)
    assert accepted(first + stream(number, rate, position, start=0.505)) == [0.9] * len(first)


def test_a_publisher_of_zeros_that_came_first_gives_way():
    assert set(accepted(stream(900, 10, 0.0) + stream(1, 100, 0.9, start=0.03))) == {0.9}


@pytest.mark.parametrize("several", [False, True])
def test_a_restarted_publisher_takes_over(several):
    used = accepted(stream(500, 100, 0.9, end=1) + stream(1, 100, 0.8, start=1), several)
    assert used.count(0.8) == pytest.approx(90 if several else 100, abs=1)
