"""The real recordings: in batch, online and live, beside odometry and GTSAM."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from benchmarks.outliers.recordings import Recording


def table(names: Iterable[str], with_peers: bool) -> Iterator[list[str]]:
    ours = ["Recording", "Odometry", "Ours, batch", "Ours, online", "Ours, live"]
    yield ours + ["GNC", "Cauchy", "iSAM2, online", "iSAM2, live"] * with_peers
    for name in names:
        recording = Recording.load(name)
        sync, live = recording.online()
        maps = map(recording.positions, (recording.batch(), sync))
        found = [recording.unaided(), *maps, live]
        if with_peers:
            from benchmarks.outliers.robust_peers import RobustPeers  # tests run without GTSAM

            peers = RobustPeers(recording)
            found += [min(peers.gnc(), key=recording.error), peers.cauchy()]
            found += peers.isam2() or [None, None]
        yield [name, *("throws" if xyz is None else f"{recording.error(xyz):.3g}" for xyz in found)]
