from dq_sync_ros.core.arrays import Floats, Ints

class Factor:
    def __init__(self, starts: Ints, indices: Ints, supernodal: bool) -> None: ...
    def factorize(self, values: Floats) -> bool:
        """False if the matrix is not positive definite."""

    def update(self, starts: Ints, indices: Ints, values: Floats) -> int:
        """Add C C' for the sparse columns C. Returns the factor's number of entries."""

    def solve(self, rows: Floats) -> None:
        """Replace each row, a right-hand side, by its solution."""

def elimination_order(starts: Ints, indices: Ints) -> tuple[Ints, float, float]:
    """A fill-reducing order, with the entries and the flops of the factor in that order."""
