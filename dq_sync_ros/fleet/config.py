"""The node's parameters, as one typed configuration."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, fields
from typing import Any

GROUPS = "pose_graph_tools|rtabmap|tf|keyframes|odometry|noise|cloud|views|limits|gps|markers"
TOPIC_NAME = re.compile(r"[A-Za-z]\w*(/[A-Za-z]\w*)*", re.ASCII)
TF_TOPIC = "/tf"


def _tunable(default: Any, text: str, *limits: float, solver: str = "") -> Any:
    """A parameter that may change while running. `solver` names its Synchronizer setting."""
    about = {"text": text, "limits": limits, "solver": solver, "fixed": False}
    return field(default=default, metadata=about)


def _fixed(default: Any, text: str, *limits: float, solver: str = "") -> Any:
    about = {"text": text, "limits": limits, "solver": solver, "fixed": True}
    return field(default=default, metadata=about)


@dataclass(frozen=True)
class RobotConfig:
    name: str
    odom_topic: str
    tf_topic: str
    gps_topic: str = ""


@dataclass
class Config:
    map_frame: str = _fixed("map", "Root of the broadcast tree")
    robots: tuple[str, ...] = _fixed((), "Robots whose odometry is followed, on /<robot>/odom")
    odom_topic: str = _fixed("", "Follow one robot that has no name, on this topic")
    gps_topic: str = _fixed("", "Take the NavSatFix messages of a single robot on this topic")

    database: str = _fixed("", "SQLite file to record to and resume from")
    export_folder: str = _fixed("", "Where ~/export writes; by default beside the database")

    planar: bool = _fixed(False, "Keep every frame in the plane z = 0", solver="planar")
    robust: bool = _tunable(True, "Reject false closures and priors", solver="robust")
    trust_odometry: bool = _tunable(
        True,
        "Never reject odometry: an edge between consecutive keyframes, or a front end's step",
        solver="trust_odometry",
    )
    merge_votes: int = _tunable(
        1, "Agreeing edges needed before two robots merge", 1, 1000, solver="merge_votes"
    )
    rejection_scale: float = _tunable(
        1.0, "Multiplies the rejection threshold", 1e-3, 1e6, solver="rejection_scale"
    )
    refinement: bool = _tunable(
        True, "Refine to the full-covariance optimum; false: DQGPM alone", solver="refinement"
    )
    refine_tolerance: float = _tunable(
        0.1,
        "Refine at once when the cost may be this share above the optimum",
        1e-6,
        100.0,
        solver="refine_tolerance",
    )
    noise_translation: float = _tunable(
        0.1, "Deviation of an edge with no covariance, m", 1e-6, 1e3, solver="translation_sigma"
    )
    noise_rotation: float = _tunable(
        0.05, "Deviation of an edge with no covariance, rad", 1e-6, 10.0, solver="rotation_sigma"
    )

    keyframes_distance: float = _tunable(0.5, "Cut a keyframe after this distance, m", 1e-3, 1e4)
    keyframes_angle: float = _tunable(0.5, "Cut a keyframe after this turn, rad", 1e-3, 3.0)
    odometry_translation_noise: float = _tunable(
        0.05, "Odometry's deviation after one metre or radian, m", 1e-6, 100.0
    )
    odometry_rotation_noise: float = _tunable(
        0.02, "Odometry's deviation after one metre or radian, rad", 1e-6, 10.0
    )
    odometry_max_jump: float = _tunable(
        5.0, "A step this much longer than the robot's pace explains is a reset, m", 0.01, 1e9
    )
    odometry_wait: float = _tunable(
        30.0, "How long an edge or scan waits for late odometry or TF, s", 0.0, 3600.0
    )
    odometry_timeout: float = _tunable(
        2.0, "Report a robot as silent after this long, s", 0.1, 3600.0
    )
    odometry_level: bool = _tunable(
        True, "The odometry frame's z is up, unless measurements show otherwise"
    )
    odometry_tilt_noise: float = _tunable(
        0.1, "How well a level odometry knows where up is, rad", 1e-4, 1.0
    )

    gps_origin: tuple[float, ...] = _fixed(
        (), "Latitude, longitude and altitude of the map's origin; by default the first fix"
    )
    gps_noise: float = _tunable(
        2.5, "Horizontal deviation of a plain fix with no covariance, m", 1e-3, 1e3
    )
    markers_frames: tuple[str, ...] = _fixed(
        (), "Patterns such as tag*: a transform on TF to such a frame is a sighting of it"
    )

    tf_publish: bool = _tunable(True, "Broadcast on TF")
    tf_rate: float = _tunable(20.0, "Broadcasts a second between updates", 0.1, 1000.0)
    tf_max_frames: int = _tunable(
        500, "Frames broadcast: plain frames first, then the newest keyframes", 0, 10_000_000
    )
    tf_tolerance: float = _tunable(0.2, "How far ahead map -> odom is dated, s", 0.0, 60.0)

    views_rate: float = _tunable(2.0, "Most redraws a second of the topics for RViz", 0.01, 30.0)
    views_distance: float = _tunable(
        20.0, "Distance of the RViz view that follows map/view, m; 0: no such frame", 0.0, 1e9
    )
    cloud_voxel: float = _tunable(0.1, "Voxel size of scans and of the map cloud, m", 1e-4, 100.0)
    cloud_max_points: int = _tunable(
        2_000_000, "Points kept of all scans together", 1000, 100_000_000
    )

    rtabmap_topic: str = _fixed("", "Take the links of this rtabmap_msgs/MapGraph topic")
    rtabmap_robot: str = _fixed("", "The robot whose keyframes RTAB-Map's nodes become")
    rtabmap_odom_frame: str = _fixed("", "Broadcast map -> this frame in RTAB-Map's stead")
    pose_graph_tools_topics: tuple[str, ...] = _fixed(
        (), "Take the edges of these pose_graph_tools_msgs/PoseGraph topics"
    )

    limits_frames: int = _fixed(5_000_000, "Most frames", 2, 10**8, solver="max_frames")
    limits_edges: int = _fixed(20_000_000, "Most edges", 1, 10**8, solver="max_edges")
    limits_queue: int = _fixed(2_000_000, "Most edges queued for the solver", 1, 2**31 - 1)
    limits_scan_points: int = _fixed(5_000_000, "Most points in one scan", 1, 2**31 - 1)

    followed: tuple[RobotConfig, ...] = ()
    """The robots that the parameters name, each with its own topics."""

    def solver_settings(self) -> dict[str, Any]:
        return {
            entry.metadata["solver"]: getattr(self, entry.name)
            for entry in fields(self)
            if entry.metadata.get("solver")
        }
