/* The symbolic analysis of a multifrontal factorization. fronts.py owns all arrays.
 *
 * The graph is the pattern of A + A^T by rows, in the matrix's own numbering. Unknown order[j] is
 * the j-th to be eliminated, and `position` is the inverse of that.
 */
#include <stdint.h>

typedef struct {
  const int32_t *starts, *columns;
} Pattern;

#define FOR_NEIGHBOURS(i, j)                                                      \
  for (int32_t at = graph.starts[order[j]], i;                                    \
       at < graph.starts[order[j] + 1] && (i = position[graph.columns[at]], 1); at++)

/* The root of j's set, which then becomes the link of all on the way. */
static int32_t find(int32_t *link, int32_t j) {
  int32_t root = j;
  while (link[root] != root) root = link[root];
  for (int32_t next; j != root; j = next) next = link[j], link[j] = root;
  return root;
}

/* Liu's elimination tree. A root's parent is n. */
static void build_tree(int32_t n, Pattern graph, const int32_t *order, const int32_t *position,
                       int32_t *parent, int32_t *link) {
  for (int32_t j = 0; j < n; j++) {
    parent[j] = n, link[j] = j;
    FOR_NEIGHBOURS(i, j) if (i < j) {
      const int32_t root = find(link, i);
      if (root != j) parent[root] = link[root] = j;
    }
  }
}

/* Renumber, so that the subtree of j is lowest[j], ..., j. Siblings keep their order. */
static void postorder(int32_t n, int32_t *order, int32_t *position, int32_t *parent,
                      int32_t *lowest, int32_t *work) {
  int32_t *size = work, *end = size + n + 1, *label = end + n + 1;
  for (int32_t j = 0; j <= n; j++) size[j] = 1;
  for (int32_t j = 0; j < n; j++) size[parent[j]] += size[j];
  end[n] = label[n] = n;
  for (int32_t j = n - 1; j >= 0; j--) {
    end[j] = label[j] = end[parent[j]] - 1;
    end[parent[j]] -= size[j];
    lowest[label[j]] = label[j] + 1 - size[j];
  }
  for (int32_t j = 0; j < n; j++) end[label[j]] = label[parent[j]];
  for (int32_t j = 0; j < n; j++) parent[j] = end[j], position[j] = label[position[j]];
  for (int32_t j = 0; j < n; j++) order[position[j]] = j;
}

/* The entries in each column of L, with its diagonal, after Gilbert, Ng and Peyton (SIAM J. Matrix
 * Anal. Appl. 15, 1994). Row i of L is a subtree. Its leaves add 1, and the common ancestors of
 * consecutive leaves and the parent of i take 1 away, so that the sum below a column is its count.
 */
static void count_columns(int32_t n, Pattern graph, const int32_t *order, const int32_t *position,
                          const int32_t *parent, const int32_t *lowest, int32_t *counts,
                          int32_t *work) {
  int32_t *link = work, *last_leaf = link + n + 1;
  for (int32_t j = 0; j < n; j++) link[j] = j, last_leaf[j] = -1, counts[j] = lowest[j] == j;
  link[n] = n, counts[n] = 0;
  for (int32_t j = 0; j < n; j++) {
    counts[parent[j]]--;
    FOR_NEIGHBOURS(i, j) if (i > j && last_leaf[i] < lowest[j]) {
      counts[j]++;
      if (last_leaf[i] >= 0) counts[find(link, last_leaf[i])]--;
      last_leaf[i] = j;
    }
    link[j] = parent[j];
  }
  for (int32_t j = 0; j < n; j++)
    if (parent[j] < n) counts[parent[j]] += counts[j];
}

/* Turns the order into a postorder, and gives each column's front. A column joins the front of its
 * last child if that adds at most `zeros` explicit zeros. `work` holds 4 (n + 1) numbers.
 */
int pdse_group(int32_t n, const int32_t *starts, const int32_t *columns, int32_t zeros,
               int32_t *order, int32_t *position, int32_t *parent, int32_t *counts, int32_t *front,
               int32_t *work) {
  const Pattern graph = {starts, columns};
  int32_t *lowest = work + 3 * ((int64_t)n + 1);
  for (int32_t j = 0; j < n; j++) position[order[j]] = j;
  build_tree(n, graph, order, position, parent, work);
  postorder(n, order, position, parent, lowest, work);
  count_columns(n, graph, order, position, parent, lowest, counts, work);
  int64_t pivots = 0;
  for (int32_t j = 0, count = 0; j < n; j++, pivots++) {
    if (!j || parent[j - 1] != j || pivots * (counts[j] + 1 - counts[j - 1]) > zeros)
      count++, pivots = 0;
    front[j] = count - 1;
  }
  return 0;
}

/* Each front's rows, ascending: row i is in the fronts on the paths from its entries up to i. */
int pdse_list_rows(int32_t n, const int32_t *starts, const int32_t *columns, const int32_t *order,
                   const int32_t *position, const int32_t *front, const int32_t *parent,
                   int64_t *ends, int32_t *rows) {
  const Pattern graph = {starts, columns};
  for (int32_t i = 0; i < n; i++) rows[ends[front[i]]++] = i;
  for (int32_t i = 0; i < n; i++)
    FOR_NEIGHBOURS(j, i) if (j < i)
      for (int32_t s = front[j]; s != front[i] && rows[ends[s] - 1] != i; s = parent[s])
        rows[ends[s]++] = i;
  return 0;
}

/* Sorts the matrix's entries by front: `sources` are their indices, `places` those in the front,
 * and `cuts`, which has two more elements than there are fronts and starts as zeros, their ranges.
 */
int pdse_place_entries(int32_t n, int32_t count, const int32_t *starts, const int32_t *columns,
                       const int32_t *position, const int32_t *front, const int64_t *row_starts,
                       const int32_t *rows, int32_t *cuts, int32_t *sources, int32_t *places,
                       int32_t *local) {
#define FRONT_OF(i, j) front[position[i] < position[j] ? position[i] : position[j]]
  for (int32_t i = 0; i < n; i++)
    for (int32_t at = starts[i]; at < starts[i + 1]; at++) cuts[FRONT_OF(i, columns[at]) + 2]++;
  for (int32_t s = 0; s < count; s++) cuts[s + 2] += cuts[s + 1];
  for (int32_t i = 0; i < n; i++)
    for (int32_t at = starts[i]; at < starts[i + 1]; at++) {
      const int32_t slot = cuts[FRONT_OF(i, columns[at]) + 1]++;
      sources[slot] = at, places[slot] = position[i];
    }
  for (int32_t s = 0; s < count; s++) {
    const int32_t m = (int32_t)(row_starts[s + 1] - row_starts[s]);
    for (int32_t i = 0; i < m; i++) local[rows[row_starts[s] + i]] = i;
    for (int32_t slot = cuts[s]; slot < cuts[s + 1]; slot++)
      places[slot] = local[places[slot]] + m * local[position[columns[sources[slot]]]];
  }
  return 0;
}

/* A front stays where it is until its parent has read it, so odd and even levels of the tree have a
 * stack each. Gives each front's stack and its offset there, and in `peaks` the stacks' sizes.
 */
int pdse_stack_fronts(int32_t count, const int32_t *parent, const int64_t *row_starts,
                      int8_t *stack, int64_t *offsets, int64_t *peaks) {
  int64_t tops[2] = {0, 0};
  for (int32_t s = count - 1; s >= 0; s--) {
    stack[s] = parent[s] < count && !stack[parent[s]];
    offsets[s] = -1;
  }
  for (int32_t s = 0; s < count; s++) {
    const int64_t m = row_starts[s + 1] - row_starts[s];
    const int own = stack[s];
    if (offsets[s] >= 0) tops[!own] = offsets[s]; /* where its first child stands */
    offsets[s] = tops[own];
    if (tops[own] + m * m > peaks[own]) peaks[own] = tops[own] + m * m;
    if (parent[s] == count) continue;
    if (offsets[parent[s]] < 0) offsets[parent[s]] = tops[own];
    tops[own] += m * m;
  }
  return 0;
}
