// The lower triangle of Σ z zᵀ. A block stages some z in shared memory, and each thread keeps a
// 4 x 4 tile of the sum in registers: 16 multiply-adds for two loads.
#ifndef GNLR_TILES_CUH
#define GNLR_TILES_CUH

#include "common.cuh"

constexpr int kTile = 4;

template <class T> struct alignas(16) Quad {
  T at[kTile];
};

// Tile number n of the lower triangle, counted along its rows, lies in this row.
__device__ __forceinline__ int tile_row(int n) {
  int row = int((sqrtf(8.0f * n + 1.0f) - 1.0f) / 2.0f);
  row += (row + 1) * (row + 2) / 2 <= n;
  row -= row * (row + 1) / 2 > n;
  return row;
}

// blockIdx.y says which share of the tiles a block has.
template <class T> struct Tile {
  const int side, padded, down, across;
  T sums[kTile][kTile] = {};

  __device__ Tile(int side)
      : side(side), padded((side + kTile - 1) / kTile * kTile), down(tile_row(number())),
        across(number() - down * (down + 1) / 2) {}

  static __device__ int number() { return blockIdx.y * blockDim.x + threadIdx.x; }

  // Stages number(e, k) for `count` vectors, in `z`, and adds them. It takes the whole block.
  template <class Number> __device__ __forceinline__ void add(T *z, int count, Number number) {
    __syncthreads(); // what `number` reads is known, and the last stage is used up
#pragma unroll 1
    for (int n = threadIdx.x; n < count * padded; n += blockDim.x) {
      const int e = n / padded, k = n - e * padded;
      z[n] = k < side ? number(e, k) : T(0);
    }
    __syncthreads(); // the stage is full
    if (down * kTile < side)
#pragma unroll 2
      for (int e = 0; e < count; ++e) {
        const Quad<T> *const row = reinterpret_cast<const Quad<T> *>(z + e * padded);
        const Quad<T> a = row[down], b = row[across];
#pragma unroll
        for (int i = 0; i < kTile; ++i)
#pragma unroll
          for (int j = 0; j < kTile; ++j)
            sums[i][j] += a.at[i] * b.at[j];
      }
  }

  // Calls take(row, column, sum) for this tile's part of the triangle, and starts again from zero.
  template <class Take> __device__ __forceinline__ void give(Take take) {
#pragma unroll
    for (int i = 0; i < kTile; ++i)
#pragma unroll
      for (int j = 0; j < kTile; ++j) {
        const int row = down * kTile + i, column = across * kTile + j;
        if (row < side && column <= row)
          take(row, column, sums[i][j]);
        sums[i][j] = 0;
      }
  }
};

// The normal equations of some entries of a row: z = √w (f, t). So the triangle holds the Gram
// matrix, below that the right-hand side, and in the corner Σ w t².
template <class T> struct EntryStage {
  const Index *indices;
  const T *values;
  T shift, scale;
  const T *weights, *other_weights, *other;
  int rank, width, stage;

  // `z` has room for `stage` entries: their z padded to whole tiles, their √w and t, their columns.
  __device__ __forceinline__ void add(Tile<T> &tile, T *z, Offset begin, Offset end) const {
    T *const roots = z + stage * tile.padded, *const targets = roots + stage;
    Index *const columns = reinterpret_cast<Index *>(targets + stage);
    for (Offset start = begin; start < end; start += stage) {
      const int count = int(smaller<Offset>(stage, end - start)), e = threadIdx.x;
      if (e < count) {
        const Index column = columns[e] = indices[start + e];
        const T bias = rank < width ? other[Offset(column) * width + rank] : T(0);
        roots[e] = sqrt(weight_of(weights, start + e, other_weights, column));
        targets[e] = values ? (values[start + e] - shift) / scale - bias : T(0);
      }
      tile.add(z, count, [&](int e, int k) {
        return roots[e] * (k < rank    ? other[Offset(columns[e]) * width + k]
                           : k < width ? T(1)
                                       : targets[e]);
      });
    }
  }
};

#endif
