"""Parses the command line, runs a subcommand, and turns its errors into one line."""

from __future__ import annotations

import argparse
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import NoReturn

from rmpc_ros.cli import check, examples, identify, init, plot, replay, simulate, table, verify
from rmpc_ros.sdp import compilation

_COMMANDS = (init, check, table, plot, simulate, verify, replay, identify, examples)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `rmpc` command. docs/cli.md describes its subcommands.

    Args:
        argv: The words after `rmpc`. The default is this process's own arguments.

    Returns:
        The exit status: 0, or 1 for an adverse finding, 2 for bad input and 130 if interrupted.

    Example:
        >>> from rmpc_ros.cli import main
        >>> main(["check", "double_integrator", "--no-solve"])
        problem       double_integrator ...
        states        position, velocity
        ...
        0
    """
    words = list(sys.argv[1:] if argv is None else argv)
    if "--ros-args" in words:
        del words[words.index("--ros-args") :]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names need not fit the locale
    try:
        with _sigterm_interrupts(), compilation.watched_by(_compiling), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report(f"warning: {message}")
            arguments = _parser().parse_args(words)
            status = int(arguments.run(arguments))
        sys.stdout.flush()
        return status
    except SystemExit as done:  # --help
        return int(done.code or 0)
    except KeyboardInterrupt as stop:
        _report("; ".join(["interrupted", *stop.args]))
        return 130
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        _report(
            f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}"
        )
    except MemoryError:
        _report("error: out of memory; try a shorter horizon, fewer steps or fewer --jobs")
    except BrokenExecutor:
        _report("error: a worker process died; if memory ran out, try fewer --jobs")
    except (ValueError, ImportError) as error:
        _report(f"error: {error}")
    return 2


@contextmanager
def _sigterm_interrupts() -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C, so that worker processes and half-written files are cleared."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextmanager
def _compiling() -> Iterator[None]:
    """Announce a compilation, and leave Ctrl-C and SIGTERM to the system while it lasts.

    A KeyboardInterrupt would have to wait for LLVM to return, and is lost if it is raised in one of
    numba's callbacks. The solver is compiled before any worker starts or any file is written.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    stops = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    sys.stdout.flush()
    handlers = {n: signal.signal(n, signal.SIG_DFL) for n in stops if callable(signal.getsignal(n))}
    try:
        _report(compilation.ANNOUNCEMENT)
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="rmpc", description="Robust model predictive control of a problem file.")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.SUMMARY, description=module.SUMMARY)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _report(message: str) -> None:
    print("rmpc:", " ".join(message.splitlines()), file=sys.stderr)
