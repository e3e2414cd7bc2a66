"""What the node says of numba, and how it stops while numba compiles."""

import signal

import pytest

from nodes.harness import is_gone

COMPILING = "compiling the solver"


def test_a_compilation_is_announced_and_sigterm_cuts_it_short(bench, monkeypatch, tmp_path):
    from lifecycle_msgs.srv import ChangeState

    pytest.importorskip("numba")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    bench.start_controller("mass_spring_published")
    client = bench.node.create_client(ChangeState, "rmpc_controller/change_state")
    bench.wait(client.service_is_ready, "the lifecycle's service")
    request = ChangeState.Request()
    request.transition.label = "configure"
    client.call_async(request)
    bench.wait(lambda: COMPILING in bench.output, "the announcement")
    (solver,) = bench.solvers()
    bench.controller.send_signal(signal.SIGTERM)
    assert bench.controller.wait(60) == 0
    assert is_gone(solver)
    assert not list(tmp_path.rglob("*.nbc"))


def test_lmis_without_numba_are_mentioned_once(bench, monkeypatch):
    monkeypatch.setenv("RMPC_NUMBA", "0")
    bench.start_controller("mass_spring_published")
    bench.bring_up()
    bench.logged("RMPC_NUMBA=0 turns numba off")
    bench.tick_until("ce_rmpc")
    bench.solvers()[0].kill()
    bench.tick()
    bench.tick_until("ce_rmpc")
    assert bench.output.count("numba") == 1
