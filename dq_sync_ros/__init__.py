"""Pose-graph synchronization by the dual quaternion generalized power method."""

from dq_sync_ros.core.certificate.verdict import Certificate
from dq_sync_ros.core.rejection.findings import Finding
from dq_sync_ros.core.results import Edges, Gravity, Snapshot, Summary
from dq_sync_ros.core.settings import Settings
from dq_sync_ros.core.synchronizer import Synchronizer
from dq_sync_ros.errors import DqSyncError, FileError, InputError, SolveError

__all__ = [
    "Certificate",
    "DqSyncError",
    "Edges",
    "FileError",
    "Finding",
    "Gravity",
    "InputError",
    "Settings",
    "Snapshot",
    "SolveError",
    "Summary",
    "Synchronizer",
]
