"""The look-up table, which the paper's Algorithm 1 builds before the loop runs."""

from rmpc_ros.offline.build import build_table
from rmpc_ros.offline.table import Table, load_table
from rmpc_ros.offline.table_content import Cell, TableError
from rmpc_ros.terminal.ellipsoid import TerminalSet
from rmpc_ros.terminal.ellipsoid_search import compute_terminal_set

__all__ = [
    "Cell",
    "Table",
    "TableError",
    "TerminalSet",
    "build_table",
    "compute_terminal_set",
    "load_table",
]
