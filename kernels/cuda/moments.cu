// The sums over rows that vb fits its priors to. Each blockIdx.x has a
// share of the rows, and writes all the sums of that share, which add_partials then adds.
#include "include/tiles.cuh"

template <class T>
__device__ __forceinline__ T feature_of(const T *weighted_counts, const T *neighbours, int width,
                                        Offset row, int k) {
  const T m = weighted_counts[row] > 0 ? weighted_counts[row] : T(1);
  return k == 0 ? T(1) : k == 1 ? log(m) : neighbours[row * width + k - 2] / sqrt(m);
}

// With a thread for each number. `scales` may be null.
template <class T>
__global__ void scaled_features(const T *__restrict__ weighted_counts,
                                const T *__restrict__ neighbours, const T *__restrict__ scales,
                                Offset rows, int width, T *__restrict__ features) {
  const Offset n = thread_in_grid(), row = n / (width + 2);
  if (row < rows)
    features[n] = feature_of(weighted_counts, neighbours, width, row, int(n - row * (width + 2))) *
                  (scales ? scales[row] : T(1));
}

// The variances in each of `bin_count` bins, those of all rows, and the two scalars. A thread takes
// a column, and keeps its sum for each bin in shared memory.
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

// The Gram matrix of the rows' features and solutions. blockIdx.y says which tiles a block has.
template <class T>
__global__ void sum_moments(const T *__restrict__ solution, const T *__restrict__ neighbours,
                            const T *__restrict__ weighted_counts, const T *__restrict__ precision,
                            Offset rows, int width, int stage, double *__restrict__ partial) {
  constexpr int kRun = 1024; // rows that are summed in T
  const int side = 2 * width + 2;
  const Offset begin = rows * blockIdx.x / gridDim.x, end = rows * (blockIdx.x + 1) / gridDim.x;
  double *const gram = partial + blockIdx.x * Offset(side) * side;
  const auto precision_of = [&](Offset row) { return precision ? precision[row] : T(1); };

  Tile<T> tile(side);
  Offset run = begin;
  do {
    for (Offset first = run; first < smaller(end, run + kRun); first += stage) {
      const int count = int(smaller<Offset>(stage, smaller(end, run + kRun) - first));
      const auto number = [&](Offset row, int k) {
        if (k >= side || !(weighted_counts[row] > 0))
          return T(0);
        return k < width + 2 ? feature_of(weighted_counts, neighbours, width, row, k)
                             : solution[row * width + k - width - 2] * sqrt(precision_of(row));
      };
      T *const z = reinterpret_cast<T *>(shared_memory);
      tile.add(z, count, [&] {
#pragma unroll 1
        for (int n = threadIdx.x; n < count * tile.padded; n += blockDim.x)
          z[n] = number(first + n / tile.padded, n % tile.padded);
      });
    }
    tile.give([&](int i, int j, T sum) {
      gram[j * side + i] = gram[i * side + j] = run == begin ? sum : gram[i * side + j] + sum;
    });
  } while ((run += kRun) < end);
}
