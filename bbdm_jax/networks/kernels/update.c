// One step of Muon, Adam and the weights' average, in place. training/fused_update.py calls it.

#include <math.h>

#include "product.h"

// The momentum's decay, and the weights of momentum and gradient in Nesterov's look ahead.
typedef struct {
  float decay, of_momentum, of_gradient;
} Momentum;

typedef struct {
  float finite, rate, weight_decay, averaged;
  Momentum muon, adam;
  float square_decay, of_square, epsilon, rms, iterations, polynomial[3];
} Numbers;

// Update the momentum, and write the look ahead to `ahead`.
static void gather_momentum(Momentum rule, const float *gradient, float *momentum, float *ahead, long size) {
  for (long k = 0; k < size; k += LANES) {
    Vector grad = get(gradient, k, size),
           mean = rule.decay * get(momentum, k, size) + (1 - rule.decay) * grad;
    put(momentum, k, size, mean);
    put(ahead, k, size, rule.of_momentum * mean + rule.of_gradient * grad);
  }
}

static double sum_of_squares(const float *x, long size) {
  double total = 0;
  for (long first = 0; first < size; first += 64 * LANES) {
    Vector sum = {0};
    for (long k = first; k < least(first + 64 * LANES, size); k += LANES)
      sum += get(x, k, size) * get(x, k, size);
    for (int lane = 0; lane < LANES; lane++) total += sum[lane];
  }
  return total;
}

// Newton and Schulz's iteration on the Gram matrix, as in training/muon.py, for x at unit norm. The
// squares are polynomials in that matrix, so their products are symmetric. But rounding takes the factors of
// different iterations too far apart to rely on that for `product`.
static bool orthogonalise(const Numbers *n, Matrix x, float *to) {
  long side = x.columns, area = side * side;
  float *space = floats(4 * area);
  if (!space) return false;
  float *gram = space, *factor = space + area, *product = space + 2 * area, *spare = space + 3 * area;
#define SQUARE(data) matrix(data, side, side)
  multiply_to_symmetric(transposed(x), x, gram);
  double trace = 0;
  for (long k = 0; k < side; k++) trace += gram[k * side + k];
  float shrink = 1 / (sqrt(trace) + n->epsilon);
  for (long k = 0; k < area; k += LANES) put(gram, k, area, get(gram, k, area) * shrink * shrink);
  for (int iteration = 0; iteration < n->iterations; iteration++) {
    multiply_to_symmetric(SQUARE(gram), SQUARE(gram), factor);
    for (long k = 0; k < area; k += LANES)
      put(factor, k, area, n->polynomial[1] * get(gram, k, area) + n->polynomial[2] * get(factor, k, area));
    for (long k = 0; k < side; k++) factor[k * side + k] += n->polynomial[0];
    if (iteration) multiply(SQUARE(product), SQUARE(factor), spare);
    memcpy(product, iteration ? spare : factor, area * sizeof(float));
    if (iteration + 1 == n->iterations) break;
    multiply_to_symmetric(SQUARE(factor), SQUARE(gram), spare);
    multiply_to_symmetric(SQUARE(spare), SQUARE(factor), gram);
  }
  float gain = n->rms * sqrt(x.rows > side ? x.rows : side) * shrink;
  for (long k = 0; k < area; k += LANES) put(product, k, area, get(product, k, area) * gain);
  multiply(x, SQUARE(product), to);
  free(space);
  return true;
}

// (numbers, gradient, weights, average, momentum), and for Adam the mean squares. The results are the arrays
// after the gradient, in their memory.
static bool update(const Call *call) {
  const Numbers n = *(Numbers *)argument(call, 0)->data;
  if (!n.finite) return true;
  const XLA_FFI_Buffer *array = argument(call, 1);
  const float *gradient = array->data;
  long size = size_of(array);
  float *weights = result(call, 0)->data, *average = result(call, 1)->data, *momentum = result(call, 2)->data;
  float *direction = floats(2 * size);
  if (!direction) return false;

  bool fits = true;
  if (call->rets.size == 3) {
    long side = array->dims[array->rank - 1];
    gather_momentum(n.muon, gradient, momentum, direction + size, size);
    fits = orthogonalise(&n, matrix(direction + size, size / side, side), direction);
  } else {
    float *squares = result(call, 3)->data;
    gather_momentum(n.adam, gradient, momentum, direction, size);
    for (long k = 0; k < size; k += LANES) {
      Vector grad = get(gradient, k, size), root;
      Vector square = n.square_decay * get(squares, k, size) + (1 - n.square_decay) * grad * grad;
      put(squares, k, size, square);
      for (int lane = 0; lane < LANES; lane++) root[lane] = sqrtf(n.of_square * square[lane]);
      put(direction, k, size, get(direction, k, size) / (root + n.epsilon));
    }
  }
  for (long k = 0; fits && k < size; k += LANES) {
    Vector weight = get(weights, k, size);
    weight -= n.rate * (get(direction, k, size) + n.weight_decay * weight);
    put(weights, k, size, weight);
    put(average, k, size, n.averaged * weight + (1 - n.averaged) * get(average, k, size));
  }
  free(direction);
  return fits;
}
EXPORT(update)

// (arrays...) -> the root of the sum of all their squares.
static bool global_norm(const Call *call) {
  double total = 0;
  for (long k = 0; k < call->args.size; k++)
    total += sum_of_squares(argument(call, k)->data, size_of(argument(call, k)));
  *(float *)result(call, 0)->data = sqrtf(total);
  return true;
}
EXPORT(global_norm)
