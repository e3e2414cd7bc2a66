"""The options of a command that can run for long, and the life of its checkpoint."""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rmpc_ros.cli.support.options import whole
from rmpc_ros.cli.support.paths import check_outputs


def add_arguments(parser: argparse.ArgumentParser, checkpoint: str) -> None:
    group = parser.add_argument_group("long runs")
    where = group.add_mutually_exclusive_group().add_argument
    where("-j", "--jobs", type=whole(1, 1024), metavar="N", help="processes (default: every core)")
    where("--scheduler", metavar="ADDRESS", help="use this Dask cluster, such as tcp://HOST:8786")
    group.add_argument(
        "--checkpoint",
        metavar="PATH",
        help=f"resume from this file, and keep it (default: {checkpoint}, removed at the end)",
    )
    group.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")


@contextmanager
def resumable(
    arguments: argparse.Namespace, stem: str, output: str | None, inputs: Sequence[str | None]
) -> Iterator[dict[str, Any]]:
    """The keywords of `build_table` and `verify`. Success removes a default checkpoint."""
    path = arguments.checkpoint
    beside_device = os.path.exists(stem) and not os.path.isfile(stem)
    if path is None and not beside_device and os.access(Path(stem).absolute().parent, os.W_OK):
        path = f"{stem}.checkpoint"
    check_outputs([output, path], inputs)
    try:
        yield {
            "jobs": arguments.jobs,
            "scheduler": arguments.scheduler,
            "checkpoint": path,
            "progress": not arguments.quiet,
        }
    except KeyboardInterrupt:
        if path is not None and os.path.isfile(path):
            raise KeyboardInterrupt(f"run the same command again to resume from {path}") from None
        raise
    if path is not None and arguments.checkpoint is None:
        Path(path).unlink(missing_ok=True)
