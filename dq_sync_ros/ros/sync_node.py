"""The entry point of `nodes.sync`."""

import sys

from dq_sync_ros.ros.nodes.sync import main

if __name__ == "__main__":
    sys.exit(main())
