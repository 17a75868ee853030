"""A graph that was read, with its solution and the poses that it started from."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dq_sync_ros import Edges, Snapshot, Summary, Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.io.graph import Origin, PoseGraph
from dq_sync_ros.tools import metrics


@dataclass(frozen=True, eq=False)
class Solution:
    graph: PoseGraph
    snapshot: Snapshot
    edges: Edges
    summary: Summary
    planar: bool

    @classmethod
    def of(cls, graph: PoseGraph, sync: Synchronizer, progress: Callable[[str], None]) -> Solution:
        progress("checking")
        graph.add_to(sync)
        sync.solve(progress)
        return cls(graph, sync.snapshot(), sync.edges(), sync.summary(), sync.settings.planar)

    @cached_property
    def poses(self) -> Floats:
        return np.hstack([self.snapshot.xyz, self.snapshot.xyzw])

    @cached_property
    def kept(self) -> Ints:
        """The rows of the edges that were accepted, without the priors."""
        return np.flatnonzero(self.edges.accepted & (self.edges.source >= 0))

    @property
    def has_vertices(self) -> bool:
        return all(frame in self.graph.vertices for frame in self.snapshot.frames)

    @cached_property
    def start(self) -> Floats:
        """The poses that the files state or, if they lack any, those of dead reckoning."""
        if not self.has_vertices:
            return self._dead_reckoning()
        poses = np.array([self.graph.vertices[frame] for frame in self.snapshot.frames])
        return se3.flatten(poses) if self.planar else poses

    @cached_property
    def cost_before(self) -> float:
        """The chi2 of the accepted edges at `start`."""
        edges, rows = self.edges, self.kept
        ends, measured = (edges.source[rows], edges.target[rows]), self._measured(rows)
        return float(metrics.chi2(self.start, *ends, measured, edges.information[rows]).sum())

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
        """Accepted edges chained along a spanning tree that prefers odometry."""
        count, edges = len(self.poses), self.edges
        rows = self.kept[np.argsort(~edges.trusted[self.kept], kind="stable")]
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
