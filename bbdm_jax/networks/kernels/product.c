// The products of product.h, in blocks, with the ragged edges copied out.

#include "product.h"

enum { ROWS = 96, INNER = 128 };  // Of the part of `a` that is used again for every panel.

void multiply(Matrix a, Matrix b, float *to) {
  float packed[INNER * PANEL], edge[ROWS * PANEL];
  for (long top = 0; top < a.rows; top += ROWS)
    for (long start = 0; start < a.columns; start += INNER)
      for (long left = 0; left < b.columns; left += PANEL) {
        long rows = least(ROWS, a.rows - top), inner = least(INNER, a.columns - start);
        long columns = least(PANEL, b.columns - left);
        const float *own = b.data + start * b.down + left * b.across;
        float *corner = to + top * b.columns + left;
        Panel p = {a.data + top * a.down + start * a.across,
                   own,
                   corner,
                   inner,
                   a.down,
                   a.across,
                   b.down,
                   b.columns,
                   start > 0};
        if (columns < PANEL || b.across != 1) {
          p.b = memset(packed, 0, inner * PANEL * sizeof(float)), p.b_inner = PANEL;
          for (long c = 0; c < columns; c++)
            for (long k = 0; k < inner; k++) packed[k * PANEL + c] = own[k * b.down + c * b.across];
        }
        if (columns < PANEL) p.c = edge, p.c_row = PANEL, p.adds = false;
        multiply_panel(p, rows);
        for (long r = 0; columns < PANEL && r < rows; r++)
          for (long c = 0; c < columns; c++)
            corner[r * b.columns + c] = edge[r * PANEL + c] + (start ? corner[r * b.columns + c] : 0);
      }
}

void transpose(Matrix m, float *to) {
  for (long top = 0; top < m.rows; top += 16)
    for (long c = 0; c < m.columns; c++)
      for (long r = top; r < least(top + 16, m.rows); r++)
        to[c * m.rows + r] = m.data[r * m.down + c * m.across];
}
