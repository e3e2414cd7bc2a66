"""A stack that misbehaves around the real controller."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from installed import ROOT
from nodes.harness import OK, SLOW, WARN, State, from_stamp, is_gone


def test_a_burst_gets_at_most_one_command_a_sample_and_ends_on_the_newest(active):
    ticks, x = len(active.statuses), active.plant.state
    for _ in range(6):
        active.stamp += round(SLOW * 1e9)
        active.send_state(x, active.stamp)
    active.wait(lambda: active.answers(active.statuses), "the newest sample's tick")
    stamps = [from_stamp(status.state_stamp) for status in active.statuses[ticks - 1 :]]
    assert stamps == sorted(set(stamps))
    for before, status in zip(stamps, active.statuses[ticks:]):
        assert status.gap == (from_stamp(status.state_stamp) - before > SLOW * 1e9)


def test_a_late_state_is_answered_and_its_age_is_reported(active):
    age = (active.now() - active.stamp) / 1e9 - SLOW
    assert active.tick().latency >= age > SLOW
    assert float(active.diagnostic("latency", WARN, "over a sample time")["p99"]) >= age


def test_a_publisher_that_restarts_is_heard_again(active):
    active.node.destroy_publisher(active.state_publisher)
    active.state_publisher = active.node.create_publisher(State, "state", 10)
    ticks = len(active.statuses)

    def heard():  # a best-effort subscriber misses what comes before it has found the publisher
        active.send_state(active.plant.state, active.stamp)
        active.run(0.05)
        return len(active.statuses) > ticks

    active.stamp += round(3 * SLOW * 1e9)
    active.wait(heard, "the new publisher")
    assert (active.statuses[-1].gap, active.statuses[-1].certified) == (True, True)


def test_every_sample_gets_a_certified_command_on_a_saturated_cpu(active):
    assert active.set(deadline=0.01).successful
    spin = [sys.executable, "-c", "while True: pass"]
    hogs = [subprocess.Popen(spin) for _ in range(2 * len(os.sched_getaffinity(0)))]
    try:
        statuses = [active.tick() for _ in range(30)]
    finally:
        for hog in hogs:
            hog.kill()
            hog.wait()
    assert all(status.certified and not status.model_violation for status in statuses)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_a_signal_ends_a_node_that_is_not_active_without_a_command(bench, number):
    path = bench.use_example("mass_spring_published")
    ways = {"unconfigured": [], "inactive": ["configure"], "finalized": ["shutdown"]}
    nodes = {s: bench.start("controller", remap=[f"__node:={s}"], problem_file=path) for s in ways}
    for state, labels in ways.items():
        assert all(bench.transition(label, state) for label in labels)
        assert bench.lifecycle_state(state) == state
    (solver,) = psutil.Process(nodes["inactive"].pid).children()
    for process in nodes.values():
        process.send_signal(number)
    assert [process.wait(20) for process in nodes.values()] == [0, 0, 0]
    assert is_gone(solver)
    bench.run(0.1)
    assert bench.commands == []
    assert "Traceback" not in bench.output


def test_a_hundred_lifecycle_cycles_leak_nothing(bench):
    """Every twentieth goes through cleanup and configure too. RMPC_FULL_CYCLES=1 makes all do."""
    bench.start_controller("mass_spring_published")
    bench.bring_up()
    node, every = psutil.Process(bench.controller.pid), 1 if os.getenv("RMPC_FULL_CYCLES") else 20

    def cycle(full):
        assert bench.tick([0, 0, 0, 0]).certified
        labels = ["deactivate", *(["cleanup", "configure"] if full else []), "activate"]
        assert all(map(bench.transition, labels))

    cycle(full=True)
    before = node.num_fds(), node.num_threads(), node.memory_info().rss
    for number in range(1, 101):
        cycle(full=number % every == 0)
    assert node.num_fds() <= before[0]
    assert node.num_threads() <= before[1]
    assert node.memory_info().rss < before[2] + 3e6
    assert len(bench.solvers()) == 1
    bench.wait(lambda: len(bench.safe_commands()) == 101, "each safe input")


def test_the_node_has_no_shared_memory_port_to_block_on_and_says_nothing_of_it(active):
    assert os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "LOCALHOST"
    process = psutil.Process(active.controller.pid)
    assert "/dev/shm/fast" not in Path(f"/proc/{process.pid}/maps").read_text()
    assert process.rlimit(psutil.RLIMIT_FSIZE) == psutil.Process().rlimit(psutil.RLIMIT_FSIZE)
    assert "SHM" not in active.output
    active.diagnostic("lifecycle", OK, "active")


@pytest.mark.parametrize("plant", [[], ["--on-arrival"]], ids=["per sample", "on arrival"])
def test_the_soak_runs_by_itself_and_prints_its_tables(bench, plant):
    command = [sys.executable, str(ROOT / "benchmarks" / "soak.py"), "--seconds", "4", *plant]
    soak = subprocess.run([*command, "--calm", "0.3"], capture_output=True, text=True, timeout=180)
    assert "Traceback" not in soak.stderr, soak.stderr
    rows = dict(
        line.strip("| ").split(" | ")[:2] for line in soak.stdout.splitlines() if "| " in line
    )
    total, part = ("Ticks", "Model violations") if plant else ("Samples", "Answered in time")
    assert int(rows[total]) >= int(rows[part]) and int(rows[total]) > 0
    assert rows["Limit violations after a certified, timely command"] == "0"
    gave_up = "waited" in soak.stderr  # for the controller to recover, as on a busy machine
    assert soak.returncode == (gave_up or rows["Missed: no excuse"] != "0")
