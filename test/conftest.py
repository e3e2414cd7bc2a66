"""Settings for the whole suite."""

import gc
import signal

import pytest

from rmpc_ros.nodes.isolation import isolate

isolate()


def pytest_collection_finish():
    """Spare the garbage collector all that the tests have imported, which is a lot."""
    gc.freeze()


@pytest.fixture
def children_hear_ctrl_c():
    """A shell starts a background job with SIGINT ignored, which its children would inherit."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
