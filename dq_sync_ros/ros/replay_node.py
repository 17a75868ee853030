"""The entry point of `nodes.replay`."""

import sys

from dq_sync_ros.ros.nodes.replay import main

if __name__ == "__main__":
    sys.exit(main())
