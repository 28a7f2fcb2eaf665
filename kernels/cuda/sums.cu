// Sums and maxima in two stages, so that a tall array with few outputs still fills the card.
#include "include/common.cuh"

// NaN wins, as in NumPy.
__device__ __forceinline__ double combined(double a, double b, bool largest) {
  return !largest ? a + b : a != a || a > b ? a : b;
}

// Thread t takes the numbers t, t + stride, ... The stride is a multiple of the array's width, so
// they are all of one column, and the output is a short array of that width.
template <class T>
__global__ void reduce_strided(const T *__restrict__ array, Offset length, Offset stride,
                               int largest, double *__restrict__ partial) {
  const Offset own = thread_in_grid();
  if (own >= stride)
    return;
  double result = array[own];
  for (Offset n = own + stride; n < length; n += stride)
    result = combined(result, array[n], largest);
  partial[own] = result;
}

// One warp for each column of `partial`. All kernels are templates, though this needs no T.
template <class T>
__global__ void add_partials(const double *__restrict__ partial, Offset rows, Offset width,
                             int largest, double *__restrict__ out) {
  const Offset column = thread_in_grid() / kWarp;
  if (column >= width)
    return;
  double result = largest ? partial[column] : 0;
  for (Offset row = threadIdx.x % kWarp; row < rows; row += kWarp)
    result = combined(result, partial[row * width + column], largest);
#pragma unroll
  for (int distance = kWarp / 2; distance > 0; distance /= 2)
    result = combined(result, __shfl_xor_sync(kWholeWarp, result, distance), largest);
  if (threadIdx.x % kWarp == 0)
    out[column] = result;
}

// Eight lanes for each group, whose values are those that `order` lists between its offsets.
template <class T>
__global__ void sum_groups(const Offset *__restrict__ offsets, const Offset *__restrict__ order,
                           Offset groups, const T *__restrict__ values, T *__restrict__ sums) {
  constexpr int kTeam = 8;
  const Offset group = smaller(thread_in_grid() / kTeam, groups - 1);
  double sum = 0;
  for (Offset e = offsets[group] + threadIdx.x % kTeam; e < offsets[group + 1]; e += kTeam)
    sum += values[order[e]];
  sum = sum_over_lanes<kTeam>(sum);
  if (thread_in_grid() == group * kTeam)
    sums[group] = T(sum);
}
