"""Databases made without a node."""

from contextlib import closing, contextmanager

import numpy as np

from dq_sync_ros import Synchronizer
from dq_sync_ros.io.database import recording, replay
from dq_sync_ros.io.database.recorder import Recorder
from dq_sync_ros.records import (
    Defaults,
    Edge,
    Frame,
    Gravity,
    Keyframe,
    Note,
    Origin,
    PositionEdge,
    Prior,
    Removal,
    Ruling,
    Scan,
)

DEFAULTS = Defaults(False, 0.1, 0.05)
COVARIANCE = np.diag([1.0, 2, 3, 4, 5, 6]) * 1e-3 + 1e-4
POINTS = np.array([[1, 2, 3], [4, 5, 6.5]], np.float32)
NAME = "x'); DROP TABLE edges; -- \"ü/../"


def at(x, y=0.0, yaw=0.0):
    return (float(x), float(y), 0.0, 0.0, 0.0, float(np.sin(yaw / 2)), float(np.cos(yaw / 2)))


EVERY_KIND = [
    DEFAULTS,
    Keyframe("r1/0", "r1", 0, 1, 10**18 + 1, "r1/odom", at(5), None),
    Keyframe("r1/1", "r1", 1, 1, 2 * 10**18, "r1/odom", at(6), Edge("r1/0", "r1/1", at(1), 7)),
    Edge("r1/1", "r1/2", at(1 / 3, 0, 1), 2**62 + 1, COVARIANCE, trusted=False),
    Edge("r1/2", NAME, at(2), information=np.linalg.inv(COVARIANCE), trusted=True),
    Edge("r1/0", "gone", at(1), 5),
    Removal("gone", "r1/0", 5),
    Defaults(False, 0.5, 0.25),
    Edge("r1/0", "tag", at(9), 3),
    Edge("r1/0", "tag", at(4), 3),
    Prior("r1/0", (10.0, 20.0, 0.0), at(0)[3:], None, COVARIANCE),
    Prior("r1/1", (11.0, 20.0, 1.0), None, 9, COVARIANCE[:3, :3], offset=(0.0, 0.0, 1.0)),
    Scan("r1/0", "lidar", POINTS),
]
SINCE_VERSION_2 = [
    Origin(48.1, 11.5, 520.0),
    Note("click", {"frame": "r1/1", "stamp": 2**62 + 1}),
    Frame("alone"),
    PositionEdge("r1/0", "cone", (1.0, 2.0, 3.0), 4, COVARIANCE[:3, :3]),
    PositionEdge("r1/0", "r1/2", (1.0, 0.0, 1.0), None, None, np.eye(3), True, (0.0, 0.0, 1.0)),
    Gravity("r1/1", (0.0, 0.6, 0.8), 2.0, 6),
    Prior("tag", (14.0, 20.0, 0.0), at(0)[3:], 8, trusted=True),
    Ruling("tag", "r1/0", False, 3),
    Ruling(None, "r1/0", True),
    Ruling("r1/1", "r1/2", True),
    Ruling("r1/1", "r1/2", None),
]


@contextmanager
def recording_to(path):
    with closing(Recorder(path)) as recorder:
        with recording.opened(path) as past:
            pass
        recorder.continue_after(past)
        yield recorder


def record(path, records):
    with recording_to(path) as recorder:
        recorder.append(records)
    return path


def restored(path, sink=lambda _: None, **settings):
    sync = Synchronizer(**settings)
    with recording.opened(path) as past:
        past.handover()
        replay.restore(past, sync, sink, lambda solve: solve())
    sync.refine()
    return sync


def poses(sync):
    return np.hstack([sync.snapshot().xyz, sync.snapshot().xyzw])
