// Noise scales, with a team of lanes for each row. gnlr/backend/noise_scales.py has the formulas.
#include "include/common.cuh"

template <class T>
__global__ void noise_scales(const T *__restrict__ misfit, const T *__restrict__ variance,
                             const T *__restrict__ ridge, const T *__restrict__ counts, Offset rows,
                             int width, T noise, T shrinkage, T bound, T *__restrict__ noise_scales,
                             T *__restrict__ precision, T *__restrict__ scale,
                             T *__restrict__ table) {
  const Offset row = smaller(thread_in_grid() / kRowLanes, rows - 1);
  T left = 0;
#pragma unroll 4
  for (int k = threadIdx.x % kRowLanes; k < width; k += kRowLanes)
    left += ridge[k] * variance[row * width + k];
  left = sum_over_lanes<kRowLanes>(left) + (counts[row] - width);
  if (thread_in_grid() != row * kRowLanes)
    return;
  const T d = larger(left, T(0)), squares = larger(misfit[row], T(0)) / noise;
  const T noise_scale = (shrinkage + squares) / (shrinkage + d), n = counts[row];
  const T bounded = bound * tanh(log(noise_scale) / bound);
  noise_scales[row] = noise_scale, precision[row] = exp(-bounded), scale[row] = exp(bounded / 2);
  const T inverse = 1 / (d + 1), share = d / (d + 20), weight = share * share;
  const T logarithm = log((squares + 1) * inverse) + inverse;
  T *const out = table + row * 5;
  out[0] = weight, out[1] = weight * logarithm;
  out[2] = weight * (logarithm * logarithm - 2 * inverse);
  out[3] = n * noise_scale, out[4] = n * bounded;
}
