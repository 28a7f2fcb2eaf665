// A sparse matrix times a factor, in two passes: each segment of a row, then their sum.
#include "common.cuh"

// One warp for each segment and each 32 columns of the factor. It loads 32 entries at once and
// hands them round by shuffles, so that every read of the factor is one run of memory.
// With no `values`, every entry is 1. Columns from `rank` on are taken as ones.
template <class T>
__global__ void multiply_segments(const Offset *__restrict__ offsets,
                                  const Index *__restrict__ indices, Offset rows, Offset length,
                                  const T *__restrict__ values, const Offset *__restrict__ order,
                                  const T *__restrict__ V, int rank, int width,
                                  T *__restrict__ partial) {
  const Segments segments{offsets, length};
  const Offset segment = thread_in_grid() / kWarp;
  if (segment >= segments.first_of(rows))
    return;
  const Segments::Span span = segments.find(segment, 0, rows);
  const int lane = threadIdx.x % kWarp, k = blockIdx.y * kWarp + lane;

  T sum = 0;
  for (Offset start = span.begin; start < span.end; start += kWarp) {
    const int count = int(smaller<Offset>(kWarp, span.end - start));
    const Offset entry = start + smaller(lane, count - 1);
    const Index own_column = indices[entry];
    const T own_value = values ? values[order ? order[entry] : entry] : T(1);
#pragma unroll 4
    for (int e = 0; e < count; ++e) {
      const Offset column = __shfl_sync(kWholeWarp, own_column, e);
      sum += __shfl_sync(kWholeWarp, own_value, e) * (k < rank ? V[column * width + k] : T(1));
    }
  }
  if (k < width)
    partial[segment * width + k] = sum;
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
