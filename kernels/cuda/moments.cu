// The sums over rows that vb fits its priors to. Each blockIdx.x has a
// share of the rows, and writes all the sums of that share, which add_partials then adds.
#include "include/tiles.cuh"

template <class T>
__device__ __forceinline__ T feature_of(const T *mass, const T *neighbours, int width, Offset row,
                                        int k) {
  const T m = mass[row] > 0 ? mass[row] : T(1);
  return k == 0 ? T(1) : k == 1 ? log(m) : neighbours[row * width + k - 2] / sqrt(m);
}

// With a thread for each number. `scales` may be null.
template <class T>
__global__ void scaled_features(const T *__restrict__ mass, const T *__restrict__ neighbours,
                                const T *__restrict__ scales, Offset rows, int width,
                                T *__restrict__ features) {
  const Offset n = thread_in_grid(), row = n / (width + 2);
  if (row < rows)
    features[n] = feature_of(mass, neighbours, width, row, int(n - row * (width + 2))) *
                  (scales ? scales[row] : T(1));
}

// The last blockIdx.y sums the variances, and the others the tiles of the Gram matrix.
template <class T>
__global__ void sum_moments(const T *__restrict__ solution, const T *__restrict__ misfit,
                            const T *__restrict__ variance, const T *__restrict__ neighbours,
                            const T *__restrict__ mass, const Index *__restrict__ bins,
                            const T *__restrict__ precision, Offset rows, int width, int bin_count,
                            int stage, double *__restrict__ partial) {
  constexpr int kRun = 1024; // rows that are summed in T
  const int side = 2 * width + 2, spreads = (bin_count + 1) * width;
  const Offset begin = rows * blockIdx.x / gridDim.x, end = rows * (blockIdx.x + 1) / gridDim.x;
  double *const gram = partial + blockIdx.x * (Offset(side) * side + spreads + 2);
  const auto precision_of = [&](Offset row) { return precision ? precision[row] : T(1); };

  if (blockIdx.y == gridDim.y - 1) {
    double *const variances = gram + side * side, logarithms = 0, misfits = 0;
#pragma unroll 1
    for (int n = threadIdx.x; n < spreads; n += blockDim.x) {
      const int bin = n / width, k = n - bin * width;
      double sum = 0;
#pragma unroll 2
      for (Offset row = begin; row < end; ++row) {
        const T weight = bin == bin_count ? T(mass[row] > 0) : bins[row] == bin ? mass[row] : T(0);
        sum += weight > 0 ? weight * variance[row * width + k] : T(0);
      }
      variances[n] = sum;
    }
#pragma unroll 1
    for (Offset n = threadIdx.x; n < (end - begin) * width; n += blockDim.x)
      logarithms += mass[begin + n / width] > 0 ? log(variance[begin * width + n]) : T(0);
#pragma unroll 1
    for (Offset row = begin + threadIdx.x; row < end; row += blockDim.x)
      misfits += misfit[row] * precision_of(row);
    logarithms = sum_over_block(logarithms), misfits = sum_over_block(misfits);
    if (threadIdx.x == 0)
      variances[spreads] = logarithms, variances[spreads + 1] = misfits;
    return;
  }

  Tile<T> tile(side);
  Offset run = begin;
  do {
    for (Offset first = run; first < smaller(end, run + kRun); first += stage) {
      const int count = int(smaller<Offset>(stage, smaller(end, run + kRun) - first));
      const auto number = [&](Offset row, int k) {
        if (k >= side || !(mass[row] > 0))
          return T(0);
        return k < width + 2 ? feature_of(mass, neighbours, width, row, k)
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
