// Group and pixel normalisation with an optional SiLU, as layers.Norm defines them. Each image is a task.

#undef LANES
#define LANES 8  // It must divide the channels.

#include <math.h>

#include "call.h"
#include "vector.h"

enum {
  STRETCH = 32,  // Pixels that are summed in float32. Their sums are added in float64.
  TOGETHER = 4,  // Pixels that are worked on at once.
};

typedef unsigned Bits __attribute__((vector_size(4 * LANES)));
typedef double Wide __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

// A line is done for a few pixels before the next begins, so that their long chains of operations overlap.
#define FEW UNROLLED for (int p = 0; p < few; p++)

// exp(-z) = 2^k exp(r), with |r| <= ln(2) / 2 and Taylor's series for exp(r).
INLINE void sigmoid(const int few, const Vector *z, Vector *gate) {
  // Adding it rounds to an integer, and leaves the exponent of 2^k in the low bits.
  const float whole = 0x1.8p23f + 127;
  const Vector most = 80 + (Vector){0};
  Vector x[TOGETHER], shifted[TOGETHER], r[TOGETHER];
  FEW x[p] = __builtin_ia32_maxps256(-most, __builtin_ia32_minps256(most, z[p]));
  FEW shifted[p] = whole - x[p] * 1.44269504f;
  FEW r[p] = (whole - shifted[p]) * 0.693359375f - x[p];
  FEW r[p] -= (whole - shifted[p]) * 2.12194440e-4f;
  FEW gate[p] = 1.f / 120 + r[p] * (1.f / 720);
  FEW gate[p] = 1.f / 24 + r[p] * gate[p];
  FEW gate[p] = 1.f / 6 + r[p] * gate[p];
  FEW gate[p] = .5f + r[p] * gate[p];
  FEW gate[p] = 1 + r[p] * gate[p];
  FEW gate[p] = 1 + r[p] * gate[p];
  FEW gate[p] = 1 / (1 + gate[p] * (Vector)((Bits)shifted[p] << 23));
}

INLINE void add_to(double *sums, Vector values) { *(Wide *)sums += __builtin_convertvector(values, Wide); }

// Replace each channel's sum by its group's mean.
static void to_group_means(double *sums, long channels, long groups, long pixels) {
  long size = channels / groups;
  for (double *group = sums; group < sums + channels; group += size) {
    double total = 0;
    for (long c = 0; c < size; c++) total += group[c];
    for (long c = 0; c < size; c++) group[c] = total / (size * pixels);
  }
}

// The first four arguments are x, scale, bias and the modulation, which has a row for each image, or one for
// all.
typedef struct {
  const Call *call;
  long pixels, channels, groups;
  bool silu;
  float *grads;  // Of each image's gain and offset.
} Norm;

static float *row_of(const XLA_FFI_Buffer *array, long image) {
  return (float *)array->data + image % array->dims[0] * (size_of(array) / array->dims[0]);
}

// An image's z is gain (x - mean) / deviation + offset.
INLINE void modulate(const Norm *job, long image, float *gain, float *offset) {
  const float *scale = argument(job->call, 1)->data, *bias = argument(job->call, 2)->data;
  const float *modulation = row_of(argument(job->call, 3), image);
  for (long c = 0; c < job->channels; c++) {
    float factor = 1 + modulation[c];
    gain[c] = scale[c] * factor;
    offset[c] = bias[c] * factor + modulation[job->channels + c];
  }
}

// `start` and `end` are the offsets of a stretch of pixels, at the vector of channels from c on.
#define EACH_STRETCH                                                                            \
  for (long first = 0; first < pixels; first += STRETCH)                                        \
    for (long c = 0, start = first * channels, end = least(first + STRETCH, pixels) * channels; \
         c < channels; c += LANES, start += LANES)

// The statements for `few` pixels at a time. The offset of each is AT.
#define EACH_FEW(...)                                                                       \
  do {                                                                                      \
    long at = start;                                                                        \
    for (const int few = TOGETHER; at + (few - 1) * channels < end; at += few * channels) { \
      __VA_ARGS__                                                                           \
    }                                                                                       \
    for (const int few = 1; at < end; at += channels) {                                     \
      __VA_ARGS__                                                                           \
    }                                                                                       \
  } while (0)
#define AT (at + p * channels)

INLINE Vector added_up(const Vector sum[TOGETHER]) { return (sum[0] + sum[1]) + (sum[2] + sum[3]); }

// The same place in the next stretch. The processor does not foresee this order of reading.
#define fetch(place) __builtin_prefetch((place) + STRETCH * channels, 0, 2)

static bool normalise_image(const void *work, long image) {
  const Norm *job = work;
  const Call *call = job->call;
  const long pixels = job->pixels, channels = job->channels;
  const bool silu = job->silu;
  const float *x = row_of(argument(call, 0), image), epsilon = attribute(call, "epsilon");
  float *y = row_of(result(call, 0), image);
  float *mean = row_of(result(call, 1), image), *inverse = mean + channels;
  double *sums = calloc(3 * channels, sizeof(double));
  if (!sums) return false;
  double *squares = sums + channels;
  float *gain = (float *)(squares + channels), *offset = gain + channels;
  modulate(job, image, gain, offset);

  EACH_STRETCH {
    Vector sum[TOGETHER] = {0};
    EACH_FEW(FEW sum[p] += load(x + AT), fetch(x + AT););
    add_to(sums + c, added_up(sum));
  }
  to_group_means(sums, channels, job->groups, pixels);
  for (long c = 0; c < channels; c++) mean[c] = sums[c];
  EACH_STRETCH {
    Vector sum[TOGETHER] = {0}, centre = load(mean + c);
    EACH_FEW(FEW sum[p] += (load(x + AT) - centre) * (load(x + AT) - centre););
    add_to(squares + c, added_up(sum));
  }
  to_group_means(squares, channels, job->groups, pixels);
  for (long c = 0; c < channels; c++) inverse[c] = 1 / sqrt(squares[c] + epsilon);
  EACH_STRETCH {
    Vector centre = load(mean + c), factor = load(gain + c) * load(inverse + c), added = load(offset + c);
    EACH_FEW({
      Vector z[TOGETHER], gate[TOGETHER];
      FEW z[p] = (load(x + AT) - centre) * factor + added;
      if (silu) {
        sigmoid(few, z, gate);
        FEW z[p] *= gate[p];
      }
      FEW store(y + AT, z[p]), fetch(y + AT);
    });
  }
  free(sums);
  return true;
}

static bool pull_back_image(const void *work, long image) {
  const Norm *job = work;
  const Call *call = job->call;
  const long pixels = job->pixels, channels = job->channels;
  const bool silu = job->silu;
  const float *x = row_of(argument(call, 0), image), *grad = row_of(argument(call, 5), image);
  const float *mean = row_of(argument(call, 4), image), *inverse = mean + channels;
  float *of_x = row_of(result(call, 0), image);
  float *of_gain = job->grads + 2 * image * channels, *of_offset = of_gain + channels;
  double *sums = calloc(3 * channels, sizeof(double));
  if (!sums) return false;
  double *products = sums + channels;
  float *gain = (float *)(products + channels), *offset = gain + channels;
  modulate(job, image, gain, offset);

  EACH_STRETCH {
    Vector centre = load(mean + c), factor = load(gain + c) * load(inverse + c), added = load(offset + c);
    Vector sum = {0}, product = {0};
    EACH_FEW({
      Vector z[TOGETHER], gate[TOGETHER], of_z[TOGETHER];
      if (silu) {
        FEW z[p] = (load(x + AT) - centre) * factor + added;
        sigmoid(few, z, gate);
        FEW of_z[p] = load(grad + AT) * gate[p] * (1 + z[p] * (1 - gate[p]));
      } else {
        FEW of_z[p] = load(grad + AT);
      }
      FEW sum += of_z[p], product += of_z[p] * (load(x + AT) - centre);
      FEW store(of_x + AT, of_z[p] * factor), fetch(x + AT), fetch(grad + AT), fetch(of_x + AT);
    });
    add_to(sums + c, sum), add_to(products + c, product);
  }
  for (long c = 0; c < channels; c++) {
    of_offset[c] = sums[c], of_gain[c] = products[c] * inverse[c];
    sums[c] *= gain[c] * inverse[c], products[c] = (double)of_gain[c] * gain[c] * inverse[c] * inverse[c];
  }
  to_group_means(sums, channels, job->groups, pixels);
  to_group_means(products, channels, job->groups, pixels);
  EACH_STRETCH {
    Vector centre = load(mean + c), through_mean = __builtin_convertvector(*(Wide *)(sums + c), Vector);
    Vector through_variance = __builtin_convertvector(*(Wide *)(products + c), Vector);
    for (long at = start; at < end; at += channels)
      store(of_x + at, load(of_x + at) - (load(x + at) - centre) * through_variance - through_mean);
  }
  free(sums);
  return true;
}

INLINE float total_of(Vector values) {
  return ((values[0] + values[4]) + (values[2] + values[6])) +
         ((values[1] + values[5]) + (values[3] + values[7]));
}

// The statements for each vector of channels, from c on, of `few` pixels at a time.
#define EACH_VECTOR for (long c = 0; c < channels; c += LANES)
#define EACH_FEW_PIXELS(...)                                    \
  do {                                                          \
    long start = 0, end = job->pixels * channels;               \
    EACH_FEW(__VA_ARGS__);                                      \
  } while (0)

// For `few` pixels, one over the root mean square of each one's channels.
INLINE void inverse_lengths(const int few, const float *x, long channels, float epsilon, float *inverse) {
  Vector squares[TOGETHER] = {0};
  EACH_VECTOR FEW squares[p] += load(x + p * channels + c) * load(x + p * channels + c);
  FEW inverse[p] = 1 / sqrtf(total_of(squares[p]) / channels + epsilon);
}

static bool normalise_pixels(const void *work, long image) {
  const Norm *job = work;
  const long channels = job->channels;
  const bool silu = job->silu;
  const float *x = row_of(argument(job->call, 0), image), epsilon = attribute(job->call, "epsilon");
  float *y = row_of(result(job->call, 0), image), *gain = floats(2 * channels);
  if (!gain) return false;
  float *offset = gain + channels;
  modulate(job, image, gain, offset);
  memset(row_of(result(job->call, 1), image), 0, 2 * channels * sizeof(float));
  EACH_FEW_PIXELS({
    float inverse[TOGETHER];
    inverse_lengths(few, x + at, channels, epsilon, inverse);
    EACH_VECTOR {
      Vector z[TOGETHER], gate[TOGETHER];
      FEW z[p] = load(x + AT + c) * inverse[p] * load(gain + c) + load(offset + c);
      if (silu) {
        sigmoid(few, z, gate);
        FEW z[p] *= gate[p];
      }
      FEW store(y + AT + c, z[p]);
    }
  });
  free(gain);
  return true;
}

static bool pull_back_pixels(const void *work, long image) {
  const Norm *job = work;
  const Call *call = job->call;
  const long channels = job->channels;
  const bool silu = job->silu;
  const float *x = row_of(argument(call, 0), image), *grad = row_of(argument(call, 5), image);
  const float epsilon = attribute(call, "epsilon");
  float *of_x = row_of(result(call, 0), image);
  double *sums = calloc(3 * channels, sizeof(double));  // Of the gain's gradient, then the offset's.
  if (!sums) return false;
  float *gain = (float *)(sums + 2 * channels), *offset = gain + channels;
  modulate(job, image, gain, offset);
  EACH_FEW_PIXELS({
    float inverse[TOGETHER], along[TOGETHER];
    Vector products[TOGETHER] = {0};
    inverse_lengths(few, x + at, channels, epsilon, inverse);
    EACH_VECTOR {
      Vector unit[TOGETHER], z[TOGETHER], gate[TOGETHER], of_z[TOGETHER], sum = {0}, product = {0};
      FEW unit[p] = load(x + AT + c) * inverse[p], of_z[p] = load(grad + AT + c);
      if (silu) {
        FEW z[p] = unit[p] * load(gain + c) + load(offset + c);
        sigmoid(few, z, gate);
        FEW of_z[p] *= gate[p] * (1 + z[p] * (1 - gate[p]));
      }
      FEW sum += of_z[p], product += of_z[p] * unit[p];
      FEW of_z[p] *= load(gain + c) * inverse[p];
      FEW store(of_x + AT + c, of_z[p]), products[p] += of_z[p] * unit[p];
      add_to(sums + c, product), add_to(sums + channels + c, sum);
    }
    FEW along[p] = total_of(products[p]) * inverse[p] / channels;
    EACH_VECTOR FEW store(of_x + AT + c, load(of_x + AT + c) - load(x + AT + c) * along[p]);
  });
  for (long c = 0; c < 2 * channels; c++) job->grads[2 * image * channels + c] = sums[c];
  free(sums);
  return true;
}

// With no groups, each pixel is normalised by itself.
static Norm norm_of(const Call *call) {
  const int64_t *sides = argument(call, 0)->dims;
  return (Norm){call, sides[1] * sides[2], sides[3], attribute(call, "groups"), attribute(call, "silu")};
}

// (x, scale, bias, modulation) -> y, and for each image each channel's mean, then its inverse deviation.
static bool normalise(const Call *call) {
  Norm job = norm_of(call);
  return run_tasks(call, job.groups ? normalise_image : normalise_pixels, &job, argument(call, 0)->dims[0]);
}
EXPORT(normalise)

// (x, scale, bias, modulation, means and inverses, gradient) -> the gradients of the first four.
static bool norm_grads(const Call *call) {
  Norm job = norm_of(call);
  long images = argument(call, 0)->dims[0], channels = job.channels;
  job.grads = floats(2 * images * channels);
  bool whole = job.grads && run_tasks(call, job.groups ? pull_back_image : pull_back_pixels, &job, images);
  for (int k = 1; k < 4; k++) memset(result(call, k)->data, 0, size_of(result(call, k)) * sizeof(float));
  const float *scale = argument(call, 1)->data, *bias = argument(call, 2)->data;
  float *of_scale = result(call, 1)->data, *of_bias = result(call, 2)->data;
  for (long image = 0; whole && image < images; image++) {
    const float *of_gain = job.grads + 2 * image * channels, *of_offset = of_gain + channels;
    const float *modulation = row_of(argument(call, 3), image);
    float *of_modulation = row_of(result(call, 3), image);
    for (long c = 0; c < channels; c++) {
      float factor = 1 + modulation[c];
      of_scale[c] += of_gain[c] * factor, of_bias[c] += of_offset[c] * factor;
      of_modulation[c] += of_gain[c] * scale[c] + of_offset[c] * bias[c];
      of_modulation[channels + c] += of_offset[c];
    }
  }
  free(job.grads);
  return whole;
}
EXPORT(norm_grads)
