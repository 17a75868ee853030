"""The entry point of `nodes.demo`."""

import sys

from dq_sync_ros.ros.nodes.demo import main

if __name__ == "__main__":
    sys.exit(main())
