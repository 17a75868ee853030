# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False
# cython: legacy_implicit_noexcept=True
"""The few calls of CHOLMOD that the solver needs. The long ones release the GIL."""

from libc.string cimport memcpy, memset

import numpy as np

cdef extern from "cholmod.h" nogil:
    enum:
        CHOLMOD_INT, CHOLMOD_DOUBLE, CHOLMOD_PATTERN, CHOLMOD_REAL
        CHOLMOD_A, CHOLMOD_NATURAL, CHOLMOD_SUPERNODAL

    ctypedef struct cholmod_method:
        int ordering

    ctypedef struct cholmod_common:
        int nmethods, postorder, supernodal, status
        int verbosity "print"
        size_t nrelax[3]
        double zrelax[3]
        cholmod_method method[10]

    ctypedef struct cholmod_sparse:
        size_t nrow, ncol, nzmax
        void *p
        void *i
        void *x
        int stype, itype, xtype, dtype, sorted, packed

    ctypedef struct cholmod_dense:
        size_t nrow, ncol, nzmax, d
        void *x
        int xtype, dtype

    ctypedef struct cholmod_factor:
        size_t n, minor

    int cholmod_start(cholmod_common *)
    int cholmod_finish(cholmod_common *)
    cholmod_factor *cholmod_analyze(cholmod_sparse *, cholmod_common *)
    int cholmod_factorize(cholmod_sparse *, cholmod_factor *, cholmod_common *)
    int cholmod_solve2(int, cholmod_factor *, cholmod_dense *, cholmod_sparse *, cholmod_dense **,
                       cholmod_sparse **, cholmod_dense **, cholmod_dense **, cholmod_common *)
    int cholmod_free_factor(cholmod_factor **, cholmod_common *)
    int cholmod_free_dense(cholmod_dense **, cholmod_common *)


# On matrices of this size, CHOLMOD's OpenMP loops and OpenBLAS's threads make a factorisation
# two to three times slower. Either library may be absent, so their switches are looked up.
cdef extern from * nogil:
    """
    #include <dlfcn.h>
    static void *linked_symbol(const char *name) {
        Dl_info library;
        if (!dladdr((void *) cholmod_start, &library)) return NULL;
        return dlsym(dlopen(library.dli_fname, RTLD_LAZY), name);
    }
    """
    void *linked_symbol(const char *name)

ctypedef int (*Getter)() nogil
ctypedef void (*Setter)(int) nogil

cdef Getter get_blas = <Getter> linked_symbol("openblas_get_num_threads")
cdef Setter set_blas = <Setter> linked_symbol("openblas_set_num_threads")
cdef Getter get_openmp = <Getter> linked_symbol("omp_get_max_active_levels")
cdef Setter set_openmp = <Setter> linked_symbol("omp_set_max_active_levels")


cdef class OneThread:
    cdef int blas, openmp

    def __enter__(self):
        if get_blas != NULL and set_blas != NULL:
            self.blas = get_blas()
            set_blas(1)
        if get_openmp != NULL and set_openmp != NULL:
            self.openmp = get_openmp()
            set_openmp(0)

    def __exit__(self, *error):
        if self.blas:
            set_blas(self.blas)
        if self.openmp:
            set_openmp(self.openmp)


cdef cholmod_sparse sparse_view(const int[::1] starts, const int[::1] indices, const double *values):
    cdef cholmod_sparse view
    memset(&view, 0, sizeof(view))
    view.nrow = view.ncol = starts.shape[0] - 1
    view.nzmax = indices.shape[0]
    view.p, view.i, view.x = <void *> &starts[0], <void *> &indices[0], <void *> values
    view.stype, view.itype, view.dtype = -1, CHOLMOD_INT, CHOLMOD_DOUBLE
    view.xtype = CHOLMOD_PATTERN if values == NULL else CHOLMOD_REAL
    view.sorted = view.packed = 1
    return view


cdef class Factor:
    """The Cholesky factor of a matrix whose lower triangle is given by columns."""
    cdef cholmod_common common
    cdef cholmod_factor *factor
    cdef cholmod_dense *solution
    cdef cholmod_dense *scratch[2]
    cdef const int[::1] starts, indices

    def __cinit__(self, const int[::1] starts, const int[::1] indices):
        cholmod_start(&self.common)
        self.starts, self.indices = starts, indices
        self.common.verbosity = 0
        self.common.nmethods = 1
        self.common.method[0].ordering = CHOLMOD_NATURAL
        self.common.postorder = True
        self.common.supernodal = CHOLMOD_SUPERNODAL
        # The defaults merge supernodes by sizes meant for scalars, and ours are made of blocks.
        self.common.nrelax[0], self.common.nrelax[1], self.common.zrelax[1] = 12, 24, 0.3
        cdef cholmod_sparse pattern = sparse_view(starts, indices, NULL)
        with nogil:
            self.factor = cholmod_analyze(&pattern, &self.common)
        self.check()

    def __dealloc__(self):
        cholmod_free_dense(&self.solution, &self.common)
        cholmod_free_dense(&self.scratch[0], &self.common)
        cholmod_free_dense(&self.scratch[1], &self.common)
        cholmod_free_factor(&self.factor, &self.common)
        cholmod_finish(&self.common)

    cdef check(self):
        if self.common.status < 0:
            raise MemoryError(f"CHOLMOD failed with status {self.common.status}")

    def factorize(self, const double[::1] values):
        cdef cholmod_sparse matrix = sparse_view(self.starts, self.indices, &values[0])
        with OneThread(), nogil:
            cholmod_factorize(&matrix, self.factor, &self.common)
        self.check()
        return self.factor.minor == self.factor.n

    def solve(self, double[:, ::1] rows):
        cdef cholmod_dense right
        memset(&right, 0, sizeof(right))
        right.nrow = right.d = self.factor.n
        right.ncol, right.nzmax = rows.shape[0], rows.shape[0] * self.factor.n
        right.x, right.xtype, right.dtype = &rows[0, 0], CHOLMOD_REAL, CHOLMOD_DOUBLE
        with OneThread(), nogil:
            if cholmod_solve2(CHOLMOD_A, self.factor, &right, NULL, &self.solution, NULL,
                              &self.scratch[0], &self.scratch[1], &self.common):
                memcpy(right.x, self.solution.x, right.nzmax * sizeof(double))
        self.check()
