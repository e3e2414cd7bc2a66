"""`rmpc table` and `rmpc verify` give one result, wherever they run and however often they stop."""

import itertools
import os
import shlex
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from rmpc_ros import batch
from rmpc_ros.cli import main
from rmpc_ros.offline.cells import CellSolver
from rmpc_ros.simulation.attacks import verification

ROOT = Path(__file__).parents[2]
# Too weak to hold every state: the table is cut again and again, and verify finds a failure.
TANK = """\
format: 1
sample_time: 1
horizon: 2
states: [level]
inputs: [flow]
parameters: {a: [1.1, 1.3]}
model: {A: a, B: 1, disturbance: {Bw: 1, bound: 0.05}}
constraints: {state: {min: -2, max: 2}, input: {min: -0.2, max: 0.2}}
cost: {Q: 1, R: 1}
simulation: {initial_state: 1}
"""
COMMANDS = {
    "table": ("table tank.yaml -o out --budget 31 -q", "out.checkpoint"),
    "verify": ("verify tank.yaml -o out --episodes 20 --steps 8 -q", "tank.verify.checkpoint"),
}
each_command = pytest.mark.parametrize(("line", "checkpoint"), COMMANDS.values(), ids=COMMANDS)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    Path("tank.yaml").write_text(TANK)


@pytest.fixture
def rmpc(capsys, monkeypatch):
    """Runs a command. Returns its status, text and file, and the tasks done in this process."""
    done = []
    for owner, name in ((CellSolver, "__call__"), (verification, "run_episode")):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, real=real: done.append(a) or real(*a))

    def run(line):
        done.clear()
        Path("out").unlink(missing_ok=True)
        status = main(shlex.split(line))
        out, run.err = capsys.readouterr()
        assert status < 2 or not Path("out").exists()
        return (status, out, Path("out").read_bytes() if status < 2 else None), len(done)

    return run


@pytest.fixture
def start(children_hear_ctrl_c):
    """Starts `python -m …` in a session of its own, after any `prelude`, for one test."""
    with ExitStack() as stack:

        def start(line, prelude=""):
            module, *arguments = shlex.split(line)
            program = f"{prelude}\nimport runpy; runpy.run_module({module!r}, run_name='__main__')"
            process = subprocess.Popen(
                [sys.executable, "-c", program, *arguments],
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
                start_new_session=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def until(condition):
    end = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.002)


def saved(checkpoint):
    return (
        max(Path(checkpoint).read_bytes().count(b"\n") - 1, 0) if Path(checkpoint).exists() else 0
    )


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


# The process meets its fate at a point of its own work, so no test has to be quick enough for it.
STOPS_AFTER_THREE_TASKS = """
import itertools, os, signal
from rmpc_ros.checkpoint import Checkpoint

def add(*arguments, add=Checkpoint.add, count=itertools.count(1)):
    add(*arguments)
    if next(count) == 3:
        os.kill(os.getpid(), signal.SIGSTOP)

Checkpoint.add = add
"""
DIES_OF_ITS_FIRST_TASK = """
import os, rmpc_ros.batch
rmpc_ros.batch._run = lambda *_: os._exit(9)
"""


@pytest.mark.parametrize(("command", "stop"), [("table", "SIGKILL"), ("verify", "SIGINT")])
def test_a_stopped_run_leaves_no_worker_and_resumes_to_the_same_result(rmpc, start, command, stop):
    line, checkpoint = COMMANDS[command]
    whole, tasks = rmpc(f"{line} -j 1")
    assert not Path(checkpoint).exists()

    process = start(f"rmpc_ros.cli {line} -j 2", STOPS_AFTER_THREE_TASKS)
    until(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED)
    workers = psutil.Process(process.pid).children(recursive=True)
    if stop == "SIGINT":  # as Ctrl-C sends it
        os.killpg(process.pid, signal.SIGINT)
        process.send_signal(signal.SIGCONT)
        advice = f"rmpc: interrupted; run the same command again to resume from {checkpoint}\n"
        assert (process.communicate()[1], process.returncode) == (advice, 130)
    else:
        process.kill()
    assert len(workers) >= 2
    until(lambda: all(map(is_gone, workers)))

    resumed, left = rmpc(f"{line} -j 1")
    assert resumed == whole and 0 < left == tasks - 3
    assert not Path(checkpoint).exists()


def test_ctrl_c_just_as_a_task_is_queued_crashes_no_thread(monkeypatch):
    from joblib.externals.loky import process_executor as loky

    hand_on = loky._ExecutorManagerThread.add_call_item_to_queue
    submit = loky.ProcessPoolExecutor.submit
    submitted, crashes = itertools.count(1), []

    def starved(thread):
        hand_on(thread)
        time.sleep(0.3)

    def interrupted(*arguments):
        future = submit(*arguments)
        if next(submitted) == 6:
            raise KeyboardInterrupt
        return future

    monkeypatch.setattr(loky._ExecutorManagerThread, "add_call_item_to_queue", starved)
    monkeypatch.setattr(loky.ProcessPoolExecutor, "submit", interrupted)
    monkeypatch.setattr(threading, "excepthook", crashes.append)
    adding = batch.Batch(getattr, (1, "__add__"), classes=(), total=20, unit="task", jobs=2)
    with pytest.raises(KeyboardInterrupt), adding:
        adding.map(range(20))
    assert crashes == []


@each_command
def test_a_checkpoint_serves_only_its_own_inputs_and_survives_damage(rmpc, line, checkpoint):
    line += " -j 1 --checkpoint kept"
    whole, tasks = rmpc(line)
    assert rmpc(line) == (whole, 0)

    lines = Path("kept").read_bytes().split(b"\n")
    lines[-2], lines[-1] = lines[-2].replace(b"1", b"2"), lines[-1][:-9]
    Path("kept").write_bytes(b"\n".join(lines))
    assert rmpc(line) == (whole, 2)
    assert rmpc(line) == (whole, 0)

    Path("tank.yaml").write_text(TANK.replace("R: 1", "R: 2"))
    assert rmpc(line)[1] == tasks and "other inputs" in rmpc.err


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--checkpoint notes.txt", "is no checkpoint"),
        ("--checkpoint tank.yaml", "is an input"),
        ("--checkpoint out", "is another output"),
        ("--scheduler ''", "expected an address|needs Dask"),
        ("--scheduler tcp://127.0.0.1:1 -j 2", "not allowed with"),
    ],
)
def test_a_bad_option_harms_no_file(rmpc, option, message):
    Path("notes.txt").write_text("mine")
    assert rmpc(f"{COMMANDS['table'][0]} {option}")[0][0] == 2
    assert any(part in rmpc.err for part in message.split("|"))
    assert Path("notes.txt").read_text() == "mine" and len(os.listdir()) == 2


def test_a_scheduler_without_dask_says_what_to_install(rmpc, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert rmpc(f"{COMMANDS['table'][0]} --scheduler tcp://127.0.0.1:1")[0][0] == 2
    assert "pip install" in rmpc.err


def test_a_scheduler_that_does_not_answer_is_named(rmpc, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(batch, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        assert rmpc(f"{COMMANDS['table'][0]} --scheduler {address}")[0][0] == 2
    assert rmpc.err.startswith(f"rmpc: error: no Dask scheduler answers at {address}")


def test_a_cluster_that_loses_a_worker_gives_the_same_results(rmpc, start, monkeypatch):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=0, scheduler_port=0, protocol="tcp", **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        address = cluster.scheduler_address
        worker = f"distributed.cli.dask_worker {address} --host 127.0.0.1 --no-nanny --nthreads 2"
        worker += " --no-dashboard --dashboard-address 127.0.0.1:0 --local-directory ."
        victim, _ = start(worker, DIES_OF_ITS_FIRST_TASK), start(worker)
        client.wait_for_workers(2, timeout=120)

        line, checkpoint = COMMANDS["verify"]
        expected = rmpc(f"{line} -j 1")[0]
        process = start(f"rmpc_ros.cli {line} --scheduler {address}")
        out = process.communicate()[0]
        assert victim.wait(120) == 9
        assert (process.returncode, out, Path("out").read_bytes()) == expected

        line = COMMANDS["table"][0]
        assert rmpc(f"{line} --scheduler {address}") == (rmpc(f"{line} -j 1")[0], 0)

        with monkeypatch.context() as patch:
            patch.setattr(batch, "_code_version", lambda: "older")
            assert rmpc(f"{line} --scheduler {address}")[0][0] == 2
        assert "another version" in rmpc.err

        process = start(f"rmpc_ros.cli verify tank.yaml --episodes 500 -q --scheduler {address}")
        until(lambda: saved(checkpoint) >= 1)
    assert "lost the Dask scheduler" in process.communicate(timeout=120)[1]
    assert process.returncode == 2 and saved(checkpoint) >= 1
