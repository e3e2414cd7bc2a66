"""A child process that runs one module of this package, and a handle that never blocks on it."""

from __future__ import annotations

import ctypes
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from queue import SimpleQueue

# A fresh interpreter on our own import path. Forking would copy the middleware's threads, and
# multiprocessing's other start methods each keep a helper process alive.
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[3:]; from {module} import main; "
    "main(int(sys.argv[1]), int(sys.argv[2]))"
)
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "OMP", "MKL")}
_PR_SET_PDEATHSIG = 1


@dataclass(frozen=True)
class Ended:
    """The process cannot go on."""

    reason: str


class ChildProcess:
    """Starts the process, and moves its messages on two threads.

    `on_message` is called from one of those with each message that has arrived. On Linux the kernel
    kills the process when the thread that created it ends, however that happens.
    """

    def __init__(self, module: str, first: object, on_message: Callable[[object], None]) -> None:
        """The `main` of `module` calls `serve_parent`, and is then sent the message `first`."""
        ours, theirs = socket.socketpair()
        program = _PROGRAM.format(module=module)
        with ours, theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", program, str(theirs.fileno()), str(os.getpid()), *sys.path],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD,
                start_new_session=True,  # Ctrl-C is the parent's to handle
            )
            self._connection = Connection(ours.detach())
        self.pid = self._process.pid
        self._on_message = on_message
        self._outbox: SimpleQueue[object] = SimpleQueue()
        self._inbox: SimpleQueue[object] = SimpleQueue()
        self._writer = threading.Thread(target=self._write, name="solver-writer", daemon=True)
        self._reader = threading.Thread(target=self._read, name="solver-reader", daemon=True)
        self._writer.start()
        self._reader.start()
        self.send(first)

    def send(self, message: object) -> None:
        self._outbox.put(message)

    def received(self) -> Iterator[object]:
        """The messages that have arrived. The last that a process gives is an `Ended`."""
        while not self._inbox.empty():
            yield self._inbox.get()

    def kill(self) -> None:
        self._process.kill()

    def join(self) -> None:
        """Wait until a killed process has gone, after which `on_message` is not called again."""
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
                    self._on_message(message)
        finally:
            self.kill()
            self._outbox.put(None)
            self._writer.join()
            self._connection.close()
            code = self._process.wait()
            cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
            self._inbox.put(ended := Ended(f"the process ended ({cause})"))
            self._on_message(ended)


def serve_parent(descriptor: int, parent: int, serve: Callable[[Connection], None]) -> None:
    """In the child, `serve` the socket `descriptor` for as long as the process `parent` lives."""
    if sys.platform == "linux":
        # The closed socket would end an idle process, but not a busy or a stopped one.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        return
    with Connection(descriptor) as connection:
        try:
            serve(connection)
        except (EOFError, ConnectionError):
            pass  # the parent has gone
        except BaseException as error:
            connection.send(Ended(described(error)))


def described(error: BaseException) -> str:
    """Return an error as one line. The project's own are ValueErrors, and stand alone."""
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
