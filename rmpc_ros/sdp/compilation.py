"""Tells a program when numba compiles the solver, which is otherwise a long silence."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

ANNOUNCEMENT = (
    "compiling the solver of the LMIs, which takes from 20 s to a few minutes; "
    "later runs load it from numba's cache"
)

Watcher = Callable[[], AbstractContextManager[object]]

_watchers: list[Watcher] = []


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """In here, a compilation runs inside `with watcher()`. A load from the cache does not."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


@contextmanager
def watching(function: Callable[..., object]) -> Iterator[None]:
    """Enter the watchers if numba starts to compile `function` in here, and leave at the end."""
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, started: event.Event) -> None:
            if started.data["dispatcher"].py_func is function:
                for watcher in _watchers:
                    entered.enter_context(watcher())

        def on_end(self, ended: event.Event) -> None:
            pass

    with ExitStack() as entered, event.install_listener("numba:compile", Listener()):
        yield
