/* The numerical factorization, for the Scalar with which _factors.c includes this file. */

/* C -= A B^T for m x k and n x k matrices, all with the leading dimension ld. */
INLINE void NAMED(update)(Gemm *gemm, int ld, int m, int n, int k, const Scalar *restrict A,
                          const Scalar *restrict B, Scalar *restrict C) {
  if ((int64_t)m * n * k > SMALL) {
    const Scalar one = 1, minus_one = -1;
    gemm("N", "T", &m, &n, &k, &minus_one, A, &ld, B, &ld, &one, C, &ld);
    return;
  }
  for (int j = 0; j < n; j++)
    for (int p = 0; p < k; p++)
      for (int i = 0; i < m; i++) C[i + j * ld] -= TIMES(A[i + p * ld], B[j + p * ld]);
}

/* Eliminates k unknowns of the m x m front F. Its first columns become those of L, those of W U D,
 * and its last block the Schur complement. Of a symmetric front only the lower half counts.
 */
INLINE void NAMED(eliminate)(Gemm *gemm, int is_symmetric, int m, int k, Scalar *restrict F,
                             Scalar *restrict W, Scalar *restrict D) {
  if (!is_symmetric)
    for (int i = 0; i < m; i++)
      for (int j = 0; j < k; j++) W[i + j * m] = F[j + i * m];
  for (int j = 0; j < k; j++) {
    const Scalar inverse = D[j] = 1 / F[j + j * m];
    for (int i = j + 1; i < m; i++) {
      if (is_symmetric) W[i + j * m] = F[i + j * m];
      F[i + j * m] = TIMES(F[i + j * m], inverse);
    }
    /* Recursive halving, unrolled: the last 2^p columns, for the largest 2^p that divides their
     * number so far, update as many further ones. */
    const int next = j + 1, done = next & -next, some = smaller(done, k - next);
    const int from = next + (next - done) * m, to = next + next * m;
    if (!some) break;
    NAMED(update)(gemm, m, m - next, some, done, F + from, W + from, F + to);
    if (!is_symmetric) NAMED(update)(gemm, m, m - next, some, done, W + from, F + from, W + to);
  }
  const int strip = is_symmetric ? 48 + m / 16 : m; /* tuned: of columns, below the diagonal */
  for (int j = k; j < m; j += strip)
    NAMED(update)(gemm, m, m - j, smaller(strip, m - j), k, F + j, W + j, F + j + j * m);
}

/* Adds the Schur complement of a child to F. `local` has the places of F's rows. */
INLINE void NAMED(extend_add)(const Fronts *fronts, int32_t child, int is_symmetric,
                              const Scalar *stacks, const int32_t *local, int32_t *restrict map,
                              int m, Scalar *restrict F) {
  const int32_t *rows = fronts->rows + fronts->row_starts[child];
  const int size = (int)(fronts->row_starts[child + 1] - fronts->row_starts[child]);
  const Scalar *restrict C = stacks + fronts->offsets[child];
  const int first = fronts->pivots[child];
  for (int i = first; i < size; i++) map[i] = local[rows[i]];
  for (int j = first; j < size; j++) {
    Scalar *column = F + map[j] * m;
    for (int i = is_symmetric ? j : first; i < size; i++) column[map[i]] += C[i + j * size];
  }
}

/* `gross` gets the sizes of the terms that each pivot was summed from, the diagonal of
 * |L| |D| |U^T| less that pivot. `work` has room for three numbers for each row.
 */
INLINE int NAMED(factor)(const Fronts *fronts, Gemm *gemm, const Scalar *values, Scalar *L,
                         Scalar *U, Scalar *D, double *gross, Scalar *stacks, Scalar *W,
                         int32_t *work) {
  const int is_symmetric = L == U, width = PANEL * sizeof(double) / sizeof(Scalar);
  int32_t *local = work, *map = local + fronts->size, *waiting = map + fronts->size, depth = 0;
  for (int32_t s = 0; s < fronts->count; s++) {
    const int32_t *rows = fronts->rows + fronts->row_starts[s];
    const int k = fronts->pivots[s], m = (int)(fronts->row_starts[s + 1] - fronts->row_starts[s]);
    Scalar *F = stacks + fronts->offsets[s];
    memset(F, 0, sizeof *F * m * m);
    for (int32_t at = fronts->cuts[s]; at < fronts->cuts[s + 1]; at++)
      F[fronts->places[at]] = values[fronts->sources[at]];
    for (int i = 0; i < m; i++) local[rows[i]] = i;
    while (depth && fronts->parent[waiting[depth - 1]] == s)
      NAMED(extend_add)(fronts, waiting[--depth], is_symmetric, stacks, local, map, m, F);
    if (m > k) waiting[depth++] = s;

    NAMED(eliminate)(gemm, is_symmetric, m, k, F, W, D);
    for (int first = 0; first < k; first += width)
      for (int i = first + 1; i < m; i++) {
        double sum = 0;
        for (int j = first; j < smaller(smaller(first + width, k), i); j++) {
          sum += SIZE(TIMES(F[i + j * m], W[i + j * m]));
          *L++ = F[i + j * m];
          if (!is_symmetric) *U++ = TIMES(W[i + j * m], D[j]);
        }
        gross[rows[i]] += sum;
      }
    D += k;
  }
  return 0;
}

#undef Scalar
#undef NAMED
#undef TIMES
#undef SIZE
