from collections.abc import Callable
from typing import Any

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation.components import Components
from dq_sync_ros.core.estimation.matrix import MeasurementMatrix
from dq_sync_ros.core.graph.frames import Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.settings import Settings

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

def invert_matrices(matrices: Floats, ridge: float) -> None:
    """Replace each positive definite matrix M by the inverse of M + ridge I."""

def inner(a: Floats, b: Floats) -> float:
    """The sum of the products. BLAS would wake its threads for this, at ten times the cost."""

def describe(
    table: Measurements, frames: Frames, first: int, stamps: list[Any], noise_given: bool
) -> bool:
    """Fill `stamp` and the derived columns, from the row `first` on. True if all are planar."""

class Enrolled:
    NEW: int
    REPEAT: int

class PlainEdge:
    """Takes one edge that is in order as it stands, by the limits that it is given."""

    def __init__(
        self, longest: int, farthest: float, largest: float, unmeasured: float, latest: int
    ) -> None: ...
    def read(self, known: dict[str, int], settings: Settings, *edge: Any) -> dict[str, int] | None:
        """The frames that the edge names first, or None if it is not plainly in order."""

    def write(self, table: Measurements, frames: Frames, slots: Ints) -> int:
        """Store it beyond the last row. Returns the row that it replaces, or an `Enrolled`."""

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

def enrol(table: Measurements, frames: Frames, first: int, last: int, slots: Ints) -> Ints:
    """Put rows in a hash table, and zero the count of those that repeat or are replaced.

    Returns the replaced rows that come before `first`.
    """

def set_apart(estimate: Components, first: int, last: int) -> None:
    """Make each of some frames a component, at the identity."""

def join(estimate: Components, rows: Ints) -> tuple[Ints, int, bool]:
    """Let each edge between two components move the younger into place, or else a new point.

    Returns the other rows, the matrix's new size, and whether a component with gravity was moved.
    """

def spanning_forest(table: Measurements, rows: Ints, poses: Floats, root: Ints, ring: Ints) -> int:
    """Chain poses breadth first from each component's oldest frame. Returns the depth."""

def store_entries(
    matrix: MeasurementMatrix, first: int, table: Measurements, rows: Ints, poses: Floats
) -> None:
    """Write measurements into the matrix, from its entry `first` on."""

def remove_entries(matrix: MeasurementMatrix, rows: Ints) -> int:
    """Returns the matrix's new size."""

def recentre(matrix: MeasurementMatrix, poses: Floats) -> None:
    """Set each entry to the relative pose that `poses` give."""

def rotation_pull(
    matrix: MeasurementMatrix, poses: Floats, moving: Flags | None
) -> tuple[Floats, float, float]:
    """The (3, n) pull, its cost, and the sine of half the largest error. Resolves signs."""

def translation_pull(
    matrix: MeasurementMatrix, poses: Floats, moving: Flags | None
) -> tuple[Floats, Floats]:
    """The (3, n) pull, and each entry's weighted rotation error."""

def pull_change(matrix: MeasurementMatrix, errors: Floats, heading: Floats) -> Floats:
    """What a move by `heading` adds to `translation_pull`, which is affine in the positions."""

def gap_pull(matrix: MeasurementMatrix, poses: Floats, moving: Flags | None) -> Floats:
    """`translation_pull` without the terms that the rotation errors bring."""

def turn(poses: Floats, step: Floats, length: float) -> Floats:
    """Poses turned on the spot by (3, n) half-angle vectors on the world's axes."""

def shift(poses: Floats, step: Floats, length: float) -> None:
    """Add a (3, n) step to the positions."""

def chi2(table: Measurements, rows: Ints, poses: Floats) -> Floats:
    """r' W r for each row."""

def total_chi2(table: Measurements, rows: Ints, poses: Floats) -> float: ...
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

class Pattern:
    """The blocks of the lower triangle that edges fill, with the free frames by minimum degree.

    Unless it is `coupled`, it has the diagonal blocks alone. The arrays are made at each use.
    """

    size: int  # free frames
    coupled: bool
    shallow: bool  # chains are halved again and again, so that a sparse solve visits few frames
    fill: float  # blocks in the factor
    flops: float  # of a scalar factorisation
    order: Ints  # the free frames
    place: Ints  # of each frame in that order, or -1
    starts: Ints  # of each column, which begins with its diagonal block
    indices: Ints  # each block's row
    slot: Ints  # each edge's block below the diagonal, or -1

    def __init__(
        self, source: Ints, target: Ints, free: Flags, coupled: bool = True, shallow: bool = False
    ) -> None: ...

class Cholesky:
    """The factor behind a `System`, which describes the methods."""

    def __init__(self, pattern: Pattern, dof: int) -> None: ...
    def factorize(self, values: Floats, damping: float) -> bool: ...
    def solve(self, right: Floats) -> Floats: ...
    def log_determinant(self) -> float: ...
    def edge_covariances(
        self,
        source: Ints,
        target: Ints,
        by_source: Floats,
        by_target: Floats,
        errors: Floats,
        inside: Flags,
    ) -> Floats:
        """J H⁻¹ J' for each edge; an upper bound if it is not `inside`, and misses by far."""

def innovations(
    errors: Floats, covariances: Floats, inside: Flags, own: Floats, stretch: Floats
) -> tuple[Floats, Floats]:
    """r' S⁻¹ r and log det(S / own), for each row as it would be outside the estimate.

    S is `own` I + `stretch` A. A row that nothing else constrains may get zero and infinity.
    """

class Incidence:
    """The rows at each frame. It catches up with the measurements at each use."""

    def rows_at(self, table: Measurements, frames: int, frame: int) -> Ints: ...

class Cut:
    """Up to `size` frames, the nearest to the ends of some distinct rows, with all else held.

    DQGPM sees the present poses as its fixed point, but for the first `raw` seeds. The steps move
    the whole's poses in place, and return the rise of its cost. No row may come or go meanwhile.
    """

    size: int  # frames
    free: int
    closed: bool  # a larger one would be no different

    def __init__(self, whole: Components, seeds: Ints, size: int, raw: int = 0) -> None: ...
    def arrays(self) -> tuple[Any, ...]:
        """The columns of a `Window`."""

    def flops(self) -> float:
        """About how many a Gauss-Newton step would take."""

    def spare_ties(self, count: int) -> int:
        """The fewest later rows that tie the ends of any of the first seeds as it does.

        A path of pose edges counts as any number. Without one, only gravity stands in for gravity
        and positions for positions, between the same two pieces that pose edges make.
        """

    def leak(self) -> float:
        """About how much of the seeds' chi2 stays only because the border is held.

        A force f on the border could do the work f² C, for a compliance C. The outside can only
        lower C, so that of a path through the cut is an upper bound.
        """

    def spread(self) -> float:
        """DQGPM, to first order in what is left of the rotation errors."""

class CutProblem:
    """The least-squares problem of a cut, to be used before another is made.

    It holds the rotations of points, and gives loose ones the information `loose`.
    """

    def __init__(self, cut: Cut, loose: float = ...) -> None: ...
    def descend(self, slack: float, steps: int) -> tuple[float, bool]:
        """Gauss-Newton. Returns too whether a step gained what it promised, to within `slack`."""

    def predictions(self) -> tuple[Floats, Floats]:
        """Each seed's whitened residual at the optimum, and its J H⁻¹ J'. None is accepted."""

def laplacian(pattern: Pattern, matrix: MeasurementMatrix) -> Floats:
    """The values of the weighted graph Laplacian."""

def connection_laplacian(
    pattern: Pattern, matrix: MeasurementMatrix, poses: Floats, dof: int, fallback: float
) -> tuple[Floats, Floats]:
    """The chordal relaxation's values, and its right-hand side for each row of R.

    In the plane, with a `dof` of two, the first row gives the other. Held frames have the
    identity, and each other is pulled to its rotation by `fallback` times its diagonal.
    """

def hessian(pattern: Pattern, table: Measurements, rows: Ints, poses: Floats, dof: int) -> Floats:
    """The values of J' W J."""

def normal_matrix(
    pattern: Pattern, source: Ints, target: Ints, by_source: Floats, by_target: Floats
) -> Floats:
    """The values of J' J, for (m, d, d) blocks of J with d up to six."""

def expand(starts: Ints, indices: Ints, dof: int) -> tuple[Ints, Ints]:
    """The scalar layout of a block layout."""

def nearest_rotations(axes: Floats, poses: Floats) -> None:
    """Set each pose's rotation to the nearest to the matrix whose rows point along axes[:, k]."""
