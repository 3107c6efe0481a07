// The products of product.h, in blocks, with the ragged edges copied out.

#include "product.h"

enum { ROWS = 96, INNER = 128 };  // Of the part of `a` that is used again for every panel.

// With `lower`, each panel starts at the diagonal.
static void multiply_blocks(Matrix a, Matrix b, float *to, bool lower) {
  float packed[INNER * PANEL], edge[ROWS * PANEL];
  for (long block = 0; block < a.rows; block += ROWS)
    for (long start = 0; start < a.columns; start += INNER)
      for (long left = 0; left < b.columns; left += PANEL) {
        long top = lower && left > block ? left : block, rows = least(block + ROWS, a.rows) - top;
        long inner = least(INNER, a.columns - start), columns = least(PANEL, b.columns - left);
        if (rows <= 0) break;
        const float *own = b.data + start * b.down + left, *first = a.data + top * a.down + start * a.across;
        float *corner = to + top * b.columns + left;
        Panel p = {first, own, corner, inner, a.down, a.across, b.down, b.columns, start > 0};
        if (columns < PANEL) {
          p.b = memset(packed, 0, inner * PANEL * sizeof(float)), p.b_inner = PANEL;
          for (long k = 0; k < inner; k++)
            memcpy(packed + k * PANEL, own + k * b.down, columns * sizeof(float));
          p.c = edge, p.c_row = PANEL, p.adds = false;
        }
        multiply_panel(p, rows);
        for (long r = 0; columns < PANEL && r < rows; r++)
          for (long c = 0; c < columns; c++)
            corner[r * b.columns + c] = edge[r * PANEL + c] + (start ? corner[r * b.columns + c] : 0);
      }
}

void multiply(Matrix a, Matrix b, float *to) { multiply_blocks(a, b, to, false); }

void multiply_to_symmetric(Matrix a, Matrix b, float *to) {
  long side = a.rows;
  multiply_blocks(a, b, to, true);
  for (long left = 0, top = PANEL; top < side; left += PANEL, top += PANEL)
    transpose((Matrix){to + top * side + left, side - top, PANEL, side, 1}, to + left * side + top, side);
}

typedef float Four __attribute__((vector_size(16)));

// Of 4x4 floats, by interleaving its rows twice.
INLINE void transpose_square(const float *from, long down, float *to, long apart) {
  Four rows[4];
  UNROLLED for (int r = 0; r < 4; r++) memcpy(&rows[r], from + r * down, sizeof(Four));
  UNROLLED for (int round = 0; round < 2; round++) {
    Four a = rows[0], b = rows[1], c = rows[2], d = rows[3];
    rows[0] = (Four){a[0], c[0], a[1], c[1]}, rows[1] = (Four){a[2], c[2], a[3], c[3]};
    rows[2] = (Four){b[0], d[0], b[1], d[1]}, rows[3] = (Four){b[2], d[2], b[3], d[3]};
  }
  UNROLLED for (int r = 0; r < 4; r++) memcpy(to + r * apart, &rows[r], sizeof(Four));
}

void transpose(Matrix m, float *to, long apart) {
  long rows = m.rows / 4 * 4, columns = m.columns / 4 * 4;
  for (long r = 0; r < rows; r += 4)
    for (long c = 0; c < columns; c += 4)
      transpose_square(m.data + r * m.down + c, m.down, to + c * apart + r, apart);
  for (long r = 0; r < m.rows; r++)
    for (long c = r < rows ? columns : 0; c < m.columns; c++) to[c * apart + r] = m.data[r * m.down + c];
}
