"""What is computed before the loop runs: the look-up table and the terminal ingredients."""

from rmpc_ros.offline.build import build_table
from rmpc_ros.offline.table import Cell, Table, TableError
from rmpc_ros.offline.table_file import load_table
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
