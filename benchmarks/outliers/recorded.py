"""The field recordings: in batch, online and live, beside GTSAM, with the online CPU time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from statistics import geometric_mean

from benchmarks.outliers.recordings import Recording, Run

_BATCH = ["Unaided", "Ours, batch", "GNC", "Cauchy"]
_OURS = ["Ours, online", "Ours, live", "Ours, s"]
_RATIO = "iSAM2's time over ours"
_ISAM2 = ["iSAM2, online", "iSAM2, live", "iSAM2, s", _RATIO]


def table(names: Iterable[str], with_peers: bool) -> Iterator[list[str]]:
    """Errors are RMS metres. Those of GNC and Cauchy, and the unaided one, are from the files.

    The means of the online columns are over the recordings that have them all.
    """
    online = _OURS + _ISAM2 * with_peers
    yield ["Recording", *_BATCH, *online]
    rows: dict[str, dict[str, float]] = {}
    for name in names:
        row = rows[name] = _figures(Recording.load(name), with_peers)
        missing = "throws" if _OURS[0] in row else "-"
        cells = (
            f"{row[column]:.3g}" if column in row else missing if column in online else "-"
            for column in _BATCH + online
        )
        yield [name, *cells]
    whole = {name: row for name, row in rows.items() if row.keys() >= set(online)}
    means = [_mean(rows.values(), column) for column in _BATCH]
    means += [_mean(whole.values(), column) for column in online]
    if with_peers and whole:
        worst = min(whole, key=lambda name: whole[name][_RATIO])
        means[-1] += f"; worst {whole[worst][_RATIO]:.3g} ({worst})"
    yield [f"Geometric mean of {len(rows)} ({len(whole)} online)", *means]


def _figures(recording: Recording, with_peers: bool) -> dict[str, float]:
    def scores(run: Run) -> list[float]:
        return [recording.error(run.final), recording.error(run.live), run.seconds]

    stored = map(recording.peers.get, ("gnc", "cauchy"))
    batch = zip(
        _BATCH, [recording.unaided, recording.error(recording.batch()), *stored], strict=True
    )
    found = {column: error for column, error in batch if error is not None}
    if recording.family == "fleets":  # iSAM2 needs every robot's start
        return found
    ours = recording.online()
    found.update(zip(_OURS, scores(ours), strict=True))
    if with_peers:
        from benchmarks.outliers.robust_peers import RobustIsam2  # tests run without GTSAM

        if theirs := RobustIsam2(recording).run():
            found.update(zip(_ISAM2, [*scores(theirs), theirs.seconds / ours.seconds], strict=True))
    return found


def _mean(rows: Iterable[dict[str, float]], column: str) -> str:
    values = [row[column] for row in rows if column in row]
    return f"{geometric_mean(values):.3g}" if values else "-"
