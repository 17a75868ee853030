"""Which BLAS does CHOLMOD's dense work. The reference one makes it up to three times slower."""

from __future__ import annotations

import ctypes
import logging
import os

_OPTIMIZED = ("openblas", "blis", "atlas", "mkl", "flexiblas")


class _SymbolInfo(ctypes.Structure):
    """dladdr's Dl_info."""

    _fields_ = (
        ("library", ctypes.c_char_p),
        ("base", ctypes.c_void_p),
        ("symbol", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
    )


def linked_blas(extension: str) -> str:
    """The file that gives a loaded extension module its matrix product, or "" if none is found."""
    try:
        product, locate = ctypes.CDLL(extension).dgemm_, ctypes.CDLL(None).dladdr
    except (OSError, AttributeError):
        return ""
    found = _SymbolInfo()
    if not locate(product, ctypes.byref(found)):
        return ""
    return os.path.realpath(os.fsdecode(found.library))


def is_reference(library: str) -> bool:
    """Distributions offer every BLAS as libblas.so.3, a link to a path with its own name."""
    folder, name = os.path.split(library.lower())
    place = os.path.basename(folder)
    return name.startswith("libblas.so") and not any(word in place for word in _OPTIMIZED)


def warn_if_slow(extension: str) -> None:
    if is_reference(library := linked_blas(extension)):
        logging.getLogger("dq_sync_ros").warning(
            f"CHOLMOD uses the reference BLAS ({library}), which is up to three times slower. "
            "For full speed, install OpenBLAS (libopenblas-dev); nothing needs rebuilding."
        )
