import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"


@pytest.fixture
def run_benchmark(tmp_path):
    """Runs one of the commands in benchmarks/, and returns what it prints."""
    # Away from the sources, which would hide the package that colcon has installed.
    (tmp_path / "benchmarks").symlink_to(ROOT / "benchmarks")

    def run(name, *arguments):
        command = [sys.executable, "-m", f"benchmarks.{name}", *map(str, arguments)]
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    return run


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data beside the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the public data, ../shared/data, is not here")
    return SHARED / "data"


@pytest.fixture(scope="session")
def score():
    """The independent scorer, as a module."""
    path = SHARED / "tools" / "score.py"
    if not path.is_file():
        pytest.skip("the independent scorer, ../shared/tools/score.py, is not here")
    spec = importlib.util.spec_from_file_location("score", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def small_disk(tmp_path):
    """A folder with a file system of 16 MiB."""
    (disk := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small file system cannot be mounted here")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)
