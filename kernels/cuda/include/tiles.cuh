// The lower triangle of Σ z zᵀ. A block stages some z in shared memory, and each thread keeps a
// 4 x 4 tile of the sum in registers: 16 multiply-adds for two loads.
#ifndef GNLR_TILES_CUH
#define GNLR_TILES_CUH

#include "gathered.cuh"

constexpr int kTile = 4;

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

  // Adds the `count` padded vectors that fill() stages in `z`. It takes the whole block.
  template <class Fill> __device__ __forceinline__ void add(const T *z, int count, Fill fill) {
    __syncthreads(); // the last stage is used up
    fill();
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
  static constexpr int kTeam = 8; // lanes, which stage one entry
  const Index *indices;
  const T *values;
  T shift, scale;
  const T *weights;
  Gathered<T> other; // whose rows are padded as z is
  int rank, width, stage;

  // `z` has room for `stage` entries.
  __device__ __forceinline__ void add(Tile<T> &tile, T *z, Offset begin, Offset end) const {
    for (Offset start = begin; start < end; start += stage) {
      const int count = int(smaller<Offset>(stage, end - start));
      tile.add(z, count, [&] {
#pragma unroll 1
        for (int e = threadIdx.x / kTeam; e < count; e += blockDim.x / kTeam)
          put(start + e, z + e * tile.padded, tile.padded / kTile);
      });
    }
  }

  __device__ __forceinline__ void put(Offset entry, T *z, int quads) const {
    const Index column = indices[entry];
    const int place = threadIdx.x % kTeam;
    const T root = weights ? sqrt(weights[entry]) : T(1);
    const Quad<T> *const row = reinterpret_cast<const Quad<T> *>(other.row(column));
#pragma unroll 1
    for (int q = place; q < quads; q += kTeam) {
      Quad<T> quad = row[q];
#pragma unroll
      for (int k = 0; k < kTile; ++k)
        quad.at[k] *= root;
      reinterpret_cast<Quad<T> *>(z)[q] = quad;
    }
    // Each of these takes the place of a zero that the same lane has just written.
    const ColumnTerms<T> terms = other.terms[column];
    if (rank < width && place == rank / kTile % kTeam)
      z[rank] = root * terms.root;
    if (values && place == width / kTile % kTeam)
      z[width] = root * terms.root * ((values[entry] - shift) / scale - terms.bias);
  }
};

#endif
