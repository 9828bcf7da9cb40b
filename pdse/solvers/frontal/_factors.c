/* A = L D U^T without pivoting, with unit triangles L and U, which are the same if A = A^T.
 *
 * L and U have one layout, so a transposed solve only exchanges them. A front's pivots are cut into
 * panels of PANEL doubles, each stored row by row below the diagonal. The forward sweep reads that
 * array from its start and the backward sweep from its end. factors.py owns all arrays.
 */
#include <complex.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "../../base/_dispatch.h"

enum {
  PANEL = 4,
  SMALL = 400, /* chosen: the products below which a call of BLAS costs more than they do */
  AHEAD = 2048 /* chosen: the bytes by which a sweep prefetches */
};

/* As in fronts.py. Front s eliminates the first pivots[s] of its rows. */
typedef struct {
  int64_t size, count;
  const int64_t *row_starts, *offsets;
  const int32_t *position, *pivots, *parent, *rows, *cuts, *sources, *places;
} Fronts;

typedef void Gemm(const char *, const char *, const int *, const int *, const int *, const void *,
                  const void *, const int *, const void *, const int *, const void *, void *,
                  const int *);

INLINE int smaller(int a, int b) { return a < b ? a : b; }

#define Scalar double
#define NAMED(name) name##_real
#define TIMES(a, b) ((a) * (b))
#define SIZE(a) fabs(a)
#include "_eliminate.h"

/* C's own product tests for NaN, which keeps a loop from being vectorized. */
INLINE double complex product(double complex a, double complex b) {
  return CMPLX(creal(a) * creal(b) - cimag(a) * cimag(b),
               creal(a) * cimag(b) + cimag(a) * creal(b));
}
#define Scalar double complex
#define NAMED(name) name##_complex
#define TIMES(a, b) product(a, b)
#define SIZE(a) (fabs(creal(a)) + fabs(cimag(a)))
#include "_eliminate.h"

#define LANES 2
#define NAMED(name) name##_2
#include "_sweep.h"
#define LANES 4
#define NAMED(name) name##_4
#include "_sweep.h"
#define LANES 8
#define NAMED(name) name##_8
#include "_sweep.h"

INLINE int factor(const int lanes, int parts, const Fronts *fronts, Gemm *gemm, const void *values,
                  void *L, void *U, void *D, double *gross, void *stacks, void *panel,
                  int32_t *work) {
  (void)lanes;
  return parts == 1 ? factor_real(fronts, gemm, values, L, U, D, gross, stacks, panel, work)
                    : factor_complex(fronts, gemm, values, L, U, D, gross, stacks, panel, work);
}

/* `parts` is 1 for real numbers, and 2 for complex ones. D gets the inverses of the pivots. */
KERNEL(pdse_factor, factor,
       (int parts, const Fronts *fronts, Gemm *gemm, const void *values, void *L, void *U, void *D,
        double *gross, void *stacks, void *panel, int32_t *work),
       parts, fronts, gemm, values, L, U, D, gross, stacks, panel, work)

INLINE int solve(const int lanes, int parts, const Fronts *fronts, const double *L, const double *U,
                 const double *D, int width, const double *block, double *result, double *work) {
  const int most = lanes / parts;
  for (int first = 0; first < width; first += most) {
    const int some = smaller(most, width - first);
    const double *b = block + first * parts * fronts->size;
    double *x = result + first * parts * fronts->size;
#define SOLVE(name)                                      \
  (parts == 1 ? name(1, fronts, L, U, D, some, b, x, work) \
              : name(2, fronts, L, U, D, some, b, x, work))
    if (lanes == 2 || parts * some <= 2) SOLVE(solve_2);
    else if (lanes == 4 || parts * some <= 4) SOLVE(solve_4);
    else SOLVE(solve_8);
  }
  return 0;
}

/* The block is Fortran-ordered. `work` has up to 8 doubles for each row. */
KERNEL(pdse_solve, solve,
       (int parts, const Fronts *fronts, const double *L, const double *U, const double *D,
        int width, const double *block, double *result, double *work),
       parts, fronts, L, U, D, width, block, result, work)
