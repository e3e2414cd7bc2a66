"""`python -m rmpc_ros.cli` is the `rmpc` command."""

import sys

from rmpc_ros.cli import main

if __name__ == "__main__":
    sys.exit(main())
