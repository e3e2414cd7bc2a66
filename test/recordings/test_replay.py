"""`rmpc replay` on real bags, which the tests write from runs whose truth they know."""

import re

import numpy as np
import pytest
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from installed import ROOT
from rmpc_ros import load_problem
from rmpc_ros.cli import main
from rmpc_ros.examples import example_path
from rmpc_ros.recordings.data import read_recording
from rmpc_ros.simulation import Plant

STORE = get_typestore(Stores.ROS2_JAZZY)
for path in (ROOT / "msg").glob("*.msg"):
    STORE.register(get_types_from_msg(path.read_text("utf-8"), f"rmpc_ros/msg/{path.stem}"))
JOINT = ROOT / "config" / "integrations" / "joint.params.yaml"


def message(kind, **given):
    """Any message, with zero for the fields that are not given."""
    fields = {}
    for name, (node, detail) in STORE.fielddefs[kind][1]:
        if node.name == "NAME":
            fields[name] = message(detail)
        elif node.name == "BASE":
            fields[name] = "" if detail[0] == "string" else 0
        else:
            fields[name] = [] if detail[0][1][0] == "string" else np.zeros(0)
    return STORE.types[kind](**fields | given)


def stamp(seconds):
    whole, rest = divmod(round(seconds * 1e9), 10**9)
    return message("builtin_interfaces/msg/Time", sec=whole, nanosec=rest)


def header(seconds):
    return message("std_msgs/msg/Header", stamp=stamp(seconds))


def write(path, records, storage=StoragePlugin.MCAP):
    with Writer(path, version=9, storage_plugin=storage) as writer:
        connections = {}
        for topic, seconds, item in records:
            kind = item.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=STORE)
            writer.write(connections[topic], round(seconds * 1e9), STORE.serialize_cdr(item, kind))
    return path


def statuses(problem_file, lost=(), topic="/rmpc_controller/status", **truth):
    problem = load_problem(problem_file)
    plant, rng = Plant(problem, **truth), np.random.default_rng(0)
    for k in range(30):
        u, time = rng.uniform(-1, 1, 1), 100 + k * problem.sample_time
        if k not in lost:
            status = message("rmpc_ros/msg/Status", state_stamp=stamp(time), x=plant.state, u=u)
            yield topic, time, status
        plant.step(u)


def joint_records(push, faster=1, steps=30):
    """The joint of the docs, exactly, at the middle of its range and under a constant push."""
    from scipy.linalg import expm

    dt, x, rng = 0.05 / faster, np.zeros(2), np.random.default_rng(0)
    u = np.zeros(1)
    step = expm(dt * np.array([[0, 1, 0, 0], [0, -0.6, 2, 1], [0] * 4, [0] * 4]))[:2]
    for k in range(steps * faster):
        time, motion = 100 + k * dt, {"position": np.r_[9, x[0]], "velocity": np.r_[9, x[1]]}
        names = ["elbow", "shoulder"]
        state = message("sensor_msgs/msg/JointState", header=header(time), name=names, **motion)
        yield "/arm/joint_states", time, state
        if k % faster == 2 % faster:
            u = rng.uniform(-1, 1, 1)
            command = message("std_msgs/msg/Float64MultiArray", data=u)
            yield "/arm/effort_controller/commands", time + 1e-6, command
        x = step @ np.r_[x, u, push]


def fitted_delay(text):
    """The milliseconds that a report names as the cause, or None if it blames the model."""
    found = re.search(r"act about (\S+) ms after they are sent", text)
    assert bool(found) != ("model fault" in text), text
    return found and float(found[1])


@pytest.fixture
def replay(capsys):
    def run(*words):
        code = main(["replay", *map(str, words)])
        return code, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("storage", list(StoragePlugin), ids=lambda storage: storage.name)
def test_a_stiffer_spring_needs_the_factor_that_its_stiffness_implies(replay, tmp_path, storage):
    # k is 5.25 ± 4.75, so 14.75 lies at twice the radius.
    records = statuses(example_path("mass_spring"), parameters={"k": 14.75})
    code, text = replay(write(tmp_path / "bag", records, storage), "mass_spring")
    assert code == 1
    assert float(re.search(r"growth +(\S+) times", text)[1]) == pytest.approx(2, rel=1e-3)


def test_an_admissible_run_fits_despite_lost_samples_and_is_plotted(replay, tmp_path):
    records = statuses(example_path("mass_spring"), lost=(10, 11), parameters={"k": 7.625})
    plot = tmp_path / "run.png"
    code, text = replay(write(tmp_path / "bag", records), "mass_spring", "--plot", plot)
    assert code == 0
    assert "26 judged, 1 skipped" in text
    assert "at most 50.0%" in text
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_delay_fits_only_the_problem_that_states_it(replay, tmp_path):
    delayed = tmp_path / "delayed.yaml"
    text = example_path("mass_spring_published").read_text("utf-8")
    delayed.write_text(text.replace("model:\n", "model:\n  delay: 2\n"), "utf-8")
    bag = write(tmp_path / "bag", statuses(delayed))
    assert replay(bag, delayed)[0] == 0
    code, text = replay(bag, "mass_spring_published")
    assert code == 1
    assert "no factor explains" in text


@pytest.mark.parametrize(("push", "faster", "code"), [(0.1, 1, 0), (2.0, 1, 1), (0.1, 5, 0)])
def test_a_robots_own_topics_are_read_through_its_parameters(replay, tmp_path, push, faster, code):
    bag = write(tmp_path / "bag", joint_records(push, faster))
    result, text = replay(bag, "--params", JOINT, "--namespace", "arm")
    assert result == code, text
    assert re.search(r"transitions +2[3-6] judged", text)  # the first few lack their past inputs


def test_bad_input_is_explained_in_one_line(replay, tmp_path):
    problem = example_path("mass_spring")
    bag = write(tmp_path / "bag", statuses(problem))
    sides = [record for side in "ab" for record in statuses(problem, topic=f"/{side}/c/status")]
    two = write(tmp_path / "two", sides)
    cut = write(tmp_path / "cut", statuses(problem))
    (data,) = cut.glob("*.mcap")
    data.write_bytes(data.read_bytes()[:2000])
    (tmp_path / "list.yaml").write_text("[1]")
    for words, cause in [
        ((tmp_path / "absent", problem), "absent: No such file"),
        ((cut, problem), "cut: cannot be read as a bag"),
        ((bag,), "give FILE"),
        ((bag, "double_integrator"), "needs 2 entries"),
        ((bag, "--params", JOINT), "no sensor_msgs/msg/JointState on /joint_states"),
        ((bag, "--params", tmp_path / "list.yaml"), "list.yaml: expected the ros__parameters"),
        ((two, problem), "--namespace"),
        ((write(tmp_path / "one", sides[:1]), problem), "no transition to judge"),
    ]:
        code, text = replay(*words)
        assert (code, len(text.splitlines())) == (2, 1)
        assert cause in text
    assert replay(two, problem, "--namespace", "/b")[0] == 0


def test_a_robots_own_topics_show_a_delay_and_a_slow_stream_as_timing_faults(replay, tmp_path):
    records = list(joint_records(0.1, faster=5, steps=80))
    early = [(topic, time - 0.06 * ("commands" in topic), item) for topic, time, item in records]
    bag = write(tmp_path / "late", sorted(early, key=lambda record: record[1]))
    code, text = replay(bag, "--params", JOINT, "--namespace", "arm")
    assert code == 1 and fitted_delay(text) == pytest.approx(60, abs=2)
    assert "'latency: [0, 0.065]'" in text and "growth" not in text

    slow = [each for k, each in enumerate(records) if "commands" in each[0] or k % 12 == 0]
    code, text = replay(write(tmp_path / "slow", slow), "--params", JOINT, "--namespace", "arm")
    assert code == 1 and re.search(r"timing fault +in \d+ of 80 ticks", text)

    pushed = write(tmp_path / "pushed", joint_records(2.0, faster=5))
    text = replay(pushed, "--params", JOINT, "--namespace", "arm")[1]
    assert "model fault" in text and "growth" in text and "timing fault" not in text


def test_a_bag_is_read_without_a_model(tmp_path):
    bag = write(tmp_path / "own", joint_records(0.1, faster=5))
    streams = read_recording(bag, ["a", "b"], ["u"], 0.05, params=str(JOINT), namespace="arm")
    assert (streams.states.shape, streams.commands.shape) == ((150, 2), (30, 1))

    problem = load_problem(example_path("mass_spring"))
    bag = write(tmp_path / "status", statuses(problem.source, lost=(10, 11)))
    streams = read_recording(bag, problem.states, problem.inputs, problem.sample_time)
    assert streams.gaps == pytest.approx([1.2])
