// A sparse matrix times a factor, in two passes: each segment of a row, then their sum.
#include "include/common.cuh"

constexpr int kMostNarrow = 4;

// One warp for each segment and each 32 columns of the factor. It loads 32 entries at once and
// hands them round by shuffles, so that every read of the factor is one run of memory. The last
// `narrow` columns are too few for a warp of their own: there each lane takes its own entry.
//
// With no `values`, every entry is 1. With biases, the entries are as in `Centred`. Columns from
// `rank` on are taken as ones.
template <class T>
__global__ void multiply_segments(const Offset *__restrict__ offsets,
                                  const Index *__restrict__ indices, Offset rows, Offset length,
                                  const T *__restrict__ values, const Offset *__restrict__ order,
                                  const T *__restrict__ weights, const T *__restrict__ row_biases,
                                  const T *__restrict__ column_biases, T scale, int squared,
                                  const T *__restrict__ V, int rank, int width, int narrow,
                                  T *__restrict__ partial) {
  const Segments segments{offsets, length};
  const Offset segment = thread_in_grid() / kWarp;
  if (segment >= segments.first_of(rows))
    return;
  const Segments::Span span = segments.find(segment, 0, rows);
  const int lane = threadIdx.x % kWarp, k = blockIdx.y * kWarp + lane, wide = width - narrow;
  const int own_narrow = blockIdx.y == 0 ? narrow : 0;
  const auto design = [&](Offset column, int k) { return k < rank ? V[column * width + k] : T(1); };

  T sum = 0, narrow_sums[kMostNarrow] = {};
  for (Offset start = span.begin; start < span.end; start += kWarp) {
    const int count = int(smaller<Offset>(kWarp, span.end - start));
    const Offset entry = start + smaller(lane, count - 1);
    const Index own_column = indices[entry];
    T own_value = values ? values[order ? order[entry] : entry] : T(1);
    if (row_biases) {
      own_value = (own_value - row_biases[span.row] - column_biases[own_column]) / scale;
      own_value *= weights ? weights[entry] : T(1);
      own_value *= squared ? own_value : T(1);
    }
#pragma unroll
    for (int n = 0; n < kMostNarrow; ++n)
      if (n < own_narrow && lane < count)
        narrow_sums[n] += own_value * design(own_column, wide + n);
#pragma unroll 4
    for (int e = 0; e < (wide ? count : 0); ++e) {
      const Offset column = __shfl_sync(kWholeWarp, own_column, e);
      sum += __shfl_sync(kWholeWarp, own_value, e) * design(column, k);
    }
  }
  if (k < wide)
    partial[segment * width + k] = sum;
#pragma unroll
  for (int n = 0; n < kMostNarrow; ++n)
    if (n < own_narrow) {
      const T total = sum_over_lanes<kWarp>(narrow_sums[n]);
      if (lane == 0)
        partial[segment * width + wide + n] = total;
    }
}

// One thread for each number of the product.
template <class T>
__global__ void add_segments(const Offset *__restrict__ offsets, Offset rows, Offset length,
                             const T *__restrict__ partial, int width, T *__restrict__ out) {
  const Segments segments{offsets, length};
  const Offset row = thread_in_grid() / width, k = thread_in_grid() % width;
  if (row >= rows)
    return;
  T sum = 0;
  for (Offset s = segments.first_of(row), end = segments.first_of(row + 1); s < end; ++s)
    sum += partial[s * width + k];
  out[row * width + k] = sum;
}
