"""`./run demo` runs this module."""

import sys

from rmpc_ros.nodes.demo import main

if __name__ == "__main__":
    sys.exit(main())
