/* Products of a CSR matrix with a block, whose rows are vectors: one pass serves several columns.
 *
 * sparse.py owns all arrays. Indices have 32 bits.
 */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "../base/_dispatch.h"

enum { TILE = 256 }; /* rows, as in sparse.py */

typedef struct {
  int64_t rows;
  int64_t band; /* max |i - j|, in whole tiles */
  int64_t mask; /* the ring's rows less 1; they are a power of two above twice the band */
  const int32_t *starts, *columns;
  const double *values;
} Matrix;

INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

#define LANES 2
#define NAMED(name) name##_by_2
#include "_rows.h"
#define LANES 4
#define NAMED(name) name##_by_4
#include "_rows.h"
#define LANES 8
#define NAMED(name) name##_by_8
#include "_rows.h"

/* Constant widths let the compiler keep a row's sums in registers. */
INLINE void recur_some(const int width, const Matrix *A, const double *scales, double shift,
                       const double *restrict now, const double *restrict before,
                       double *restrict next) {
  const int64_t n = A->rows;
  const int32_t *starts = A->starts, *columns = A->columns;
  const double *values = A->values;
  for (int64_t i = 0; i < n; i++) {
    double sums[4] = {0};
    __builtin_prefetch(values + starts[i] + 256), __builtin_prefetch(columns + starts[i] + 512);
    for (int32_t at = starts[i]; at < starts[i + 1]; at++) {
      __asm__(""); /* a row is too short to be vectorized */
      UNROLLED (int j = 0; j < width; j++) sums[j] += values[at] * now[j * n + columns[at]];
    }
    UNROLLED (int j = 0; j < width; j++)
      next[j * n + i] = scales[i] * sums[j] + shift * now[j * n + i] - before[j * n + i];
  }
}

INLINE int recur(const int lanes, const Matrix *A, const double *scales, double shift, int width,
                 const double *now, const double *before, double *next) {
  (void)lanes;
  for (int first = 0; first < width; first += 4) {
    const int64_t at = first * A->rows;
    UNROLLED (int some = 1; some <= 4; some++)
      if (some == smaller(4, width - first))
        recur_some(some, A, scales, shift, now + at, before + at, next + at);
  }
  return 0;
}

/* next = (diag(scales) A + shift) now - before, for three Fortran-ordered blocks. */
KERNEL(pdse_recur, recur,
       (const Matrix *A, const double *scales, double shift, int width, const double *now,
        const double *before, double *next),
       A, scales, shift, width, now, before, next)

INLINE int multiply(const int lanes, const Matrix *A, int transpose, int width, const double *block,
                    double *result, double *work) {
  for (int first = 0; first < width; first += lanes) {
    const int some = width - first < lanes ? width - first : lanes;
    const double *x = block + first * A->rows;
    double *y = result + first * A->rows;
    if (lanes == 2 || some <= 2) multiply_by_2(A, transpose, some, x, y, work);
    else if (lanes == 4 || some <= 4) multiply_by_4(A, transpose, some, x, y, work);
    else multiply_by_8(A, transpose, some, x, y, work);
  }
  return 0;
}

/* For a square matrix and Fortran-ordered blocks, which may be the same. `work` has up to 8 doubles
 * for each row, or for mask + 1 of them. */
KERNEL(pdse_multiply, multiply,
       (const Matrix *A, int transpose, int width, const double *block, double *result,
        double *work),
       A, transpose, width, block, result, work)
