import pytest


@pytest.fixture
def bench():
    from nodes.harness import Bench

    with Bench() as bench:
        yield bench


@pytest.fixture(scope="module")
def shared_bench():
    """An active controller of the mass-spring, for a whole module."""
    from nodes.harness import Bench

    with Bench() as bench:
        bench.start_controller(safe_input=[0.25])
        bench.bring_up()
        yield bench


@pytest.fixture
def active(shared_bench):
    """That controller, freshly activated with its live parameters as they began."""
    from rmpc_ros.signals.schema import CONTROLLER

    defaults = {spec.name: spec.default for spec in CONTROLLER if spec.live}
    shared_bench.restart(**defaults | {"state_timeout": 3600})
    shared_bench.tick_until("ce_rmpc")
    shared_bench.reports.clear()
    return shared_bench
