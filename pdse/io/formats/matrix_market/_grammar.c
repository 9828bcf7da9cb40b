/* Runs the automaton of grammar.py over lines of text. */
#include <stdint.h>
#include <string.h>

enum { LANES = 6 };

/* Whether the text leads from state 0 back to state 0, as each of its lines must.
 * moves[state + byte] is the next state. One move waits for the one before it, so the text is cut
 * at line ends into lanes that advance side by side. */
int pdse_accepts(const uint16_t *moves, const unsigned char *text, size_t length) {
  const unsigned char *const end = text + length, *starts[LANES + 1] = {text};
  size_t states[LANES] = {0}, shortest = length, left_over = 0;
  for (int lane = 0; lane < LANES; lane++) {
    const unsigned char *const aim = starts[lane] + (end - starts[lane]) / (LANES - lane);
    const unsigned char *const line_end = memchr(aim, '\n', end - aim);
    starts[lane + 1] = line_end ? line_end + 1 : end;
    const size_t size = starts[lane + 1] - starts[lane];
    if (size < shortest) shortest = size;
  }
  for (size_t at = 0; at < shortest; at++)
    for (int lane = 0; lane < LANES; lane++) states[lane] = moves[states[lane] + starts[lane][at]];
  for (int lane = 0; lane < LANES; lane++) {
    size_t state = states[lane];
    for (const unsigned char *at = starts[lane] + shortest; at < starts[lane + 1]; at++)
      state = moves[state + *at];
    left_over |= state;
  }
  return !left_over;
}
