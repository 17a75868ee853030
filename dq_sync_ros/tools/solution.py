"""A graph that was read, with its solution and the poses that it started from."""

from __future__ import annotations

from collections import defaultdict, deque
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dq_sync_ros import Edges, Gravity, Snapshot, Summary, Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.io.graph import Origin, PoseGraph
from dq_sync_ros.tools import metrics


@dataclass(frozen=True, eq=False)
class Solution:
    graph: PoseGraph
    snapshot: Snapshot
    edges: Edges
    gravity: Gravity
    summary: Summary
    planar: bool

    @classmethod
    def of(cls, graph: PoseGraph, sync: Synchronizer) -> Solution:
        results = sync.snapshot(), sync.edges(), sync.gravity(), sync.summary()
        return cls(graph, *results, sync.settings.planar)

    def in_stated_frame(self) -> Solution:
        """With each component that no prior places moved onto the first of its vertices."""
        snapshot, edges = self.snapshot, self.edges
        moves = np.tile(se3.IDENTITY, (len(self.poses), 1))
        placed = set(snapshot.root[edges.target[edges.accepted & (edges.source < 0)]].tolist())
        for frame, name in enumerate(snapshot.frames):
            root, vertex = int(snapshot.root[frame]), self.graph.vertices.get(name)
            if root not in placed and vertex is not None and not snapshot.point[frame]:
                placed.add(root)
                vertex = se3.flatten(vertex) if self.planar else vertex
                moves[root] = se3.compose(vertex, se3.invert(self.poses[frame]))
        poses = se3.compose(moves[snapshot.root], self.poses)
        poses[snapshot.point, 3:] = se3.IDENTITY[3:]
        return replace(self, snapshot=replace(snapshot, xyz=poses[:, :3], xyzw=poses[:, 3:]))

    @cached_property
    def poses(self) -> Floats:
        return np.hstack([self.snapshot.xyz, self.snapshot.xyzw])

    @cached_property
    def kept(self) -> Ints:
        """The rows of the edges that were accepted, without the priors."""
        return np.flatnonzero(self.edges.accepted & (self.edges.source >= 0))

    @cached_property
    def has_vertices(self) -> bool:
        """Whether the files state every pose. Points may be missing."""
        frames = compress(self.snapshot.frames, ~self.snapshot.point)
        return all(frame in self.graph.vertices for frame in frames)

    @cached_property
    def start(self) -> Floats:
        """The poses that the files state or, if they lack any, those of dead reckoning.

        A point that is not stated lies where it was first seen.
        """
        snapshot, edges, graph = self.snapshot, self.edges, self.graph
        if self.has_vertices:
            named = zip(snapshot.frames, self.poses, strict=True)
            poses = np.array([graph.vertices.get(name, pose) for name, pose in named])
        else:
            poses = self._dead_reckoning()
        sightings = self.kept[snapshot.point[edges.target[self.kept]]]
        points, first = np.unique(edges.target[sightings], return_index=True)
        rows = sightings[first]
        poses[points, :3] = se3.transform(poses[edges.source[rows]], edges.xyz[rows])
        for point in points.tolist() if self.has_vertices else ():
            poses[point, :3] = graph.points.get(snapshot.frames[point], poses[point, :3])
        return se3.flatten(poses) if self.planar else poses

    @cached_property
    def cost_before(self) -> float:
        """The chi2 of the accepted edges at `start`."""
        edges, bare = self.edges, self.edges.position_only[self.kept]
        rows = self.kept[~bare]
        ends, measured = (edges.source[rows], edges.target[rows]), self._measured(rows)
        cost = metrics.chi2(self.start, *ends, measured, edges.information[rows]).sum()
        rows = self.kept[bare]
        ends = edges.source[rows], edges.target[rows]
        errors = metrics.sighting_errors(self.start, *ends, edges.xyz[rows], edges.offset[rows])
        return float(cost + np.einsum("mi,mij,mj", errors, edges.information[rows, :3, :3], errors))

    @cached_property
    def origins(self) -> list[Origin | None]:
        """Where each row of `edges` was read. A row that fuses several has no one place."""
        graph, edges, names = self.graph, self.edges, ["", *self.snapshot.frames]
        places = defaultdict[tuple[str, str, float], deque[Origin]](deque)
        read = zip(graph.sources, graph.targets, graph.xyz[:, 0].tolist(), strict=True)
        for key, origin in zip(read, graph.origins, strict=True):
            places[key].append(origin)
        for prior in graph.priors:
            places["", prior.frame, prior.xyz[0]].append(prior.origin)
        held = zip(edges.source.tolist(), edges.target.tolist(), edges.xyz[:, 0], strict=True)
        queues = (places.get((names[i + 1], names[j + 1], x)) for i, j, x in held)
        return [queue.popleft() if queue else None for queue in queues]

    def _measured(self, rows: Ints) -> Floats:
        return np.hstack([self.edges.xyz[rows], self.edges.xyzw[rows]])

    def _dead_reckoning(self) -> Floats:
        """Accepted pose edges chained along a spanning tree that prefers odometry."""
        count, edges = len(self.poses), self.edges
        rows = self.kept[~edges.position_only[self.kept]]
        rows = rows[np.argsort(~edges.trusted[rows], kind="stable")]
        low, high = np.sort([edges.source[rows], edges.target[rows]], axis=0).astype(np.int64)
        first = np.unique(low * count + high, return_index=True)[1]
        # An edge's weight is its rank, which tells it again in the tree. A last, made-up frame
        # holds all components together, by edges that rank after all others.
        ends = np.r_[low[first], np.arange(count)], np.r_[high[first], np.full(count, count)]
        ranks = np.r_[first, len(rows) + np.arange(count)] + 1.0
        places = ends[0].astype(np.intc), ends[1].astype(np.intc)
        tree = csgraph.minimum_spanning_tree(sparse.csr_matrix((ranks, places), (count + 1,) * 2))
        parent = csgraph.breadth_first_order(tree, count, directed=False)[1]
        parent[count] = count
        rank = np.asarray((tree + tree.T)[np.arange(count), parent[:count]], int).ravel() - 1
        inner = np.flatnonzero(rank < len(rows))
        used = rows[rank[inner]]
        steps, measured = np.vstack([self.poses, se3.IDENTITY]), self._measured(used)
        forward = (edges.target[used] == inner)[:, None]
        steps[inner] = np.where(forward, measured, se3.invert(measured))
        while (parent != count).any():  # each pass doubles the length of the chains
            steps, parent = se3.compose(steps[parent], steps), parent[parent]
        return steps[:count]
