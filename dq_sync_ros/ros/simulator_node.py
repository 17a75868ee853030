"""The entry point of `nodes.simulator`."""

import sys

from dq_sync_ros.ros.nodes.simulator import main

if __name__ == "__main__":
    sys.exit(main())
