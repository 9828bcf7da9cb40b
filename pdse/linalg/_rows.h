/* The products, for the LANES with which _sparse.c includes this file.
 *
 * They go through the matrix by tiles of rows. Only the block's rows within the band are packed at
 * any time, in a ring that stays in the cache.
 */
#define Row NAMED(Row)
typedef double Row __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* A tile from a Fortran-ordered block of n rows, starting at the row `first`; and back. */
INLINE void NAMED(read)(const double *block, int64_t n, int width, int64_t first, Row *tile) {
  const int length = smaller(TILE, n - first);
  for (int lane = 0; lane < LANES; lane++) {
    const double *column = block + (lane < width ? lane : 0) * n + first;
    UNROLLED (int i = 0; i < length; i++) ((double *)tile)[LANES * i + lane] = column[i];
  }
}

INLINE void NAMED(write)(const Row *tile, int64_t n, int width, int64_t first, double *block) {
  const int length = smaller(TILE, n - first);
  for (int lane = 0; lane < width; lane++)
    UNROLLED (int i = 0; i < length; i++)
      block[lane * n + first + i] = ((const double *)tile)[LANES * i + lane];
}

/* For each row a cache line of the tiles that come next, so that memory and arithmetic overlap. */
INLINE void NAMED(prefetch)(const double *block, double *result, int64_t n, int width, int64_t i) {
  const int64_t at = i % 8 * n + i / 8 * 8;
  if (i % 8 < width) __builtin_prefetch(block + at, 0, 2), __builtin_prefetch(result + at, 1, 2);
}

INLINE void NAMED(multiply)(const Matrix *A, int transpose, int width, const double *block,
                            double *result, double *work) {
  const int64_t n = A->rows, band = A->band, mask = A->mask;
  const int32_t *starts = A->starts, *columns = A->columns;
  const double *values = A->values;
  Row *ring = (Row *)work, tile[TILE];
  for (int64_t first = -band; first < n + band; first += TILE) {
    const int64_t ahead = first + band, behind = first - band, last = smaller(first + TILE, n);
    if (ahead < n && transpose) memset(ring + (ahead & mask), 0, sizeof tile);
    if (ahead < n && !transpose) NAMED(read)(block, n, width, ahead, ring + (ahead & mask));
    if (0 <= first && first < n && transpose) {
      NAMED(read)(block, n, width, first, tile);
      for (int64_t i = first; i < last; i++) {
        const Row row = tile[i - first];
        NAMED(prefetch)(block + first + TILE, result + behind, n, width, i - first);
        for (int32_t at = starts[i], end = starts[i + 1]; at < end; at++)
          ring[columns[at] & mask] += values[at] * row;
      }
    } else if (0 <= first && first < n) {
      for (int64_t i = first; i < last; i++) {
        Row sum = {0};
        __builtin_prefetch(values + starts[i] + 256), __builtin_prefetch(columns + starts[i] + 512);
        NAMED(prefetch)(block + ahead + TILE, result + first, n, width, i - first);
        for (int32_t at = starts[i]; at < starts[i + 1]; at++)
          sum += values[at] * ring[columns[at] & mask];
        tile[i - first] = sum;
      }
      NAMED(write)(tile, n, width, first, result);
    }
    if (behind >= 0 && transpose) NAMED(write)(ring + (behind & mask), n, width, behind, result);
  }
}

#undef Row
#undef LANES
#undef NAMED
