"""A handle on one solver process that never blocks its caller."""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue

from rmpc_ros.control.watchdog.worker import Ended, Reply, Setup

# A fresh interpreter on our own import path. Forking would copy the middleware's threads, and
# multiprocessing's other start methods each keep a helper process alive.
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[3:]; from rmpc_ros.control.watchdog.worker import main; "
    "main(int(sys.argv[1]), int(sys.argv[2]))"
)
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "OMP", "MKL")}


class SolverProcess:
    """Starts the process, and moves its messages on two threads.

    `notify` is called from one of those when there is something to act on. On Linux the kernel
    kills the process when the thread that created it ends, however that happens.
    """

    def __init__(self, setup: Setup, notify: Callable[[], None]) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, str(theirs.fileno()), str(os.getpid()), *sys.path],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD,
                start_new_session=True,  # Ctrl-C is the parent's to handle
            )
            self._connection = Connection(ours.detach())
        self.pid = self._process.pid
        self._notify = notify
        self._outbox: SimpleQueue[object] = SimpleQueue()
        self._inbox: SimpleQueue[object] = SimpleQueue()
        self._writer = threading.Thread(target=self._write, name="solver-writer", daemon=True)
        self._reader = threading.Thread(target=self._read, name="solver-reader", daemon=True)
        self._writer.start()
        self._reader.start()
        self.send(setup)

    def send(self, message: object) -> None:
        self._outbox.put(message)

    def received(self) -> Iterator[object]:
        """The messages that have arrived. The last that a process gives is an `Ended`."""
        while not self._inbox.empty():
            yield self._inbox.get()

    def kill(self) -> None:
        self._process.kill()

    def join(self) -> None:
        """Wait until a killed process has gone, after which `notify` is not called again."""
        self._reader.join()

    def _write(self) -> None:
        try:
            while (message := self._outbox.get()) is not None:
                self._connection.send(message)
        except OSError:
            pass  # the process has ended, which the reader reports
        except Exception as error:
            self._inbox.put(Ended(f"cannot send it a message: {error}"))
            self.kill()

    def _read(self) -> None:
        try:
            with suppress(EOFError, OSError):
                while True:
                    message = self._connection.recv()
                    self._inbox.put(message)
                    if not isinstance(message, Reply):
                        self._notify()
        finally:
            self.kill()
            self._outbox.put(None)
            self._writer.join()
            self._connection.close()
            code = self._process.wait()
            cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
            self._inbox.put(Ended(f"the process ended ({cause})"))
            self._notify()
