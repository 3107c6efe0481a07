// Matrix products, for matrices that are small enough to stay in the cache.
#pragma once

#include "call.h"
#include "vector.h"

enum { PANEL = 2 * LANES };  // The columns of a product that are held in registers.

// c[rows, PANEL] = a[rows, inner] b[inner, PANEL], or += if it `adds`. The steps are in floats.
typedef struct {
  const float *a, *b;
  float *c;
  long inner, a_row, a_inner, b_inner, c_row;
  bool adds;
} Panel;

INLINE void multiply_rows(const Panel *p, long first, const int rows) {
  const float *a = p->a + first * p->a_row, *b = p->b;
  float *c = p->c + first * p->c_row;
  Vector sums[6][2];
  UNROLLED for (int r = 0; r < rows; r++) sums[r][0] = sums[r][1] = (Vector){0};
  for (long k = p->inner; k; k--, a += p->a_inner, b += p->b_inner) {
    Vector left = load(b), right = load(b + LANES);
    UNROLLED for (int r = 0; r < rows; r++) {
      sums[r][0] += a[r * p->a_row] * left;
      sums[r][1] += a[r * p->a_row] * right;
    }
  }
  UNROLLED for (int r = 0; r < rows; r++, c += p->c_row) {
    if (p->adds) sums[r][0] += load(c), sums[r][1] += load(c + LANES);
    store(c, sums[r][0]);
    store(c + LANES, sums[r][1]);
  }
}

INLINE void multiply_panel(Panel p, long rows) {
  long first = 0;
  for (; rows - first >= 6 && rows - first != 8; first += 6) multiply_rows(&p, first, 6);
  for (; rows - first >= 4; first += 4) multiply_rows(&p, first, 4);
  for (; first < rows; first++) multiply_rows(&p, first, 1);
}

// Element (r, c) is data[r * down + c * across].
typedef struct {
  const float *data;
  long rows, columns, down, across;
} Matrix;

INLINE Matrix matrix(const float *data, long rows, long columns) {
  return (Matrix){data, rows, columns, columns, 1};
}
INLINE Matrix transposed(Matrix m) { return (Matrix){m.data, m.columns, m.rows, m.across, m.down}; }

// to = a b, for any shapes. Only `a` may be `transposed`.
void multiply(Matrix a, Matrix b, float *to);

// The same in fewer operations, for a product that is known to be symmetric.
void multiply_to_symmetric(Matrix a, Matrix b, float *to);

// Write m's transpose to `to`, whose rows are `apart` floats from each other. m may not be `transposed`.
void transpose(Matrix m, float *to, long apart);
