from collections.abc import Callable
from typing import Any

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation.gauge import Gauge
from dq_sync_ros.core.estimation.matrix import MeasurementMatrix
from dq_sync_ros.core.estimation.sparse import Pattern
from dq_sync_ros.core.graph.frames import Frames
from dq_sync_ros.core.graph.measurements import Measurements

class Flaw:
    NOT_FINITE: int
    TOO_FAR: int
    NOT_A_ROTATION: int
    NEARLY_UNIT: int
    TOO_LARGE: int
    UNSYMMETRIC: int
    NOT_DEFINITE: int

def inspect_poses(poses: Floats, farthest: float) -> tuple[int, Ints]:
    """Normalise each quaternion and fix its sign. Returns the flaws of all rows, and of each."""

def inspect_matrices(matrices: Floats, largest: float) -> tuple[int, Ints]:
    """Symmetrise each matrix. Returns the flaws of all rows, and of each."""

def describe(table: Measurements, frames: Frames, first: int, last: int, noise_given: bool) -> bool:
    """Fill `digest`, `weight`, `odometry` and `planar` for some rows. True if all are planar."""

def look_up(
    names: list[Any],
    known: dict[str, int],
    fresh: dict[str, int],
    longest: int,
    tidy: Callable[[object, int], str],
) -> tuple[Ints, int]:
    """See `Frames.look_up`. `tidy` is called for each name that is not plainly in order."""

def parse_keyframes(
    fresh: dict[str, int], robots: dict[str, int], robot: Ints, number: Ints
) -> None:
    """Read `<robot>/<integer>` or `<integer>` from each name, into its frame's row."""

def identify(table: Measurements, first: int, stamps: list[Any]) -> None:
    """Fill `stamp` and `identity`, from the row `first` on."""

def enrol(table: Measurements, first: int, last: int, slots: Ints) -> tuple[int, int]:
    """Put rows in a hash table, and zero the count of those that repeat or are replaced.

    Returns how many rows have a count of zero within the range, and how many got one before it.
    """

def join(
    table: Measurements, rows: Ints, poses: Floats, root: Ints, ring: Ints, gauge: Gauge
) -> tuple[Flags, bool]:
    """Let each edge between two components move the younger into place, or else a new point.

    Returns which did, and whether a component with gravity was moved.
    """

def spanning_forest(table: Measurements, rows: Ints, poses: Floats, root: Ints, ring: Ints) -> int:
    """Chain poses breadth first from each component's oldest frame. Returns the depth."""

def store_entries(
    matrix: MeasurementMatrix, first: int, table: Measurements, rows: Ints, poses: Floats
) -> None:
    """Write measurements into the matrix, from its entry `first` on."""

def recentre(matrix: MeasurementMatrix, poses: Floats) -> None:
    """Set each entry to the relative pose that `poses` give."""

def rotation_pull(
    matrix: MeasurementMatrix, poses: Floats, moving: Flags
) -> tuple[Floats, float, float]:
    """The (3, n) pull, its cost, and the sine of half the largest error. Resolves signs."""

def translation_pull(
    matrix: MeasurementMatrix, poses: Floats, moving: Flags
) -> tuple[Floats, Floats]:
    """The (3, n) pull, and each entry's weighted rotation error."""

def pull_change(matrix: MeasurementMatrix, errors: Floats, heading: Floats) -> Floats:
    """What a move by `heading` adds to `translation_pull`, which is affine in the positions."""

def gap_pull(matrix: MeasurementMatrix, poses: Floats, moving: Flags) -> Floats:
    """`translation_pull` without the terms that the rotation errors bring."""

def turn(poses: Floats, step: Floats, length: float) -> Floats:
    """Poses turned on the spot by (3, n) half-angle vectors on the world's axes."""

def shift(poses: Floats, step: Floats, length: float) -> None:
    """Add a (3, n) step to the positions."""

def chi2(table: Measurements, rows: Ints, poses: Floats) -> Floats:
    """r' W r for each row."""

def largest_turn(table: Measurements, rows: Ints, poses: Floats) -> float:
    """The largest rotation error among the rows, in radians."""

def gradient(table: Measurements, rows: Ints, poses: Floats, dof: int) -> tuple[float, Floats]:
    """The sum of r' W r, and the (n, dof) sum of J' W r."""

def linearize(
    table: Measurements, rows: Ints, poses: Floats, dof: int
) -> tuple[Floats, Floats, Floats]:
    """Whitened residuals, and their Jacobians by the source's and by the target's step."""

def retract(poses: Floats, step: Floats, length: float) -> Floats:
    """T Exp(length step), for an (n, dof) step."""

def predict(matrix: MeasurementMatrix, poses: Floats, step: Floats, length: float) -> None:
    """Set each entry to the relative pose that `retract` would give, were it linear."""

def laplacian(pattern: Pattern, matrix: MeasurementMatrix) -> Floats:
    """The values of the weighted graph Laplacian."""

def connection_laplacian(pattern: Pattern, matrix: MeasurementMatrix, dof: int) -> Floats:
    """The values of the chordal relaxation's matrix, in two or three dimensions."""

def hessian(pattern: Pattern, table: Measurements, rows: Ints, poses: Floats, dof: int) -> Floats:
    """The values of J' W J."""

def normal_matrix(
    pattern: Pattern, source: Ints, target: Ints, by_source: Floats, by_target: Floats
) -> Floats:
    """The values of J' J, for (m, d, d) blocks of J with d up to six."""

def lower_triangle(size: int, first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """Column starts, row indices and each pair's slot. A negative index skips its pair."""

def expand(starts: Ints, indices: Ints, dof: int) -> tuple[Ints, Ints]:
    """The scalar layout of a block layout."""

def nearest_rotations(axes: Floats, poses: Floats) -> None:
    """Set each pose's rotation to the nearest to the matrix whose rows point along axes[:, k]."""
