"""`colcon test` starts Python in this folder, where the package has no compiled modules.

The sources here must not hide the installed package then, in the tests or in what they start.
"""

import importlib
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent

if not any((ROOT / "dq_sync_ros" / "core" / "kernels").glob("_kernels.*.so")):
    importlib.import_module("benchmarks")  # which is never installed, and which some tests use
    sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != ROOT]

    @pytest.fixture(autouse=True)
    def _away_from_the_sources(monkeypatch):
        monkeypatch.chdir(ROOT / "test")
