/* The two products, for the LANES with which _kernels.c includes this file.
 *
 * Each packs a tile of rows of the operand that it reads again and again, and keeps a patch of the
 * result in registers: 24 of the 32 that come with 8 lanes, and else 12 of 16.
 */
#define Vector NAMED(Vector)
typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define LONG (LANES == 8 ? 6 : 3) /* the patch's sides */
#define SHORT 4

/* Constant sizes let the compiler keep a patch in registers. */
#define WITH_SOME(some, most, statement)                              \
  UNROLLED (int SOME = 1; SOME <= most; SOME++)                       \
    if (SOME == smaller(most, some)) statement

/* out[:group, :some] += basis[:length, :group]^T packed, whose columns alternate by vectors. */
INLINE void NAMED(dots)(const int group, const int some, ptrdiff_t rows, ptrdiff_t length,
                        int count, const double *basis, const double *ahead, const Vector *packed,
                        double *out) {
  Vector sums[LONG][SHORT];
  UNROLLED (int i = 0; i < group; i++)
    UNROLLED (int j = 0; j < some; j++) sums[i][j] = (Vector){0};
  for (ptrdiff_t row = 0; row < length; row += LANES, packed += some)
    UNROLLED (int i = 0; i < group; i++) {
      const Vector entries = *(const Vector *)(basis + i * rows + row);
      if (i < 2) __builtin_prefetch(ahead + i * rows + row, 0, 2);
      UNROLLED (int j = 0; j < some; j++) sums[i][j] += entries * packed[j];
    }
  UNROLLED (int i = 0; i < group; i++)
    UNROLLED (int j = 0; j < some; j++) {
      const union { Vector all; Pair pairs[LANES / 2]; } sum = {sums[i][j]};
      Pair total = sum.pairs[0];
      UNROLLED (int pair = 1; pair < LANES / 2; pair++) total += sum.pairs[pair];
      out[i + j * count] += total[0] + total[1];
    }
}

INLINE int NAMED(inner)(ptrdiff_t rows, int count, int width, const double *basis,
                        const double *block, double *out, double *buffer) {
  const int is_gram = basis == block && count == width;
  const ptrdiff_t whole = rows - rows % LANES;
  for (int first = 0, part; first < width; first += part) {
    part = smaller(width - first, 96);
    const ptrdiff_t tile = (part > SHORT ? 384 : 4000) / LANES * LANES;
    for (ptrdiff_t row = 0; row < whole; row += tile) {
      const ptrdiff_t length = smaller(tile, whole - row);
      for (int j = 0; j < part; j++) {
        const int start = j - j % SHORT, some = smaller(SHORT, part - start);
        const double *column = block + (first + j) * rows + row;
        Vector *packed = (Vector *)(buffer + start * length) + j % SHORT;
        for (ptrdiff_t at = 0; at < length; at += LANES, packed += some) {
          __builtin_prefetch(column + at + 2 * rows, 0, 2);
          *packed = *(const Vector *)(column + at);
        }
      }
      for (int i = 0, group; i < count; i += group) {
        group = count - i >= LONG ? LONG : count - i >= 2 ? 2 : 1;
        for (int j = is_gram && i > first ? (i - first) / SHORT * SHORT : 0; j < part; j += SHORT) {
#define DOTS(group)                                                         \
  NAMED(dots)(group, SOME, rows, length, count, basis + i * rows + row,     \
              basis + (i + group + j / 2 % LONG) * rows + row,              \
              (const Vector *)(buffer + j * length), out + i + (ptrdiff_t)(first + j) * count)
          WITH_SOME(part - j, SHORT, group == LONG ? DOTS(LONG) : group == 2 ? DOTS(2) : DOTS(1));
#undef DOTS
        }
      }
    }
  }
  for (ptrdiff_t j = 0; j < width; j++)
    for (int i = 0; i < count; i++)
      for (ptrdiff_t row = whole; row < rows; row++)
        out[i + j * count] += basis[i * rows + row] * block[j * rows + row];
  return 0;
}

/* block[:SHORT LANES, :some] = or += basis weights, for `count` columns `stride` apart. */
INLINE void NAMED(patch)(const int some, ptrdiff_t rows, int count, const double *basis,
                         ptrdiff_t stride, const double *weights, int all, int adds,
                         double *block) {
  Vector sums[SHORT][LONG];
  UNROLLED (int i = 0; i < SHORT; i++)
    UNROLLED (int j = 0; j < some; j++) {
      sums[i][j] = (Vector){0};
      __builtin_prefetch(block + j * rows + (2 * SHORT + i) * LANES, 1);
    }
  for (int p = 0; p < count; p++)
    UNROLLED (int j = 0; j < some; j++)
      UNROLLED (int i = 0; i < SHORT; i++)
        sums[i][j] += ((const Vector *)(basis + p * stride))[i] * weights[p + j * all];
  UNROLLED (int j = 0; j < some; j++)
    UNROLLED (int i = 0; i < SHORT; i++) {
      Vector *target = (Vector *)(block + j * rows) + i;
      if (adds) sums[i][j] += *target;
      *target = sums[i][j];
    }
}

INLINE int NAMED(combine)(ptrdiff_t rows, int count, int width, const double *basis,
                          const double *weights, int adds, double *block, double *buffer) {
  enum { STRIP = SHORT * LANES, STREAMS = 10, NARROW = 14 }; /* tuned with 4 lanes */
  /* A narrow block reads the basis only once, and so in place, a few long columns at a time. */
  const int is_apart = block >= basis + count * rows || basis >= block + width * rows;
  const int is_narrow = width <= NARROW && is_apart;
  const ptrdiff_t whole = rows - rows % STRIP;
  const ptrdiff_t tile = (is_narrow ? 2048 : BUFFER / count) / STRIP * STRIP;
  for (ptrdiff_t row = 0; row < whole; row += tile) {
    const ptrdiff_t length = smaller(tile, whole - row);
    if (is_narrow) {
      for (int p = 0; p < count; p += STREAMS)
        for (ptrdiff_t at = row; at < row + length; at += STRIP)
          for (ptrdiff_t j = 0; j < width; j += LONG)
            WITH_SOME(width - j, LONG, NAMED(patch)(SOME, rows, smaller(STREAMS, count - p),
                                                    basis + p * rows + at, rows,
                                                    weights + p + j * count, count, adds || p,
                                                    block + j * rows + at));
      continue;
    }
    for (int p = 0; p < count; p++)
      for (ptrdiff_t at = 0; at < length; at += STRIP)
        UNROLLED (int i = 0; i < SHORT; i++) {
          const double *from = basis + p * rows + row + at + i * LANES;
          __builtin_prefetch(from + 2 * rows, 0, 2);
          ((Vector *)(buffer + at * count))[SHORT * p + i] = *(const Vector *)from;
        }
    for (ptrdiff_t j = 0; j < width; j += LONG)
      for (ptrdiff_t at = 0; at < length; at += STRIP)
        WITH_SOME(width - j, LONG, NAMED(patch)(SOME, rows, count, buffer + at * count, STRIP,
                                                weights + j * count, count, adds,
                                                block + j * rows + row + at));
  }
  for (ptrdiff_t row = whole; row < rows; row++) {
    for (int p = 0; p < count; p++) buffer[p] = basis[p * rows + row];
    for (ptrdiff_t j = 0; j < width; j++) {
      double sum = 0;
      for (int p = 0; p < count; p++) sum += buffer[p] * weights[p + j * count];
      block[j * rows + row] = adds ? block[j * rows + row] + sum : sum;
    }
  }
  return 0;
}

#undef WITH_SOME
#undef SHORT
#undef LONG
#undef Vector
#undef LANES
#undef NAMED
