// Single passes over vectors with a number for each measurement.
#include "include/common.cuh"

// Each warp writes the 3 x 3 weighted inner products of its share of a, b and c.
template <class T>
__global__ void inner_products(const T *__restrict__ a, const T *__restrict__ b,
                               const T *__restrict__ c, const T *__restrict__ weights,
                               Offset length, double *__restrict__ partial) {
  double sums[3][3] = {};
  for (Offset e = thread_in_grid(); e < length; e += Offset(gridDim.x) * blockDim.x) {
    const double x[] = {a[e], b[e], c[e]}, w = weights ? weights[e] : T(1);
#pragma unroll
    for (int i = 0; i < 3; ++i)
#pragma unroll
      for (int j = 0; j <= i; ++j)
        sums[i][j] += w * x[i] * x[j];
  }
  double *const out = partial + thread_in_grid() / kWarp * 9;
#pragma unroll
  for (int i = 0; i < 3; ++i)
#pragma unroll
    for (int j = 0; j <= i; ++j) {
      const double sum = sum_over_lanes<kWarp>(sums[i][j]);
      if (threadIdx.x % kWarp == 0)
        out[3 * i + j] = out[3 * j + i] = sum;
    }
}

// X = (2wM + μY − Λ) ⊘ (2w + μ) and Λ + μ(X − Y), in terms of Y − M and X − Y. A thread takes
// four entries, as whole words if the arrays allow it.
template <class T>
__global__ void hadamard_update(const T *__restrict__ residual, const T *__restrict__ multiplier,
                                const T *__restrict__ weights, T mu, Offset length,
                                T *__restrict__ gap, T *__restrict__ next_multiplier) {
  const Offset first = 4 * thread_in_grid();
  const auto update = [=](T y, T last, T w, T &own_gap, T &next) {
    own_gap = -(2 * w * y + last) / (2 * w + mu), next = last + mu * own_gap;
  };
  const auto skew = [](const T *array) { return reinterpret_cast<unsigned long long>(array) % 16; };
  if (first + 4 > length || skew(residual) || skew(multiplier) || skew(weights)) {
    for (Offset e = first; e < smaller(first + 4, length); ++e)
      update(residual[e], multiplier[e], weights ? weights[e] : T(1), gap[e], next_multiplier[e]);
    return;
  }
  const auto read = [=](const T *array) {
    return *reinterpret_cast<const Quad<T> *>(array + first);
  };
  const Quad<T> y = read(residual), last = read(multiplier),
                w = weights ? read(weights) : Quad<T>{{1, 1, 1, 1}};
  Quad<T> gaps, nexts;
#pragma unroll
  for (int k = 0; k < 4; ++k)
    update(y.at[k], last.at[k], w.at[k], gaps.at[k], nexts.at[k]);
  *reinterpret_cast<Quad<T> *>(gap + first) = gaps;
  *reinterpret_cast<Quad<T> *>(next_multiplier + first) = nexts;
}

// ADMM's W and Λ steps in one pass, in place. Each warp writes its share of the loss and ‖Y − W‖².
template <class T>
__global__ void multiplier_update(T *__restrict__ prediction, const T *__restrict__ b,
                                  T *__restrict__ multiplier, const T *__restrict__ weights,
                                  int smooth, T bound, T rho, T next_rho, Offset length,
                                  double *__restrict__ partial) {
  const T step = 1 / rho, next_step = 1 / next_rho;
  double loss = 0, gaps = 0;
  for (Offset e = thread_in_grid(); e < length; e += Offset(gridDim.x) * blockDim.x) {
    const T w = weights ? weights[e] : T(1), residual = prediction[e] - b[e], last = multiplier[e];
    const T free = (last + rho * residual) * (smooth ? w / (w + rho) : T(1));
    const T slope = larger(smaller(free, w * bound), -w * bound), gap = (slope - last) * step;
    const T size = larger(residual, -residual), inner = smaller(size, bound);
    loss += w * (smooth ? inner * (size - inner / 2) : size);
    gaps += gap * gap;
    prediction[e] = gap + slope * next_step;
    multiplier[e] = slope;
  }
  loss = sum_over_lanes<kWarp>(loss);
  gaps = sum_over_lanes<kWarp>(gaps);
  if (threadIdx.x % kWarp == 0) {
    partial[thread_in_grid() / kWarp * 2] = loss;
    partial[thread_in_grid() / kWarp * 2 + 1] = gaps;
  }
}
