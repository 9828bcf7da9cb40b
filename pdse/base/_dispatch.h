/* One binary serves all of a cluster's nodes: each kernel picks its instructions when it is called.
 *
 * KERNEL(name, body, (int a, int b), a, b) exports `int name(int a, int b)`. That runs
 * `body(lanes, a, b)` as compiled for the processor at hand, whose vectors hold so many doubles.
 * The body and all that it calls must be INLINE.
 */
#ifndef PDSE_DISPATCH_H
#define PDSE_DISPATCH_H

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16") for

#ifndef MOST_LANES /* which tests lower */
#define MOST_LANES 8
#endif

#if defined(__x86_64__)
#define HAS(feature) __builtin_cpu_supports(feature)
#define KERNEL(name, body, parameters, ...)                                            \
  __attribute__((target("avx512f,avx512vl,fma"))) static int name##_8 parameters {     \
    return body(8, __VA_ARGS__);                                                       \
  }                                                                                    \
  __attribute__((target("avx2,fma"))) static int name##_4 parameters {                 \
    return body(4, __VA_ARGS__);                                                       \
  }                                                                                    \
  int name parameters {                                                                \
    if (MOST_LANES >= 8 && HAS("avx512vl")) return name##_8(__VA_ARGS__);              \
    if (MOST_LANES >= 4 && HAS("avx2") && HAS("fma")) return name##_4(__VA_ARGS__);    \
    return body(2, __VA_ARGS__);                                                       \
  }
#else
#define KERNEL(name, body, parameters, ...) \
  int name parameters { return body(2, __VA_ARGS__); }
#endif

#endif
