"""Makes one graph of several files, and decides which measurements are the same."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io import names, odometry
from dq_sync_ros.io.graph import PoseGraph, Prior


def join(graphs: Sequence[PoseGraph]) -> PoseGraph:
    """A measurement that several files share counts once, and one that a file repeats each time."""
    whole = _concatenate(graphs)
    keep, repeats = _sift(map(_edge_values, graphs))
    whole.stamps = [repeat or stamp for repeat, stamp in zip(repeats, whole.stamps, strict=True)]
    if not all(keep):
        for column in ("sources", "targets", "stamps", "trusted", "origins"):
            setattr(whole, column, list(compress(getattr(whole, column), keep)))
        for column in ("xyz", "xyzw", "information", "position_only", "offset"):
            setattr(whole, column, getattr(whole, column)[keep])
    keep, repeats = _sift(map(_prior_value, graph.priors) for graph in graphs)
    whole.priors = [
        replace(prior, stamp=repeat or prior.stamp)
        for prior, repeat in compress(zip(whole.priors, repeats, strict=True), keep)
    ]
    if len(graphs) > 1:
        odometry.review(whole)
    return whole


def _concatenate(graphs: Sequence[PoseGraph]) -> PoseGraph:
    if len(graphs) == 1:
        return graphs[0]
    return PoseGraph(
        sources=[name for graph in graphs for name in graph.sources],
        targets=[name for graph in graphs for name in graph.targets],
        xyz=np.concatenate([graph.xyz for graph in graphs]),
        xyzw=np.concatenate([graph.xyzw for graph in graphs]),
        information=np.concatenate([graph.information for graph in graphs]),
        stamps=[stamp for graph in graphs for stamp in graph.stamps],
        trusted=[flag for graph in graphs for flag in graph.trusted],
        origins=[origin for graph in graphs for origin in graph.origins],
        frames=names.in_order({name for graph in graphs for name in graph.frames}),
        priors=[prior for graph in graphs for prior in graph.priors],
        vertices={name: pose for graph in graphs[::-1] for name, pose in graph.vertices.items()},
        fixed=list(dict.fromkeys(name for graph in graphs for name in graph.fixed)),
        ids={name: key for graph in graphs for name, key in graph.ids.items()},
        times={name: time for graph in graphs for name, time in graph.times.items()},
        planar=all(graph.planar for graph in graphs),
        warnings=[warning for graph in graphs for warning in graph.warnings],
        position_only=np.concatenate([graph.position_only for graph in graphs]),
        offset=np.concatenate([graph.offset for graph in graphs]),
        gravity=[up for graph in graphs for up in graph.gravity],
        rulings=[ruling for graph in graphs for ruling in graph.rulings],
        points={name: xyz for graph in graphs[::-1] for name, xyz in graph.points.items()},
        long_steps={pair for graph in graphs for pair in graph.long_steps},
        skipped=sum(graph.skipped for graph in graphs),
    )


def _edge_values(graph: PoseGraph) -> Iterator[Hashable]:
    poses = _comparable(np.hstack([graph.xyz, graph.xyzw]))
    weights = (hash((matrix + 0.0).tobytes()) for matrix in graph.information)
    values = (pose.tobytes() for pose in poses)
    return zip(graph.sources, graph.targets, graph.stamps, values, weights, strict=True)


def _prior_value(prior: Prior) -> Hashable:
    pose = prior.xyz if prior.xyzw is None else _comparable(np.r_[prior.xyz, prior.xyzw][None])[0]
    offset = None if prior.offset is None else tuple(prior.offset)
    return prior.frame, prior.stamp, tuple(pose), offset, tuple(prior.information.flat)


def _comparable(poses: Floats) -> Floats:
    """Poses whose bytes are equal if the motions are: one sign for a quaternion, and no -0.0."""
    turns = poses[:, 3:]
    leading = np.take_along_axis(turns, np.abs(turns).argmax(axis=1)[:, None], axis=1)
    return np.hstack([poses[:, :3], turns * np.sign(leading)]) + 0.0


def _sift(files: Iterable[Iterable[Hashable]]) -> tuple[list[bool], list[int | None]]:
    """Which values no earlier file had as often, and a stamp of its own for each repeat."""
    keep, stamps, earlier = list[bool](), list[int | None](), Counter[Hashable]()
    for values in files:
        here = dict[Hashable, int]()
        for value in values:
            count = here[value] = here.get(value, 0) + 1
            keep.append(count > earlier.get(value, 0))
            stamps.append(len(keep) if count > 1 else None)
        earlier |= Counter(here)
    return keep, stamps
