"""Where measurements come from, and which of them a tick takes."""

import math
from types import SimpleNamespace as Message

import pytest

from rmpc_ros.examples import example_path
from rmpc_ros.problem import load_problem
from rmpc_ros.signals.measurements.inbox import Inbox
from rmpc_ros.signals.schema import CONTROLLER, ParameterError
from rmpc_ros.signals.settings import resolve
from rmpc_ros.signals.sources import StateSource, parse_source
from rmpc_ros.signals.wiring import MeasuredSource, wire

MS = 10**6
PERIOD, TIMEOUT, START = 100 * MS, 300 * MS, 5000 * MS
PROBLEM = """
format: 1
sample_time: 0.1
horizon: 4
states: [x]
inputs: [u]
parameters: {a: [0.5, 0.9]}
model:
  measured: [WIND, a]
  A: [[a]]
  B: [[1]]
  disturbance: {names: [WIND], Bw: [[1]], bound: 0.1}
constraints: {input: {min: -1, max: 1}}
cost: {Q: 1, R: 1}
"""


def problem_in(folder, wind="wind"):
    (folder / "problem.yaml").write_text(PROBLEM.replace("WIND", wind), encoding="utf-8")
    return load_problem(folder / "problem.yaml")


def values(**changes):
    return {spec.name: spec.parse(changes.get(spec.name, spec.default)) for spec in CONTROLLER}


def inbox_of(source, is_disturbance=False, by_arrival=False):
    return Inbox([MeasuredSource("m", parse_source(source), is_disturbance)], PERIOD, by_arrival)


def header(stamp):
    return Message(stamp=Message(sec=stamp // 10**9, nanosec=stamp % 10**9))


def stamped(stamp, *x):
    return Message(header=header(stamp), x=x)


def at(inbox, tick):
    return inbox.at(tick, tick, TIMEOUT)


def test_by_default_each_name_has_a_topic_of_its_own(tmp_path):
    assert wire(problem_in(tmp_path), values()).measured == (
        MeasuredSource("a", StateSource("Float64", "measured/a", "data"), False),
        MeasuredSource("wind", StateSource("Float64MultiArray", "measured/wind"), True),
    )


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        (["Float64 a"], "one entry for each of a, wind, but has 1"),
        (
            ["Float64MultiArray a", "Float64 w"],
            "a needs an index, as the parameter a is one number",
        ),
        (["Float64 state", "Float64 w"], "state cannot have two types, State and Float64"),
        (["Float64 both", "Float64MultiArray both"], "both cannot have two types"),
        (["Odometry odom speed", "Float64 w"], "Odometry has position.x"),
    ],
)
def test_bad_sources_are_refused_by_name(tmp_path, sources, cause):
    with pytest.raises(ParameterError, match=f"parameter measured_sources = .*{cause}"):
        wire(problem_in(tmp_path), values(measured_sources=sources))


def test_sources_for_a_problem_that_measures_nothing_are_refused():
    with pytest.raises(ParameterError, match=r"measured_sources.*nothing under model\.measured"):
        wire(load_problem(example_path("mass_spring")), values(measured_sources=["Float64 k"]))


def test_a_name_that_is_no_topic_needs_a_source(tmp_path):
    problem = problem_in(tmp_path, wind="κ")
    with pytest.raises(ParameterError, match=r"measured_sources.*'measured/κ' is no valid topic"):
        wire(problem, values())
    assert (
        wire(problem, values(measured_sources=["Float64 a", "Float64 w"])).measured[1].name == "κ"
    )


def test_the_timeout_follows_that_of_the_state_unless_it_is_set(tmp_path):
    problem = problem_in(tmp_path)
    assert resolve(problem, values(state_timeout=2)).measurement_timeout == 2
    assert resolve(problem, values(measurement_timeout=7)).measurement_timeout == 7


def test_a_parameter_is_the_reading_nearest_to_the_tick_with_its_distance_as_the_age():
    inbox = inbox_of("State m 0")
    for offset in (-30, 4, 40, -60):  # the last is out of order
        inbox.take("m", stamped(START + offset * MS, offset), START + 50 * MS, TIMEOUT)
    measured = inbox.at(START, START + 50 * MS, TIMEOUT)
    assert (measured.values, measured.ages, measured.faults) == ({"m": 4}, {"m": 0.004}, {})


@pytest.mark.parametrize(
    ("age", "rest"), [(-49, [0, 1, 2]), (0, [0, 1, 2]), (49, [0, 1, 2]), (99, [1, 2]), (201, [2])]
)
def test_a_preview_is_shifted_by_the_samples_that_have_passed(age, rest):
    inbox = inbox_of("State m", is_disturbance=True)
    inbox.take("m", stamped(START, 0, 1, 2), START, TIMEOUT)
    measured = inbox.at(START + age * MS, START + 250 * MS, TIMEOUT)
    assert (measured.values["m"].tolist(), measured.ages) == (rest, {})


def test_a_preview_for_the_next_sample_is_kept_until_then():
    inbox = inbox_of("State m", is_disturbance=True)
    inbox.take("m", stamped(START + PERIOD, 7, 8), START, TIMEOUT)
    assert "stamped for a later sample" in at(inbox, START).faults["m"]
    inbox.take("m", stamped(START, 0, 1), START, TIMEOUT)
    assert at(inbox, START).values["m"].tolist() == [0, 1]
    assert at(inbox, START + PERIOD).values["m"].tolist() == [7, 8]


def test_one_number_of_a_disturbance_serves_one_sample():
    inbox = inbox_of("Float64 m", is_disturbance=True)
    inbox.take("m", Message(data=0.5), START, TIMEOUT)
    assert at(inbox, START).values["m"].tolist() == [0.5]
    assert "has no entry for this sample" in at(inbox, START + PERIOD).faults["m"]


@pytest.mark.parametrize("delay", [80 * MS, -PERIOD], ids=["late state", "lagging clock"])
def test_a_message_without_a_stamp_belongs_to_the_state_that_it_comes_with(delay):
    inbox, now = inbox_of("Float64MultiArray m", is_disturbance=True), START + delay
    inbox.take("m", Message(data=[0, 1, 2]), now, TIMEOUT)
    assert inbox.at(START, now, TIMEOUT, delay).values["m"].tolist() == [0, 1, 2]
    assert inbox.at(START + PERIOD, now + PERIOD, TIMEOUT, delay).values["m"].tolist() == [1, 2]


def test_a_missing_or_stale_one_is_left_out_with_the_cause():
    inbox = inbox_of("Float64 speed")
    assert at(inbox, START).faults == {"m": "no usable m on speed: nothing has come"}
    inbox.take("speed", Message(data=3.0), START, TIMEOUT)
    assert at(inbox, START + TIMEOUT).values == {"m": 3}
    late = at(inbox, START + 400 * MS)
    assert not late.values and "stale: the last is 0.4 s old" in late.faults["m"]


@pytest.mark.parametrize(
    ("source", "bad", "cause"),
    [
        ("Float64MultiArray m", [], "its array is empty"),
        ("Float64MultiArray m", [1, math.nan], "finite and sane, but has nan"),
        ("Float64MultiArray m 1", [1, -math.inf], "finite and sane, but has -inf"),
        ("Float64MultiArray m 1", [1], "none at index 1"),
    ],
)
def test_a_bad_message_voids_the_earlier_ones_until_a_good_one_comes(source, bad, cause):
    inbox = inbox_of(source, is_disturbance=True)
    for data in ([1, 2], bad):
        inbox.take("m", Message(data=data), START, TIMEOUT)
    assert cause in at(inbox, START).faults["m"]
    inbox.take("m", Message(data=[3, 3]), START, TIMEOUT)
    assert at(inbox, START).values["m"][0] == 3


def test_other_joints_and_a_second_publisher_leave_the_reading_as_it_is():
    def joint(name, velocity):
        return Message(header=header(START), name=[name], velocity=[velocity])

    def refuse(values):
        raise ValueError("a second publisher")

    inbox = inbox_of("JointState joints wheel.velocity")
    inbox.take("joints", joint("wheel", 2), START, TIMEOUT)
    inbox.take("joints", joint("elbow", 5), START, TIMEOUT)
    inbox.take("joints", joint("wheel", 0), START, TIMEOUT, refuse)
    assert at(inbox, START).values == {"m": 2}


def test_stamps_of_another_clock_are_refused_unless_they_go_by_arrival():
    by_stamp, by_arrival = inbox_of("State m 0"), inbox_of("State m 0", by_arrival=True)
    for inbox in (by_stamp, by_arrival):
        inbox.take("m", stamped(1000 * MS, 1), START, TIMEOUT)
        inbox.take("m", stamped(1100 * MS, 2), START + 130 * MS, TIMEOUT)  # 30 ms on its way
    assert "set state_time: arrival" in at(by_stamp, START + 150 * MS).faults["m"]
    assert at(by_arrival, START + 150 * MS).ages["m"] == pytest.approx(0.05, abs=1e-3)


def test_a_clock_that_goes_back_voids_every_reading():
    inbox = inbox_of("Float64 m")
    inbox.take("m", Message(data=1.0), START, TIMEOUT)
    assert "the clock went back" in at(inbox, START - PERIOD).faults["m"]
    inbox.take("m", Message(data=2.0), START - PERIOD, TIMEOUT)
    assert at(inbox, START).values == {"m": 2}
