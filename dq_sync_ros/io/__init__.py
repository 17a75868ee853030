"""Pose graphs and trajectories, from and to the files that other tools use."""

from dq_sync_ros.io.formats import read_graph, read_poses
from dq_sync_ros.io.g2o_writer import write_g2o
from dq_sync_ros.io.graph import PoseGraph, Poses, Prior
from dq_sync_ros.io.open3d import write_open3d
from dq_sync_ros.io.redwood import write_log
from dq_sync_ros.io.trajectory import write_kitti, write_tum

__all__ = [
    "PoseGraph",
    "Poses",
    "Prior",
    "read_graph",
    "read_poses",
    "write_g2o",
    "write_kitti",
    "write_log",
    "write_open3d",
    "write_tum",
]
