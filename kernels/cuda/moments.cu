// What vb fits its priors to: the rows' features, and the sums of their variances.
#include "include/common.cuh"

// A team of lanes takes a row, and writes its features times its scale. `scales` may be null.
// If there is a `solution`, it follows the features, and a row with no data is all zeros.
template <class T>
__global__ void row_features(const T *__restrict__ weighted_counts,
                             const T *__restrict__ neighbours, const T *__restrict__ scales,
                             const T *__restrict__ solution, const T *__restrict__ precision,
                             Offset rows, int width, T *__restrict__ table) {
  const Offset row = thread_in_grid() / kRowLanes;
  if (row >= rows)
    return;
  const int lane = threadIdx.x % kRowLanes;
  const bool has_data = weighted_counts[row] > 0;
  const bool is_blank = solution && !has_data;
  const T count = has_data ? weighted_counts[row] : T(1);
  const T scale = scales ? scales[row] : T(1);
  const T neighbours_scale = scale / sqrt(count);
  const T solution_scale = precision ? sqrt(precision[row]) : T(1);

  T *const out = table + row * (solution ? 2 * width + 2 : width + 2);
  if (lane < 2)
    out[lane] = is_blank ? T(0) : lane == 0 ? scale : scale * log(count);
#pragma unroll 4
  for (int k = lane; k < width; k += kRowLanes) {
    out[2 + k] = is_blank ? T(0) : neighbours_scale * neighbours[row * width + k];
    if (solution)
      out[2 + width + k] = is_blank ? T(0) : solution_scale * solution[row * width + k];
  }
}

// The variances in each of `bin_count` bins, those of all rows, and the two scalars. A block takes
// a share of the rows. A thread takes a column, and keeps its sum for each bin in shared memory.
template <class T>
__global__ void sum_variances(const T *__restrict__ misfit, const T *__restrict__ variance,
                              const T *__restrict__ weighted_counts, const Index *__restrict__ bins,
                              const T *__restrict__ precision, Offset rows, int width,
                              int bin_count, double *__restrict__ partial) {
  const Offset begin = rows * blockIdx.x / gridDim.x, end = rows * (blockIdx.x + 1) / gridDim.x;
  const int variances = (bin_count + 1) * width;
  double *const out = partial + blockIdx.x * Offset(variances + 2);
  double *const of_bins = reinterpret_cast<double *>(shared_memory) + threadIdx.x;
  double logarithms = 0;
  for (int k = threadIdx.x; k < width; k += blockDim.x) {
    for (int bin = 0; bin < bin_count; ++bin)
      of_bins[bin * blockDim.x] = 0;
    double total = 0;
#pragma unroll 4
    for (Offset row = begin; row < end; ++row) {
      const T own = variance[row * width + k];
      const Index bin = bins[row];
      if (weighted_counts[row] > 0) {
        of_bins[bin * blockDim.x] += weighted_counts[row] * own;
        total += own;
        logarithms += log(own);
      }
    }
    for (int bin = 0; bin < bin_count; ++bin)
      out[bin * width + k] = of_bins[bin * blockDim.x];
    out[bin_count * width + k] = total;
  }

  double misfits = 0;
  for (Offset row = begin + threadIdx.x; row < end; row += blockDim.x)
    misfits += precision ? misfit[row] * precision[row] : misfit[row];
  logarithms = sum_over_block(logarithms);
  misfits = sum_over_block(misfits);
  if (threadIdx.x == 0) {
    out[variances] = logarithms;
    out[variances + 1] = misfits;
  }
}
