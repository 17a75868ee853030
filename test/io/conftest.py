import pytest

from dq_sync_ros.io import read_graph


@pytest.fixture
def save(tmp_path):
    """Writes text or bytes to a file, by default one whose name says nothing of its format."""

    def write(content, name="data"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(save):
    """Reads a graph from one text for each file."""

    def read_texts(*texts, **options):
        return read_graph(*(save(text, f"file{k}") for k, text in enumerate(texts)), **options)

    return read_texts
