"""Telling the reference BLAS from the quick ones."""

import os

import pytest

from dq_sync_ros.core.kernels import blas


@pytest.mark.parametrize(
    ("library", "slow"),
    [
        ("/usr/lib/x86_64-linux-gnu/blas/libblas.so.3.11.0", True),
        ("/usr/lib64/libblas.so.3.12.0", True),
        ("/usr/lib/x86_64-linux-gnu/openblas-pthread/libblas.so.3", False),
        ("/usr/lib/aarch64-linux-gnu/blis-openmp/libblas.so.3", False),
        ("/opt/conda/lib/libopenblasp-r0.3.27.so", False),
        ("", False),
    ],
)
def test_only_the_reference_blas_is_warned_of(library, slow, monkeypatch, caplog):
    monkeypatch.setattr(blas, "linked_blas", lambda _: library)
    blas.warn_if_slow("extension.so")
    assert ("libopenblas-dev" in caplog.text) == slow


def test_the_library_behind_cholmod_is_found():
    cholmod = pytest.importorskip("dq_sync_ros.core.kernels._cholmod")
    assert os.path.isfile(blas.linked_blas(cholmod.__file__))
    assert blas.linked_blas(__file__) == ""
