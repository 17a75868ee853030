"""`python -m dq_sync_ros` is `dq_sync`."""

import sys

from dq_sync_ros.tools.cli import main

if __name__ == "__main__":
    sys.exit(main())
