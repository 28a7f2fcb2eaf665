// A basis, with a long vector in each row, against a block of a few columns. BLAS would spend
// longer packing the basis than multiplying. Here it is read once, where it lies.
#pragma once

#include "runtime.hpp"
#include "simd.hpp"

namespace gnlr::GNLR_ISA {

// Both products go by tiles of the length, whose part of the block stays in the first cache.
constexpr Offset kBasisTile = 256;
constexpr int kBasisTogether = 8;

// Each share of `out`, count x width, gets basis * block over its own span of the length.
template <class T>
void onto_basis(const T *basis, int count, Offset length, const T *block, int width, Offset shares,
                T *out, int threads) {
  constexpr int W = kLanes<T>;
  threads = threads_worth(double(count) * length * blocks_of(W, width), threads);
  parallel_for(shares, threads, [&](Offset share) {
    T *const sums = out + share * count * width;
    __builtin_memset(sums, 0, sizeof(T) * count * width);
    const Offset end = length * (share + 1) / shares;
    for (Offset first = length * share / shares; first < end; first += kBasisTile)
      for (int k = 0; k < width; k += W) {
        const int size = int(smaller(kBasisTile, end - first));
        Vector<T> tile[kBasisTile];
        for (int j = 0; j < size; ++j)
          tile[j] = load_first(block + (first + j) * width + k, width - k);
        for (int top = 0; top < count; top += kBasisTogether) {
          const T *rows[kBasisTogether];
          Vector<T> own[kBasisTogether] = {};
          GNLR_UNROLL for (int i = 0; i < kBasisTogether; ++i) {
            rows[i] = basis + smaller(top + i, count - 1) * length + first;
          }
          for (int j = 0; j < size; ++j)
            GNLR_UNROLL for (int i = 0; i < kBasisTogether; ++i) { own[i] += rows[i][j] * tile[j]; }
          for (int i = 0; i < smaller(kBasisTogether, count - top); ++i) {
            T *const to = sums + (top + i) * width + k;
            store_first(to, load_first(to, width - k) + own[i], width - k);
          }
        }
      }
  });
}

// out = block - basis' * coefficients.
template <class T>
void less_basis(const T *basis, int count, Offset length, const T *block, int width,
                const T *coefficients, T *out, int threads) {
  constexpr int W = kLanes<T>;
  threads = threads_worth(double(count) * length * blocks_of(W, width), threads);
  parallel_for(blocks_of(kBasisTile, length), threads, [&](Offset task) {
    const Offset first = task * kBasisTile;
    const int size = int(smaller(kBasisTile, length - first));
    for (int k = 0; k < width; k += W) {
      Vector<T> tile[kBasisTile];
      for (int j = 0; j < size; ++j)
        tile[j] = load_first(block + (first + j) * width + k, width - k);
      for (int top = 0; top < count; top += kBasisTogether) {
        const T *rows[kBasisTogether];
        Vector<T> own[kBasisTogether];
        GNLR_UNROLL for (int i = 0; i < kBasisTogether; ++i) {
          rows[i] = basis + smaller(top + i, count - 1) * length + first;
          own[i] = top + i < count ? load_first(coefficients + (top + i) * width + k, width - k)
                                   : Vector<T>{};
        }
        for (int j = 0; j < size; ++j) {
          Vector<T> left = tile[j];
          GNLR_UNROLL for (int i = 0; i < kBasisTogether; ++i) { left -= rows[i][j] * own[i]; }
          tile[j] = left;
        }
      }
      for (int j = 0; j < size; ++j)
        store_first(out + (first + j) * width + k, tile[j], width - k);
    }
  });
}

} // namespace gnlr::GNLR_ISA
