/* Products of tall blocks, in one pass over each. All are Fortran-ordered, with no padding.
 *
 * BLAS's dgemm is built for square matrices. With few columns, packing both operands costs it more
 * than the arithmetic, and it cannot work in place. kernels.py falls back on it.
 */
#include <stddef.h>
#include <string.h>

#include "../base/_dispatch.h"

enum { BUFFER = 49152 }; /* doubles, as in kernels.py: they stay in the second-level cache */

typedef double Pair __attribute__((vector_size(16)));

INLINE ptrdiff_t smaller(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

#define LANES 8
#define NAMED(name) name##_by_8
#include "_tall.h"
#define LANES 4
#define NAMED(name) name##_by_4
#include "_tall.h"
#define LANES 2
#define NAMED(name) name##_by_2
#include "_tall.h"

#define BY_LANES(name, lanes, ...)          \
  (lanes == 8   ? name##_by_8(__VA_ARGS__)  \
   : lanes == 4 ? name##_by_4(__VA_ARGS__)  \
                : name##_by_2(__VA_ARGS__))
#define INNER(...) BY_LANES(inner, __VA_ARGS__)
#define COMBINE(...) BY_LANES(combine, __VA_ARGS__)
#define LANES_OF(lanes, unused) ((void)unused, lanes)

KERNEL(pdse_lanes, LANES_OF, (int unused), unused)

/* out += basis^T block; if those are the same, only on and above the diagonal. */
KERNEL(pdse_inner, INNER,
       (int rows, int count, int width, const double *basis, const double *block, double *out,
        double *buffer),
       rows, count, width, basis, block, out, buffer)

/* block = basis weights, or += that. Without adding, it may be some of the basis's own columns. */
KERNEL(pdse_combine, COMBINE,
       (int rows, int count, int width, const double *basis, const double *weights, int adds,
        double *block, double *buffer),
       rows, count, width, basis, weights, adds, block, buffer)
