import importlib.util
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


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
