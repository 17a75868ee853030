from dq_sync_ros.core.arrays import Floats, Ints

class Factor:
    def __init__(self, starts: Ints, indices: Ints) -> None: ...
    def factorize(self, values: Floats) -> bool:
        """False if the matrix is not positive definite."""

    def solve(self, rows: Floats) -> None:
        """Replace each row, a right-hand side, by its solution."""
