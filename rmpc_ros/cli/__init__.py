"""The `rmpc` command."""

from rmpc_ros.cli.command import main

__all__ = ["main"]
