// The lower triangle of Σ w z zᵀ over each segment of a batch of rows, where z = (f, t). It holds
// the Gram matrix, below that the right-hand side, and in the corner Σ w t².
//
// A block stages the z of some entries in shared memory, reading each row of the factor as one
// run. Each thread keeps a 4 x 4 tile of the sum in registers: 16 multiply-adds for two loads.
#include "common.cuh"

constexpr int kTile = 4;

template <class T> struct alignas(16) Quad {
  T at[kTile];
};

extern __shared__ __align__(16) unsigned char shared_memory[];

// Tile number n of the lower triangle, counted along its rows, lies in this row.
__device__ __forceinline__ int tile_row(int n) {
  int row = int((sqrtf(8.0f * n + 1.0f) - 1.0f) / 2.0f);
  row += (row + 1) * (row + 2) / 2 <= n;
  row -= row * (row + 1) / 2 > n;
  return row;
}

// blockIdx.x is the segment, and blockIdx.y a share of the tiles. Shared memory has room for
// `stage` entries: their z padded to whole tiles, then their √w and t, then their columns.
template <class T>
__global__ void gram_segments(const Offset *__restrict__ offsets, const Index *__restrict__ indices,
                              Offset first_row, Offset end_row, Offset length,
                              const T *__restrict__ values, T shift, T scale,
                              const T *__restrict__ weights, const T *__restrict__ other, int rank,
                              int width, int stage, T *__restrict__ partial) {
  const Segments segments{offsets, length};
  const Offset segment = segments.first_of(first_row) + blockIdx.x;
  if (segment >= segments.first_of(end_row))
    return;
  const Segments::Span span = segments.find(segment, first_row, end_row);

  const int side = width + 1, quads = (side + kTile - 1) / kTile, padded = quads * kTile;
  T *const z = reinterpret_cast<T *>(shared_memory);
  T *const roots = z + stage * padded, *const targets = roots + stage;
  Index *const columns = reinterpret_cast<Index *>(targets + stage);

  const int tile = blockIdx.y * blockDim.x + threadIdx.x;
  const int down = tile_row(tile), across = tile - down * (down + 1) / 2;
  const bool has_tile = down < quads;
  T sums[kTile][kTile] = {};

  for (Offset start = span.begin; start < span.end; start += stage) {
    const int count = int(smaller<Offset>(stage, span.end - start));
    for (int e = threadIdx.x; e < count; e += blockDim.x) {
      const Index column = columns[e] = indices[start + e];
      const T bias = rank < width ? other[Offset(column) * width + rank] : T(0);
      roots[e] = weights ? sqrt(weights[start + e]) : T(1);
      targets[e] = values ? (values[start + e] - shift) / scale - bias : T(0);
    }
    __syncthreads(); // the entries are known, and the last stage is used up
    for (int n = threadIdx.x; n < count * padded; n += blockDim.x) {
      const int e = n / padded, k = n - e * padded;
      z[n] = roots[e] * (k < rank     ? other[Offset(columns[e]) * width + k]
                         : k < width  ? T(1)
                         : k == width ? targets[e]
                                      : T(0));
    }
    __syncthreads(); // the stage is full
    if (has_tile)
      for (int e = 0; e < count; ++e) {
        const Quad<T> *const row = reinterpret_cast<const Quad<T> *>(z) + e * quads;
        const Quad<T> a = row[down], b = row[across];
#pragma unroll
        for (int i = 0; i < kTile; ++i)
#pragma unroll
          for (int j = 0; j < kTile; ++j)
            sums[i][j] += a.at[i] * b.at[j];
      }
  }

  T *const out = partial + Offset(blockIdx.x) * side * side;
#pragma unroll
  for (int i = 0; i < kTile; ++i)
#pragma unroll
    for (int j = 0; j < kTile; ++j) {
      const int row = down * kTile + i, column = across * kTile + j;
      if (row < side && column <= row)
        out[row * side + column] = sums[i][j];
    }
}
