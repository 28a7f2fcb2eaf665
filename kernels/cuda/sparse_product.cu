// A sparse matrix times a factor, in two passes: each segment of a row, then their sum.
#include "include/gathered.cuh"

// One warp for each segment, and one blockIdx.y for each panel of the factor.
//
// With no `values`, every entry is 1. With biases, the entries are as in `Centred`. A column after
// the first `rank` is taken as ones.
template <class T, bool Halved, int Lanes, int Held>
__global__ void __launch_bounds__(128, 4)
    multiply_segments(const Offset *__restrict__ offsets, const Index *__restrict__ indices,
                      Offset rows, Offset length, const T *__restrict__ values,
                      const Offset *__restrict__ order, const T *__restrict__ weights,
                      const T *__restrict__ row_biases, const T *__restrict__ column_biases,
                      T inverse_scale, int squared, const Byte *__restrict__ V, int row_bytes,
                      Index blank, int rank, int width, T *__restrict__ partial) {
  using L = Layout<T, Halved, Lanes, Held>;
  const Segments segments{offsets, length};
  const Offset segment = warp_in_grid();
  if (segment >= segments.first_of(rows))
    return;
  const Segments::Span span = segments.find(segment, 0, rows);
  const Gathered<T> right = L::own_part({V, nullptr, row_bytes, blank}, blockIdx.y);
  const int count = int(span.end - span.begin);

  T sums[Held] = {}, total = 0;
#pragma unroll 1
  for (int start = 0; start < count; start += kWarp) {
    Index column = blank;
    T value = 0;
    if (const Offset entry = span.begin + start + L::own_entry(); entry < span.end) {
      column = indices[entry];
      value = values ? values[order ? order[entry] : entry] : T(1);
      if (row_biases) {
        value = (value - row_biases[span.row] - column_biases[column]) * inverse_scale;
        value *= weights ? weights[entry] : T(1);
        value *= squared ? value : T(1);
      }
    }
    total += value;
#pragma unroll 1
    for (int turn = 0, turns = L::turns(count - start); turn < turns; turn += L::kBatch)
#pragma unroll
      for (int b = 0; b < L::kBatch; ++b) {
        T v[Held];
        L::gather(right, L::in_turn(column, turn + b), v);
        const T multiple = L::in_turn(value, turn + b);
#pragma unroll
        for (int p = 0; p < Held; ++p)
          sums[p] += multiple * v[p];
      }
  }
  T *const out = partial + segment * width;
  L::sum_over_teams(sums, [&](int number, T sum) {
    if (const int k = blockIdx.y * L::kRank + number; k < rank)
      out[k] = sum;
  });
  total = sum_over_lanes<kWarp>(total);
  if (rank < width && blockIdx.y == 0 && threadIdx.x % kWarp == 0)
    out[rank] = total;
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
