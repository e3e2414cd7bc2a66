"""What the status says of the certificate, and that older statuses still open."""

import numpy as np
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from installed import ROOT
from nodes.harness import Status
from rmpc_ros.examples import example_path


def test_the_status_counts_down_the_certificate_and_says_why(bench):
    bench.start_controller("unstable")
    bench.bring_up()
    assert bench.tick_until("ce_rmpc")[-1].certified_steps == 5
    assert bench.set(deadline=0.0).successful
    statuses = [bench.tick() for _ in range(5)]
    assert [status.certified_steps for status in statuses] == [4, 3, 2, 1, 0]
    assert all(status.detail.startswith("out of time") for status in statuses)


def test_a_terminal_set_covers_all_time_and_a_method_too_large_is_refused(bench):
    path = bench.folder / "long.yaml"
    text = bench.use_example("quadrotor").read_text("utf-8")
    path.write_text(text.replace("horizon: 10", "horizon: 40"), "utf-8")
    bench.controller = bench.start("controller", problem_file=path, state_timeout=3600)
    bench.bring_up()
    assert bench.tick_until("fixed_gain")[-1].certified_steps == Status.FOR_ALL_TIME
    result = bench.set(method="nl_rmpc")
    assert not result.successful and "too large" in result.reason


def test_the_simulator_publishes_the_true_state_beside_the_estimate(bench):
    options = {"disturbance": "vertex", "wait_for_controller": False}
    bench.start("simulator", problem_file=example_path("lift"), **options)
    bench.wait(lambda: min(len(bench.states), len(bench.true_states)) > 3, "both states")
    true = {(s.header.stamp.sec, s.header.stamp.nanosec): s.x for s in bench.true_states}
    estimate = bench.states[-2]
    stamp = estimate.header.stamp.sec, estimate.header.stamp.nanosec
    np.testing.assert_allclose(np.abs(np.subtract(estimate.x, true[stamp])), 0.002)


def test_a_status_from_before_certified_steps_has_the_same_bytes():
    from rclpy.serialization import deserialize_message, serialize_message

    name, store = "rmpc_ros/msg/Status", get_typestore(Stores.ROS2_JAZZY)
    store.register(get_types_from_msg((ROOT / "test/data/Status.1.msg").read_text("utf-8"), name))
    for source in ("table", "terminal", "fixed_gain", "best_effort"):
        fields = {
            "source": source,
            "x": [1.0] * len(source),
            "gap": True,
            "tightest_limit": "x.max",
        }
        new = Status(certified_steps=7, detail="why", **fields)
        raw = serialize_message(new)  # which may have spare bytes after the last field
        old = store.deserialize_cdr(raw[: raw.index(b"why") + 4], name)
        assert (old.gap, old.tightest_limit, old.detail) == (True, "x.max", "why")
        again = deserialize_message(bytes(store.serialize_cdr(old, name)), Status)
        assert (again.source, again.tightest_limit, again.detail) == (source, "x.max", "why")
