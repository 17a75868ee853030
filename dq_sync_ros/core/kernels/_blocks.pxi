# The product of small blocks, and the loops that are compiled for two generations of processor.
#
# Cython cannot give a function an attribute, so each WIDE one is declared here by its C name.

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
    #define WIDE __attribute__((flatten, target_clones("fma", "default")))
    #else
    #define WIDE
    #endif
    typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
    typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));

    /* out -= a b', for blocks stored by columns. Nearly all of a factor's time is spent here. */
    static inline __attribute__((always_inline)) void subtract_product(
            int d, const double *__restrict a, const double *__restrict b, double *__restrict out) {
        for (int c = 0; c < d; c++, b++, out += d) {
            if (d == 6) {
                Four top = *(Four *) out;
                Two rest = *(Two *) (out + 4);
                for (int k = 0; k < 36; k += 6) {
                    top -= *(const Four *) (a + k) * b[k];
                    rest -= *(const Two *) (a + k + 4) * b[k];
                }
                *(Four *) out = top, *(Two *) (out + 4) = rest;
            } else {
                for (int k = 0; k < d * d; k += d)
                    for (int r = 0; r < d; r++) out[r] -= a[k + r] * b[k];
            }
        }
    }

    struct Triangle;
    struct Terms;
    static WIDE double sum_costs(struct Terms *);
    static WIDE double sum_gradients(struct Terms *, int, double *);
    static WIDE void sum_hessians(struct Terms *, int, double *);
    static WIDE int factorize_blocks(struct Triangle *, const double *, double);
    static WIDE void invert_blocks(struct Triangle *, double *, double *);
    static WIDE void carry_blocks(
        struct Triangle *, const double *, int, int, const double *, const double *, const double *,
        double *, double *);
    static WIDE void solve_blocks(struct Triangle *, int, const double *, double *);
    """
    void subtract_product(int d, const double *a, const double *b, double *out) nogil


cdef inline void transpose(int d, const double *a, double *out) nogil:
    cdef int r, c
    for c in range(d):
        for r in range(d):
            out[c * d + r] = a[r * d + c]
