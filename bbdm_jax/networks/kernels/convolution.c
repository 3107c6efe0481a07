// 3x3 convolution, padded by one pixel, by Winograd's F(4x4, 3x3). ../winograd.py explains the method.
//
// A few tiles at a time are transformed, multiplied and transformed back, so they never leave the cache.
// The points along each axis are 0, 1, -1, 2, -2 and infinity.

#include "product.h"

enum {
  POINTS = 36,
  TILES = 18,         // In a block.
  SUMMED_TILES = 32,  // In a block of the kernel's gradient, where they are the product's inner axis.
  PART_TILES = 256,   // In a thread's part of that gradient's sum,
  MAX_PARTS = 8,     // unless that makes more parts than this.
};

// [n, height >> halved, width >> halved, channels]. A halved image is read with each pixel doubled along
// both axes, and written as the sums of 2x2 blocks.
typedef struct {
  float *data;
  long n, height, width, channels;
  bool halved;
} Images;

static Images images_of(const XLA_FFI_Buffer *array, const XLA_FFI_Buffer *whole) {
  const int64_t *sides = whole->dims;
  return (Images){array->data, sides[0], sides[1], sides[2], array->dims[3], array->dims[1] != sides[1]};
}

static long tiles_in(const Images *x) { return x->n * parts_of(x->height, 4) * parts_of(x->width, 4); }

// The side x side pixels that are centred on a tile, with `outside` beyond the image's edge.
INLINE void find_pixels(const Images *x, long tile, int side, float *outside, float **pixels) {
  long across = parts_of(x->width, 4), down = parts_of(x->height, 4), margin = (side - 4) / 2;
  long top = tile / across % down * 4 - margin, left = tile % across * 4 - margin;
  long image = tile / across / down, offsets[6];
  for (int k = 0; k < side; k++)
    offsets[k] = left + k >= 0 && left + k < x->width ? ((left + k) >> x->halved) * x->channels : -1;
  for (long row = top; row < top + side; row++) {
    long start =
        (image * (x->height >> x->halved) + (row >> x->halved)) * (x->width >> x->halved) * x->channels;
    bool inside = row >= 0 && row < x->height;
    UNROLLED for (int k = 0; k < side; k++) {
      *pixels++ = inside && offsets[k] >= 0 ? x->data + start + offsets[k] : outside;
    }
  }
}

// A matrix at each point. `apart` is kept off the multiples of a page, which share a set of the cache.
typedef struct {
  float *data;
  long columns, apart;
} Points;

static Points new_points(long rows, long columns) {
  long apart = rounded_up(rows * columns, 32) + 16;
  return (Points){floats(POINTS * apart), columns, apart};
}

// Pixels that come in equal pairs give zero at the point -1, and sums of pairs take nothing from it.
static bool is_idle(int point, bool halved) { return halved && (point / 6 == 2 || point % 6 == 2); }

// The transforms along one axis. Each writes its results `apart` floats from each other.

INLINE void spread_inputs(const Vector x[6], float *to, long apart) {
  Vector even = x[4] - 4 * x[2], odd = x[3] - 4 * x[1], near = x[4] - x[2], far = x[3] - x[1];
  store(to, 4 * (x[0] - x[2]) + near);
  store(to + apart, even + odd);
  store(to + 2 * apart, even - odd);
  store(to + 3 * apart, near + 2 * far);
  store(to + 4 * apart, near - 2 * far);
  store(to + 5 * apart, x[5] - x[3] - 4 * far);
}

INLINE void spread_taps(const Vector x[3], float *to, long apart) {
  Vector ends = (x[0] + x[2]) * (-1.f / 6), weighted = x[0] * (1.f / 24) + x[2] * (1.f / 6);
  store(to, x[0] * .25f);
  store(to + apart, ends - x[1] * (1.f / 6));
  store(to + 2 * apart, ends + x[1] * (1.f / 6));
  store(to + 3 * apart, weighted + x[1] * (1.f / 12));
  store(to + 4 * apart, weighted - x[1] * (1.f / 12));
  store(to + 5 * apart, x[2]);
}

INLINE void collect_taps(const Vector x[6], float *to, long apart) {
  Vector ones = x[1] + x[2], twos = x[3] + x[4];
  store(to, x[0] * .25f - ones * (1.f / 6) + twos * (1.f / 24));
  store(to + apart, (x[2] - x[1]) * (1.f / 6) + (x[3] - x[4]) * (1.f / 12));
  store(to + 2 * apart, (twos - ones) * (1.f / 6) + x[5]);
}

INLINE void spread_outputs(const Vector x[4], float *to, long apart) {
  Vector even = x[0] + x[2], odd = x[1] + x[3], even2 = x[0] + 4 * x[2], odd2 = x[1] + 4 * x[3];
  store(to, x[0]);
  store(to + apart, even + odd);
  store(to + 2 * apart, even - odd);
  store(to + 3 * apart, even2 + 2 * odd2);
  store(to + 4 * apart, even2 - 2 * odd2);
  store(to + 5 * apart, x[3]);
}

INLINE void collect_outputs(const Vector x[6], float *to, long apart) {
  Vector even = x[1] + x[2], odd = x[1] - x[2], even2 = x[3] + x[4], odd2 = x[3] - x[4];
  store(to, x[0] + even + even2);
  store(to + apart, odd + 2 * odd2);
  store(to + 2 * apart, even + 4 * even2);
  store(to + 3 * apart, odd + 8 * odd2 + x[5]);
}

// Apply one of them along both axes of a square whose element k is `element`. The result is written to `to`.
#define BOTH_AXES(transform, before, after, element, to, apart)    \
  do {                                                             \
    Vector half[after][before], line[before];                      \
    UNROLLED for (int column = 0; column < before; column++) {     \
      UNROLLED for (int row = 0; row < before; row++) {            \
        int k = row * before + column;                             \
        line[row] = element;                                       \
      }                                                            \
      transform(line, (float *)&half[0][column], before * LANES);  \
    }                                                              \
    UNROLLED for (int row = 0; row < after; row++)                 \
        transform(half[row], (to) + row * after * (apart), apart); \
  } while (0)

// The offset at which each pixel has a whole vector of its channels from c on. Where it has too few, they are
// copied to `padded`, and the pixel is pointed there.
INLINE long whole_vectors(float **pixels, int count, long c, long channels, Vector *padded) {
  if (__builtin_expect(c + LANES <= channels, 1)) return c;
  for (int k = 0; k < count; k++) {
    padded[k] = c < channels ? load_few(pixels[k] + c, channels - c) : (Vector){0};
    pixels[k] = (float *)&padded[k];
  }
  return 0;
}

// Of an input's tiles, which have a side of 6 with their margin, or of a gradient's, which have a side of 4.
INLINE void to_points(const Images *x, const int side, long first, long count, Points points) {
  const long channels = x->channels;
  float *pixels[36], zeros[channels];
  Vector padded[36];
  memset(zeros, 0, sizeof zeros);
  for (long t = 0; t < count; t++) {
    find_pixels(x, first + t, side, zeros, pixels);
    float *to = points.data + t * points.columns;
    for (long c = 0; c < points.columns; c += LANES) {
      long at = whole_vectors(pixels, side * side, c, channels, padded);
      if (side == 6)
        BOTH_AXES(spread_inputs, 6, 6, load(pixels[k] + at), to + c, points.apart);
      else
        BOTH_AXES(spread_outputs, 4, 6, load(pixels[k] + at), to + c, points.apart);
    }
  }
}

static void inputs_to_points(const Images *x, long first, long count, Points points) {
  to_points(x, 6, first, count, points);
}

static void points_to_outputs(Points points, const float *bias, const Images *y, long first, long count) {
  float *pixels[16];
  long channels = y->channels;
  for (long t = 0; t < count; t++) {
    find_pixels(y, first + t, 4, NULL, pixels);
    const float *from = points.data + t * points.columns;
    for (long c = 0; c < channels; c += LANES) {
      Vector tile[16], added = get(bias, c, channels);
      BOTH_AXES(collect_outputs, 6, 4, load(from + k * points.apart + c), (float *)tile, LANES);
      if (y->halved)
        for (int block = 0; block < 4; block++) {
          int k = block / 2 * 8 + block % 2 * 2;
          put(pixels[k], c, channels, tile[k] + tile[k + 1] + tile[k + 4] + tile[k + 5]);
        }
      else
        for (int k = 0; k < 16; k++) put(pixels[k], c, channels, tile[k] + added);
    }
  }
}

typedef struct {
  Images x, y;
  const float *kernel, *bias;
  Points taps;  // Panel by panel, each [inputs, PANEL].
} Convolution;

static bool transform_panel(const void *work, long panel) {
  const Convolution *job = work;
  long inputs = job->x.channels, outputs = job->y.channels, apart = job->taps.apart;
  for (long i = 0; i < inputs; i++)
    for (long c = 0; c < PANEL; c += LANES) {
      const float *from = job->kernel + i * outputs;
      float *to = job->taps.data + (panel * inputs + i) * PANEL + c;
      BOTH_AXES(spread_taps, 3, 6, get(from + k * inputs * outputs, panel * PANEL + c, outputs), to, apart);
    }
  return true;
}

static bool convolve_block(const void *work, long block) {
  const Convolution *job = work;
  long inputs = job->x.channels, first = block * TILES, count = least(TILES, tiles_in(&job->x) - first);
  Points x = new_points(count, rounded_up(inputs, LANES)), y = new_points(count, job->taps.columns);
  bool fits = x.data && y.data;
  if (fits) {
    inputs_to_points(&job->x, first, count, x);
    for (int p = 0; p < POINTS; p++) {
      float *from = x.data + p * x.apart, *to = y.data + p * y.apart;
      if (is_idle(p, job->x.halved || job->y.halved))
        memset(to, 0, count * y.columns * sizeof(float));
      else
        for (long c = 0; c < y.columns; c += PANEL) {
          const float *panel = job->taps.data + p * job->taps.apart + c * inputs;
          multiply_panel((Panel){from, panel, to + c, inputs, x.columns, 1, PANEL, y.columns, false}, count);
        }
    }
    points_to_outputs(y, job->bias, &job->y, first, count);
  }
  free(x.data), free(y.data);
  return fits;
}

static bool convolve_all(const Call *call, Images x, const float *kernel, const float *bias, Images y) {
  Convolution job = {x, y, kernel, bias, new_points(x.channels, rounded_up(y.channels, PANEL))};
  bool whole = job.taps.data && run_tasks(call, transform_panel, &job, job.taps.columns / PANEL) &&
               run_tasks(call, convolve_block, &job, parts_of(tiles_in(&x), TILES));
  free(job.taps.data);
  return whole;
}

// (x, kernel, bias) -> y. If y is twice the size, x is upsampled.
static bool convolve(const Call *call) {
  const XLA_FFI_Buffer *x = argument(call, 0), *y = result(call, 0);
  return convolve_all(call, images_of(x, y), argument(call, 1)->data, argument(call, 2)->data,
                      images_of(y, y));
}
EXPORT(convolve)

// (gradient, kernel) -> x's gradient: the convolution with the kernel flipped and transposed.
static bool input_grad(const Call *call) {
  const XLA_FFI_Buffer *given = argument(call, 0);
  Images grad = images_of(given, given), found = images_of(result(call, 0), given);
  long inputs = found.channels, outputs = grad.channels;
  const float *kernel = argument(call, 1)->data;
  float *flipped = floats(9 * inputs * outputs);
  if (!flipped) return false;
  for (long k = 0; k < 9; k++)
    transpose(matrix(kernel + (8 - k) * inputs * outputs, inputs, outputs), flipped + k * inputs * outputs,
              inputs);
  bool whole = convolve_all(call, grad, flipped, NULL, found);
  free(flipped);
  return whole;
}
EXPORT(input_grad)

// Each part of the tiles has sums of its own: the kernel's gradient, then the bias's. The shapes alone set
// the parts, so the result does not depend on the threads.
typedef struct {
  Images x, grad;
  long parts, size;
  float *sums;
} WeightGrads;

static bool sum_part(const void *work, long part) {
  const WeightGrads *job = work;
  long inputs = job->x.channels, outputs = job->grad.channels, tiles = tiles_in(&job->x);
  long start = tiles * part / job->parts, end = tiles * (part + 1) / job->parts;
  long most = least(SUMMED_TILES, end - start);
  Points x = new_points(most, rounded_up(inputs, LANES));
  Points grad = new_points(most, rounded_up(outputs, PANEL));
  Points taps = new_points(inputs, grad.columns);
  float *of_kernel = job->sums + part * job->size, *of_bias = of_kernel + 9 * inputs * outputs;
  bool fits = x.data && grad.data && taps.data;
  memset(of_bias, 0, outputs * sizeof(float));
  for (long first = start; fits && first < end; first += most) {
    long count = least(most, end - first);
    inputs_to_points(&job->x, first, count, x);
    to_points(&job->grad, 4, first, count, grad);
    for (int p = 0; p < POINTS; p++) {
      float *a = x.data + p * x.apart, *b = grad.data + p * grad.apart, *to = taps.data + p * taps.apart;
      long inner = is_idle(p, job->x.halved) ? 0 : count;
      for (long c = 0; c < grad.columns; c += PANEL)
        multiply_panel(
            (Panel){a, b + c, to + c, inner, 1, x.columns, grad.columns, taps.columns, first > start},
            inputs);
    }
    const float *totals = grad.data + 7 * grad.apart;  // At the point (1, 1), a tile is summed.
    for (long c = 0; c < outputs; c += LANES) {
      Vector sum = {0};
      for (long t = 0; t < count; t++) sum += load(totals + t * grad.columns + c);
      put(of_bias, c, outputs, get(of_bias, c, outputs) + sum);
    }
  }
  for (long i = 0; fits && i < inputs; i++)
    for (long c = 0; c < outputs; c += LANES) {
      const float *from = taps.data + i * taps.columns + c;
      Vector kernel[9];
      BOTH_AXES(collect_taps, 6, 3, load(from + k * taps.apart), (float *)kernel, LANES);
      for (int k = 0; k < 9; k++) put(of_kernel + (k * inputs + i) * outputs, c, outputs, kernel[k]);
    }
  free(x.data), free(grad.data), free(taps.data);
  return fits;
}

static void add_parts(const WeightGrads *job, long from, long count, float *to) {
  for (long k = 0; k < count; k += LANES) {
    Vector sum = {0};
    for (long part = 0; part < job->parts; part++) sum += get(job->sums + part * job->size + from, k, count);
    put(to, k, count, sum);
  }
}

// (x, gradient) -> the gradients of the kernel and of the bias.
static bool weight_grads(const Call *call) {
  const XLA_FFI_Buffer *given = argument(call, 1);
  Images x = images_of(argument(call, 0), given), grad = images_of(given, given);
  long weights = 9 * x.channels * grad.channels, size = weights + grad.channels;
  long parts = least(MAX_PARTS, parts_of(tiles_in(&x), PART_TILES));
  WeightGrads job = {x, grad, parts, size, floats(parts * size)};
  bool whole = job.sums && run_tasks(call, sum_part, &job, parts);
  if (whole) {
    add_parts(&job, 0, weights, result(call, 0)->data);
    add_parts(&job, weights, grad.channels, result(call, 1)->data);
  }
  free(job.sums);
  return whole;
}
EXPORT(weight_grads)
