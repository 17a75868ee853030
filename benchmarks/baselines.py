"""The methods that the paper compares with. Each gives (n, 7) poses in the map.

EIG:  Arrigoni, Rossi and Fusiello, "Spectral synchronization of multiple views in SE(3)", 2016.
SPEC: Doherty, Rosen and Leonard, "Performance guarantees for spectral initialization in rotation
      averaging and pose-graph SLAM", 2022.
SDR:  Rosen, Carlone, Bandeira and Leonard, "SE-Sync: a certifiably correct algorithm for
      synchronization over the special Euclidean group", 2019.

EIG and SPEC need a connected graph; `by_component` lifts that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lobpcg, splu
from scipy.spatial.transform import Rotation

from benchmarks.random_graphs import Problem, components
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.certificate import staircase, terms
from dq_sync_ros.core.certificate.descent import descend
from dq_sync_ros.core.certificate.relaxation import Point, Relaxation

Method = Callable[[Problem], Floats]
Product = Callable[[Floats], Floats]

_DENSE_SIZE = 360  # rows, up to which LAPACK is quicker than iterating
_TOLERANCE = 1e-5  # of a residual, as in the paper's own first stage
_MAX_ITERATIONS = 2000


def eig(problem: Problem) -> Floats:
    """The four leading eigenvectors of D^-1 X, where X holds the edges as 4x4 blocks.

    With the blocks' fourth rows put last, X is block triangular. So three eigenvectors are those
    of its symmetric rotation part, and the vector whose fourth rows are ones, which the method
    finds by a change of basis, is one linear solve. That is the same subspace as a general
    eigensolver gives, in less time, and without its trouble with a fourfold eigenvalue.
    """
    n, i, j = problem.n, problem.source, problem.target
    turns, shifts = _matrices(problem.edges), problem.edges[:, :3]
    scale = np.bincount(np.r_[i, j], minlength=n) ** -0.5
    links = _symmetric(n, i, j, turns * (scale[i] * scale[j])[:, None, None])

    def laplacian(x: Floats) -> Floats:
        return x - links @ x

    basis = _lowest(laplacian, 3 * n, lambda: np.eye(3 * n) - links.toarray())
    pulls = _sums(n, i, shifts) - _sums(n, j, np.einsum("mab,ma->mb", turns, shifts))
    rest = _solve_beside(basis, laplacian, (scale[:, None] * pulls).ravel())
    unknowns = np.hstack([scale[:, None] * rest.reshape(n, 3), _nearest_rotations(basis)])
    return se3.invert(unknowns)


def spec(problem: Problem) -> Floats:
    """The three lowest eigenvectors of SE-Sync's matrix Q, rounded, and then the best positions.

    Q is the cost kappa |Rj - Ri Rij|^2 + tau |tj - ti - Ri tij|^2 with the positions eliminated.
    It is dense, so it is only ever applied, through one factor of the graph's Laplacian.
    """
    n, i, j = problem.n, problem.source, problem.target
    shifts, degree = problem.edges[:, :3], np.bincount(np.r_[i, j], minlength=n)
    ratio = 2 * problem.information[0, 0] / problem.information[3, 3]  # tau / kappa
    own = degree[:, None, None] * np.eye(3)
    own += ratio * _sums(n, i, np.einsum("ma,mb->mab", shifts, shifts)).reshape(n, 3, 3)
    links = _symmetric(n, i, j, _matrices(problem.edges))
    local = sparse.bsr_matrix((own, np.arange(n), np.arange(n + 1))) - links

    # coupling @ (the stacked R^T) is what the edges add to the positions' normal equations.
    rows, columns = np.r_[j, np.arange(n)], np.r_[i, np.arange(n)]
    coupling = _blocks(n, rows, columns, np.vstack([shifts, -_sums(n, i, shifts)])[:, None])
    transposed = coupling.T
    # Adding a constant to every entry holds the mean position at zero.
    graph = sparse.coo_matrix((np.ones(len(i)), (np.minimum(i, j), np.maximum(i, j))), (n, n))
    upper = 1 / n - graph.toarray()
    upper[np.diag_indices(n)] += degree
    factor = linalg.cho_factor(upper.T, lower=True, overwrite_a=True, check_finite=False)

    def positions(pulls: Floats) -> Floats:
        return linalg.cho_solve(factor, pulls, check_finite=False)

    def dense() -> Floats:
        pulls = coupling.toarray()
        return local.toarray() - ratio * pulls.T @ positions(pulls)

    typical = np.trace(own, axis1=1, axis2=2).mean() / 3
    inverse = sparse.bsr_matrix((np.linalg.inv(own) * typical, np.arange(n), np.arange(n + 1)))
    basis = _lowest(
        lambda x: (local @ x - ratio * (transposed @ positions(coupling @ x))) / typical,
        3 * n,
        dense,
        inverse,
    )
    undone = _nearest_rotations(basis)
    xyz = positions(coupling @ se3.rotation_matrix(undone).reshape(3 * n, 3))
    return np.hstack([xyz, se3.conjugate_quaternion(undone)])


def sdr(problem: Problem) -> Floats:
    information = np.broadcast_to(problem.information, (len(problem.edges), 6, 6))
    start = chordal_start(problem.n, problem.source, problem.target, problem.edges, information)
    return terms.poses_of(se_sync(*start).minima[0].rows)


def se_sync(relaxation: Relaxation, start: Point) -> staircase.Outcome:
    """The certificate's staircase, with none of our solver."""
    return staircase.climb(relaxation, descend(relaxation, start))


def chordal_start(
    n: int, source: Ints, target: Ints, edges: Floats, information: Floats, d: int = 3
) -> tuple[Relaxation, Point]:
    """The least-squares solution of R_j = R_i R_ij over all matrices, rounded to rotations."""
    ends = source.astype(np.intc), target.astype(np.intc)
    relaxation = Relaxation(terms.of_edges(*ends, edges, *terms.weights(information, d), d), n)
    turns = relaxation.residuals[np.arange(len(edges) * (d + 1)) % (d + 1) < d]
    turns = turns[:, np.arange(n * (d + 1)) % (d + 1) < d]
    held = np.repeat(relaxation.root == np.arange(n), d)
    axes, free = np.tile(np.eye(d), (n, 1)), turns[:, ~held]
    factor = splu((free.T @ free).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    axes[~held] = -factor.solve(free.T @ (turns[:, held] @ axes[held]))
    rotations = staircase.nearest_rotations(axes.reshape(n, d, d))
    return relaxation, relaxation.at(rotations, np.zeros((n, d)))


def by_component(method: Method, problem: Problem) -> Floats:
    """A method's poses on a graph that may be disconnected."""
    labels = components(problem.n, problem.source, problem.target)
    poses = np.tile(se3.IDENTITY, (problem.n, 1))
    for label in np.unique(labels[problem.source]):
        frames, rows = np.flatnonzero(labels == label), labels[problem.source] == label
        part = replace(
            problem,
            n=len(frames),
            source=np.searchsorted(frames, problem.source[rows]),
            target=np.searchsorted(frames, problem.target[rows]),
            edges=problem.edges[rows],
            entries=problem.entries[rows],
        )
        poses[frames] = method(part)
    return poses


def _matrices(edges: Floats) -> Floats:
    return Rotation.from_quat(edges[:, 3:]).as_matrix()


def _sums(n: int, frames: Ints, values: Floats) -> Floats:
    """The values added up by frame, flattened."""
    columns = values.reshape(len(values), -1).T
    return np.column_stack([np.bincount(frames, column, n) for column in columns])


def _blocks(n: int, rows: Ints, columns: Ints, blocks: Floats) -> sparse.bsr_matrix:
    order = np.argsort(rows, kind="stable")
    starts = np.r_[0, np.cumsum(np.bincount(rows, minlength=n))]
    shape = n * blocks.shape[1], n * blocks.shape[2]
    return sparse.bsr_matrix((blocks[order], columns[order], starts), shape)


def _symmetric(n: int, i: Ints, j: Ints, blocks: Floats) -> sparse.bsr_matrix:
    return _blocks(n, np.r_[i, j], np.r_[j, i], np.vstack([blocks, blocks.transpose(0, 2, 1)]))


def _lowest(
    product: Product, size: int, dense: Callable[[], Floats], inverse: sparse.spmatrix | None = None
) -> Floats:
    """The eigenvectors of a symmetric matrix's three lowest eigenvalues."""
    if size <= _DENSE_SIZE:
        return linalg.eigh(dense(), subset_by_index=(0, 2), check_finite=False)[1]
    operator = LinearOperator((size, size), product, matmat=product, dtype=float)
    start = np.random.default_rng(0).normal(size=(size, 3))
    options = {"tol": _TOLERANCE, "maxiter": _MAX_ITERATIONS, "largest": False}
    return lobpcg(operator, start, M=inverse, **options)[1]


def _solve_beside(basis: Floats, product: Product, right: Floats) -> Floats:
    """Conjugate gradients, orthogonally to eigenvectors of the matrix."""

    def beside(x: Floats) -> Floats:
        return x - basis @ (basis.T @ x)

    solution, residual = np.zeros_like(right), beside(right)
    direction, size = residual, residual @ residual
    enough = 1e-4 * _TOLERANCE**2 * size
    for _ in range(_MAX_ITERATIONS):
        if size <= enough:
            break
        image = beside(product(direction))
        length = size / (direction @ image)
        solution, residual = solution + length * direction, residual - length * image
        size, previous = residual @ residual, size
        direction = residual + size / previous * direction
    return solution


def _nearest_rotations(basis: Floats) -> Floats:
    """Quaternions of the 3x3 blocks, after undoing a reflection that most of them share."""
    blocks = basis.reshape(-1, 3, 3)
    if np.median(np.linalg.det(blocks)) < 0:
        blocks = blocks * [1, 1, -1]
    left, _, right = np.linalg.svd(blocks)
    left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]
    return Rotation.from_matrix(left @ right).as_quat()
