# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False
# cython: cdivision=True, legacy_implicit_noexcept=True
"""The loops over edges and frames. The numerical ones run without the GIL.

A pose is seven numbers, x y z qx qy qz qw. A twist is six, translation first. The callers own
the arrays and vouch for their shapes; `_kernels.pyi` describes each function.
"""

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport INFINITY, atan2, cos, fabs, isfinite, log, sin, sqrt
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport free, malloc, realloc
from libc.string cimport memcpy, memset

import numpy as np

include "_arrays.pxi"
include "_algebra.pxi"
include "_blocks.pxi"
include "_ordering.pxi"
include "_cholesky.pxi"
include "_inversion.pxi"
include "_topology.pxi"
include "_input.pxi"
include "_names.pxi"
include "_rows.pxi"
include "_single.pxi"
include "_dqgpm.pxi"
include "_residuals.pxi"
include "_assembly.pxi"
include "_costs.pxi"
include "_incidence.pxi"
include "_cut.pxi"
include "_descent.pxi"
