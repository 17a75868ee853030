import gzip
import io
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest

from dq_sync_ros import FileError
from dq_sync_ros.io import compression, read_graph, source

STEPS = "".join(f"EDGE_SE2 {k} {k + 1} 1 0 0\n" for k in range(500)).encode()


def zipped(*names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, STEPS)
    return buffer.getvalue()


def test_a_zip_of_one_file_is_that_file(read):
    assert len(read(zipped("a.g2o", "__MACOSX/._a.g2o")).sources) == 500
    with pytest.raises(FileError, match="holds 2 files"):
        read(zipped("a.g2o", "b.g2o"))


def test_zstandard(read):
    pytest.importorskip("rosbags")
    assert len(read(compression.zstd().compress(STEPS)).sources) == 500


def test_a_pipe_may_be_compressed():
    reading, writing = os.pipe()
    with open(reading), open(writing, "wb") as pipe:
        pipe.write(gzip.compress(STEPS))
        pipe.close()
        assert len(read_graph(f"/dev/fd/{reading}").sources) == 500


def test_the_limit_is_on_the_unpacked_size(read, monkeypatch):
    monkeypatch.setattr(source, "MAX_FILE_SIZE", len(STEPS) - 1)
    with pytest.raises(FileError, match="once unpacked, is larger than the limit"):
        read(gzip.compress(STEPS))


def test_the_damaged_one_of_several_files_is_named(read):
    with pytest.raises(FileError, match="file0: cannot unpack it"):
        read(gzip.compress(STEPS)[:-20], STEPS)


def test_a_compressed_log_finds_its_info(save):
    def entry(size, scale):
        rows = (" ".join(map(str, row)) for row in scale * np.eye(size))
        return gzip.compress("\n".join(["0 1 2", *rows]).encode())

    save(entry(6, 7), "gt.info.gz")
    assert read_graph(save(entry(4, 1), "gt.log.gz")).information[0, 0, 0] == 7


def test_a_compressed_database_is_told_so(read):
    with pytest.raises(FileError, match="unpack it first"):
        read(gzip.compress((Path(__file__).parent / "version-1.db").read_bytes()))
