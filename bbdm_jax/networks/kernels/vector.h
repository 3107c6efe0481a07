// LANES floats at once, in the vector extension of GCC and Clang.
#pragma once

#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")

typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

INLINE Vector load(const float *from) { return *(const Vector *)from; }
INLINE void store(float *to, Vector values) { *(Vector *)to = values; }

static __attribute__((noinline, unused)) Vector load_few(const float *from, long count) {
  Vector values = {0};
  for (long k = 0; k < count; k++) values[k] = from[k];
  return values;
}

static __attribute__((noinline, unused)) void store_few(float *to, long count, Vector values) {
  for (long k = 0; k < count; k++) to[k] = values[k];
}

// The floats from `first` on in a row of `length`. Past its end, and in a NULL row, all are zero and stay so.

INLINE Vector get(const float *row, long first, long length) {
  if (__builtin_expect(!row, 0)) return (Vector){0};
  return __builtin_expect(first + LANES <= length, 1) ? load(row + first)
                                                      : load_few(row + first, length - first);
}

INLINE void put(float *row, long first, long length, Vector values) {
  if (__builtin_expect(!row, 0)) return;
  if (__builtin_expect(first + LANES <= length, 1))
    store(row + first, values);
  else
    store_few(row + first, length - first, values);
}
