"""Pose-graph synchronization by the dual quaternion generalized power method."""

from dq_sync_ros.errors import DqSyncError, FileError, InputError, SolveError

__all__ = ["DqSyncError", "FileError", "InputError", "SolveError"]
