"""Runs many independent tasks in this process, on local cores or on a Dask cluster.

A result depends on its task alone, so it is the same in each place, and after a resumption.
"""

from __future__ import annotations

import hashlib
import itertools
import os
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, Generic, TypeVar

from rmpc_ros.checkpoint import Checkpoint, digest

Task = TypeVar("Task")
Result = TypeVar("Result")

_CLUSTER_QUEUE = 1024
_CONNECT_SECONDS = 10
_HAND_ON_SECONDS = 10
_turn = threading.Lock()  # a Dask worker may have several threads, and a solver serves one


class Batch(Generic[Task, Result]):
    """A context manager that maps tasks through the function that `prepare(*inputs)` returns.

    `prepare` is called once in each process. Results are made of plain values, arrays and the
    dataclasses in `classes`. Each goes to the `checkpoint` file at once, and a later batch with
    the same inputs takes it from there.
    """

    def __init__(
        self,
        prepare: Callable[..., Callable[[Task], Result]],
        inputs: tuple[object, ...],
        *,
        classes: Iterable[type],
        total: int,
        unit: str,
        jobs: int | None = None,
        scheduler: str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool = False,
    ) -> None:
        from joblib import cpu_count  # slow to import, and not needed to run a controller
        from tqdm import tqdm

        if jobs is not None and not (isinstance(jobs, int) and jobs >= 1):
            raise ValueError(f"jobs: expected a whole number from 1, found {jobs!r}")
        if jobs is not None and scheduler is not None:
            raise ValueError(
                "expected jobs or a scheduler, not both: a cluster has its own workers"
            )
        self._jobs, self._scheduler = min(jobs or cpu_count(), total), scheduler
        self._setup = pickle.dumps((prepare, inputs))
        self._executor: Executor | None = None
        self._running: dict[Future[Result], int] = {}
        self._checkpoint: Checkpoint | None = None
        with ExitStack() as stack:
            self._stack = stack
            if scheduler is not None:
                self._executor = self._connect(scheduler)
            if checkpoint is not None:
                identity = digest((_code_version(), prepare.__qualname__, inputs))
                self._checkpoint = Checkpoint(checkpoint, identity, classes)
                stack.callback(self._checkpoint.close)
            bar = tqdm(total=total, unit=unit, disable=not progress, leave=False)
            self._bar, self._resumed = stack.enter_context(bar), 0
            self._stack = stack.pop_all()

    def __enter__(self) -> Batch[Task, Result]:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        _worker.cache_clear()

    def map(self, tasks: Sequence[Task]) -> list[Result]:
        """The result of each task, in their order."""
        saved = self._checkpoint
        results: list[Any] = [saved and saved.get(task) for task in tasks]
        missing = {i: task for i, task in enumerate(tasks) if results[i] is None}
        if found := len(tasks) - len(missing):
            self._resumed += found
            self._bar.update(found)
            self._bar.set_postfix_str(f"{self._resumed} resumed")
        for i, result in self._finished(missing):
            if saved:
                saved.add(tasks[i], result)
            results[i] = result
            self._bar.update()
        return results

    def _finished(self, tasks: dict[int, Task]) -> Iterator[tuple[int, Result]]:
        version = _code_version()
        if self._executor is None and min(self._jobs, len(tasks)) > 1:
            self._executor = self._start_processes()
        if self._executor is None:
            yield from ((i, _run(version, self._setup, task)) for i, task in tasks.items())
            return
        waiting, running = iter(tasks.items()), self._running
        window = 2 * self._jobs if self._scheduler is None else _CLUSTER_QUEUE
        while True:
            for i, task in itertools.islice(waiting, window - len(running)):
                running[self._executor.submit(_run, version, self._setup, task)] = i
            if not running:
                return
            # The timeout lets a signal through, whichever thread received it.
            for future in wait(running, 0.5, FIRST_COMPLETED).done:
                yield running.pop(future), self._result(future)

    def _result(self, future: Future[Result]) -> Result:
        if self._scheduler is not None:
            from distributed import KilledWorker

            if future.cancelled():
                raise ConnectionError(f"lost the Dask scheduler at {self._scheduler}")
            if isinstance(future.exception(), KilledWorker):
                raise BrokenExecutor("one task ended several workers in turn")
        return future.result()

    def _start_processes(self) -> Executor:
        from joblib.externals.loky import ProcessPoolExecutor  # needs no __main__ guard

        single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        pool: Any = ProcessPoolExecutor(
            self._jobs, initializer=_follow, initargs=(os.getpid(),), env=single
        )

        @self._stack.callback
        def stop() -> None:
            # loky's thread crashes if it is stopped with a task that it has yet to hand on. It
            # takes them in order, so none is left once it has taken one more, which does nothing.
            with suppress(BrokenExecutor):
                last, give_up = pool.submit(int), time.monotonic() + _HAND_ON_SECONDS
                while not (last.running() or last.done()) and time.monotonic() < give_up:
                    time.sleep(0.002)
            pool.shutdown(kill_workers=True)

        return pool

    def _connect(self, address: str) -> Executor:
        try:
            from distributed import Client
        except ImportError:
            raise ImportError("a scheduler needs Dask: pip install 'dask[distributed]'") from None
        if not (isinstance(address, str) and address.strip()):
            raise ValueError(
                f"scheduler: expected an address like tcp://HOST:8786, found {address!r}"
            )
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, OverflowError) as error:
            raise ConnectionError(f"no Dask scheduler answers at {address}: {error}") from None
        self._stack.callback(client.close)  # which withdraws the tasks that are left
        if not client.nthreads():
            warnings.warn(f"the cluster at {address} has no workers yet; waiting", stacklevel=1)
        return client.get_executor(pure=False)


@cache
def _code_version() -> str:
    """A digest of the code that results depend on."""
    package, version = Path(__file__).parent, hashlib.sha256()
    for path in sorted(package.glob("*/**/*.py"), key=Path.as_posix):
        if path.relative_to(package).parts[0] not in ("cli", "msg", "nodes"):
            version.update(path.read_text(encoding="utf-8").encode())
    return version.hexdigest()


@lru_cache(maxsize=1)
def _worker(setup: bytes) -> Callable[[Any], Any]:
    """The bytes come from `Batch`, never from a file."""
    prepare, inputs = pickle.loads(setup)
    return prepare(*inputs)


def _run(version: str, setup: bytes, task: object) -> Any:
    if version != _code_version():
        raise ValueError("a worker has another version of rmpc_ros; install the same one on each")
    with _turn:
        return _worker(setup)(task)


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
