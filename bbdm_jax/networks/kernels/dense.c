// A linear map of the last axis, with a bias.

#include "product.h"

enum { ROWS = 384, SUMMED_ROWS = 128 };  // Of a task, and of a stretch of the bias's gradient.

static Matrix matrix_of(const XLA_FFI_Buffer *array) {
  long columns = array->dims[array->rank - 1];
  return matrix(array->data, size_of(array) / columns, columns);
}

typedef struct {
  Matrix x, kernel;
  const float *bias;
  float *y;
} Dense;

static bool map_rows(const void *work, long block) {
  const Dense *job = work;
  long first = block * ROWS, rows = least(ROWS, job->x.rows - first), outputs = job->kernel.columns;
  float *y = job->y + first * outputs;
  multiply(matrix(job->x.data + first * job->x.columns, rows, job->x.columns), job->kernel, y);
  for (long r = 0; job->bias && r < rows; r++, y += outputs)
    for (long c = 0; c < outputs; c += LANES)
      put(y, c, outputs, get(y, c, outputs) + get(job->bias, c, outputs));
  return true;
}

// (x, kernel, bias) -> y.
static bool dense(const Call *call) {
  Dense job = {matrix_of(argument(call, 0)), matrix_of(argument(call, 1)), argument(call, 2)->data,
               result(call, 0)->data};
  return run_tasks(call, map_rows, &job, parts_of(job.x.rows, ROWS));
}
EXPORT(dense)

// (x, kernel, gradient) -> the gradients of x, the kernel and the bias.
static bool dense_grads(const Call *call) {
  Matrix kernel = matrix_of(argument(call, 1)), grad = matrix_of(argument(call, 2));
  long inputs = kernel.rows, outputs = kernel.columns;
  multiply(transposed(matrix_of(argument(call, 0))), grad, result(call, 1)->data);

  float *of_bias = memset(result(call, 2)->data, 0, outputs * sizeof(float));
  for (long first = 0; first < grad.rows; first += SUMMED_ROWS)
    for (long c = 0; c < outputs; c += LANES) {
      Vector sum = {0};
      for (long r = first; r < least(first + SUMMED_ROWS, grad.rows); r++)
        sum += get(grad.data + r * outputs, c, outputs);
      put(of_bias, c, outputs, get(of_bias, c, outputs) + sum);
    }

  float *kernel_t = floats(inputs * outputs);
  if (!kernel_t) return false;
  transpose(kernel, kernel_t, inputs);
  Dense job = {grad, matrix(kernel_t, outputs, inputs), NULL, result(call, 0)->data};
  bool whole = run_tasks(call, map_rows, &job, parts_of(grad.rows, ROWS));
  free(kernel_t);
  return whole;
}
EXPORT(dense_grads)
