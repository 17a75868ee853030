"""RViz's configuration for one launch.

`map/view` fits any map into a view at any distance. But the view turns about the map's middle
only if its distance suits the map, so it is set beforehand where the map is known.
"""

from __future__ import annotations

import numpy as np
import yaml

from dq_sync_ros import Synchronizer
from dq_sync_ros.fleet.outputs.scene import Camera, Scene
from dq_sync_ros.io import read_graph
from dq_sync_ros.tools.simulator import HALL


def distance_for_graph(path: str, information: str) -> float:
    sync = Synchronizer(robust=False)
    read_graph(path, information=information).add_to(sync)
    sync.solve()
    return Camera.fitting(Scene(sync.snapshot()).box).distance


def distance_for_simulation() -> float:
    """The hall may lie either way in the map."""
    side = max(HALL[2] - HALL[0], HALL[3] - HALL[1])
    return Camera.fitting(np.array([[0.0, 0.0, 0.0], [side, side, 0.0]])).distance


def configured(text: str, map_frame: str, distance: float) -> str:
    """The text of sync.rviz, for this map frame and with the view at this distance."""
    tree = yaml.safe_load(text)
    manager = tree["Visualization Manager"]
    manager["Global Options"]["Fixed Frame"] = map_frame
    view = manager["Views"]["Current"]
    view["Target Frame"] = f"{map_frame}/view" if distance else "<Fixed Frame>"
    view["Distance"] = distance or view["Distance"]
    return yaml.safe_dump(tree, sort_keys=False)
