/* The two sweeps, for the LANES with which _factors.c includes this file.
 *
 * A row of the block is one vector. A complex row holds pairs, and (a + i b) x = a x + b (i x), so
 * a complex panel acts like a real one on the rows x and i x.
 */
#define Row NAMED(Row)
typedef double Row __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

INLINE void NAMED(times_i)(const Row *x, Row *result) {
  Row turned = *x;
  UNROLLED (int lane = 0; lane < LANES; lane += 2)
    turned[lane] = -(*x)[lane + 1], turned[lane + 1] = (*x)[lane];
  *result = turned;
}

/* For a panel of k pivots, whose m rows start with those. Returns the next panel. */
INLINE const double *NAMED(forward)(const int parts, const int k, int m, const int32_t *rows,
                                    const double *L, Row *x) {
  Row *own = x + rows[0], v[PANEL];
  UNROLLED (int j = 0; j < k; j++) {
    Row sum = own[j];
    UNROLLED (int p = 0; p < parts * j; p++) sum -= *L++ * v[p];
    own[j] = v[parts * j] = sum;
    if (parts == 2) NAMED(times_i)(&sum, &v[2 * j + 1]);
  }
  for (int i = k; i < m; i++) {
    Row sum = x[rows[i]];
    __builtin_prefetch((const void *)((uintptr_t)L + AHEAD));
    UNROLLED (int p = 0; p < parts * k; p++) sum -= *L++ * v[p];
    x[rows[i]] = sum;
  }
  return L;
}

/* The same from the panel's end, with D^-1 applied first. Returns its start. */
INLINE const double *NAMED(backward)(const int parts, const int k, int m, const int32_t *rows,
                                     const double *U, const double *D, Row *x) {
  Row *own = x + rows[0], sums[PANEL], turned;
  UNROLLED (int p = 0; p < parts * k; p++) sums[p] = D[parts * rows[0] + p] * own[p / parts];
  for (int i = m - 1; i >= k; i--) {
    const Row known = x[rows[i]];
    U -= parts * k;
    __builtin_prefetch((const void *)((uintptr_t)U - AHEAD));
    UNROLLED (int p = 0; p < parts * k; p++) sums[p] -= U[p] * known;
  }
  UNROLLED (int j = k - 1; j >= 0; j--) {
    Row known = sums[parts * j];
    if (parts == 2) NAMED(times_i)(&sums[2 * j + 1], &turned), known += turned;
    own[j] = known;
    U -= parts * j;
    UNROLLED (int p = 0; p < parts * j; p++) sums[p] -= U[p] * known;
  }
  return U;
}

/* Constant sizes let the compiler keep a panel's rows in registers. */
#define BY_WIDTH(sweep, ...)                                                     \
  (k - first >= widest ? NAMED(sweep)(parts, widest, m - first, rows + first, __VA_ARGS__) \
   : parts == 2 || k - first == 1 ? NAMED(sweep)(parts, 1, m - first, rows + first, __VA_ARGS__) \
   : k - first == 2 ? NAMED(sweep)(1, 2, m - first, rows + first, __VA_ARGS__)   \
                    : NAMED(sweep)(1, 3, m - first, rows + first, __VA_ARGS__))

INLINE void NAMED(solve)(const int parts, const Fronts *fronts, const double *L, const double *U,
                         const double *D, int width, const double *block, double *result,
                         double *work) {
  const int64_t n = fronts->size;
  const int widest = PANEL / parts;
  const double *const start = L;
  Row *x = (Row *)work;
  for (int64_t i = 0; i < n; i++) {
    Row row = {0};
    UNROLLED (int lane = 0; lane < LANES; lane++)
      if (lane < parts * width) row[lane] = block[parts * (i + lane / parts * n) + lane % parts];
    x[fronts->position[i]] = row;
  }
  for (int64_t s = 0; s < fronts->count; s++) {
    const int32_t *rows = fronts->rows + fronts->row_starts[s];
    const int k = fronts->pivots[s], m = (int)(fronts->row_starts[s + 1] - fronts->row_starts[s]);
    for (int first = 0; first < k; first += widest) L = BY_WIDTH(forward, L, x);
  }
  U += L - start;
  for (int64_t s = fronts->count - 1; s >= 0; s--) {
    const int32_t *rows = fronts->rows + fronts->row_starts[s];
    const int k = fronts->pivots[s], m = (int)(fronts->row_starts[s + 1] - fronts->row_starts[s]);
    for (int first = (k - 1) / widest * widest; first >= 0; first -= widest)
      U = BY_WIDTH(backward, U, D, x);
  }
  for (int64_t i = 0; i < n; i++) {
    const Row row = x[fronts->position[i]];
    UNROLLED (int lane = 0; lane < LANES; lane++)
      if (lane < parts * width) result[parts * (i + lane / parts * n) + lane % parts] = row[lane];
  }
}

#undef BY_WIDTH
#undef Row
#undef LANES
#undef NAMED
