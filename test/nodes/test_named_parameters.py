"""Values by name, on a running controller."""

import pytest


def test_entries_of_the_reference_are_tracked_and_the_rest_is_free(bench):
    bench.start_controller("double_integrator", **{"grouping": "tube", "reference.position": 2})
    assert bench.transition("configure") and bench.transition("activate")
    assert bench.get("reference") == "auto, position=2.0"
    status = bench.tick([0, 0])
    assert status.certified and list(status.equilibrium) == pytest.approx([2, 0])

    assert bench.set(**{"reference.position": -1, "cost.Q.velocity": 3}).successful
    status = bench.tick([0.5, 1])
    assert list(status.reference) == pytest.approx([-1, 0]) and status.u[0] < 0

    refused = bench.set(**{"reference.positon": 1})
    assert not refused.successful and "did you mean 'position'" in refused.reason
    assert not bench.set(**{"reference.position": "far"}).successful
    assert bench.get("reference") == "auto, position=-1.0"

    # What `ros2 param dump` and `load` do must not undo a reference from the topic.
    bench.send_reference([3, 0])
    bench.wait(lambda: bench.tick().reference[0] == 3, "the reference")
    assert bench.set(**{name: bench.get(name) for name in ("reference", "cost.Q")}).successful
    assert bench.tick().reference[0] == 3

    assert bench.set(reference="{velocity: 0}").successful
    assert bench.get("reference") == "velocity=0.0"
    x = bench.plant.state
    assert list(bench.tick().equilibrium) == pytest.approx([x[0], 0])
