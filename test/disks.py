"""A disk that really fills up."""

import pytest


def fill(disk, leaving=0):
    """Up to so many free bytes. Deleting `ballast` undoes it."""
    with open(disk / "ballast", "ab", buffering=0) as ballast:
        with pytest.raises(OSError):
            for _ in range(10_000):
                ballast.write(bytes(4096))
        ballast.truncate(ballast.tell() - leaving)
