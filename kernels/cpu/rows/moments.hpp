// The sums over rows that vb fits its priors to, in one pass. For each
// row it reads three of the solver's rows, and does about 4 width² flops.
#pragma once

#include <limits>

#include "packed.hpp"

namespace gnlr::GNLR_ISA {

// Σ log x in each lane, for up to 64 vectors, from the product of mantissas and sum of exponents.
template <class T> class LogSum {
  using V = Vector<T>;
  using Bits = decltype(V{} < V{});
  static constexpr int kMantissaBits = std::numeric_limits<T>::digits - 1;

public:
  void add(V x) {
    const Bits exponent = (Bits(x) - Bits(V{} + 1)) >> kMantissaBits;
    mantissas_ *= V(Bits(x) - (exponent << kMantissaBits));
    exponents_ += exponent;
  }

  double total(int lanes) const {
    double product = 1, exponent = 0;
    for (int lane = 0; lane < smaller(lanes, kLanes<T>); ++lane)
      product *= mantissas_[lane] * 0x1p-32, exponent += exponents_[lane] + 32;
    return __builtin_log(product) + exponent * __builtin_log(2.0);
  }

private:
  V mantissas_ = V{} + 1;
  Bits exponents_ = {};
};

template <class T> class MomentSums {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;
  static constexpr int kChunk = 64, kPanel = smaller(W, kRegisters / 4), kMostVectors = 3;

public:
  explicit MomentSums(const RowMoments<T> &rows)
      : rows_(rows), width_(rows.width), side_(rows.side()), vectors_(blocks_of(W, side_)),
        row_vectors_(blocks_of(W, width_)), staged_(sizeof(V) * (kChunk * vectors_ + 1)),
        gram_(sizeof(V) * vectors_ * W * vectors_),
        variances_(sizeof(V) * (rows.bin_count + 1) * row_vectors_) {
    __builtin_memset(staged_.as<V>(), 0, sizeof(V) * kChunk * vectors_);
  }

  // Adds to `sums`, which has the layout of the kernel's output but only the lower triangle.
  void add(Offset begin, Offset end, double *sums) {
    const int variance_rows = rows_.bin_count + 1;
    double *const variances = sums + side_ * side_, *scalars = variances + variance_rows * width_;
    __builtin_memset(gram_.as<V>(), 0, sizeof(V) * vectors_ * W * vectors_);
    __builtin_memset(variances_.as<V>(), 0, sizeof(V) * variance_rows * row_vectors_);
    for (Offset first = begin; first < end; first += kChunk) {
      const int count = int(smaller<Offset>(kChunk, end - first));
      add_triangle(stage(first, count));
      scalars[0] += add_variances(first, count);
      for (int e = 0; e < count; ++e)
        scalars[1] += rows_.misfit[first + e] * precision_of(first + e);
    }
    for (int i = 0; i < side_; ++i)
      for (int j = 0; j <= i; ++j)
        sums[i * side_ + j] += gram_.as<T>()[i * vectors_ * W + j];
    for (int i = 0; i < variance_rows; ++i)
      for (int k = 0; k < width_; ++k)
        variances[i * width_ + k] += variances_.as<T>()[i * row_vectors_ * W + k];
  }

private:
  V read(const T *matrix, Offset row, int v) const {
    return load_first(matrix + row * width_ + v * W, width_ - v * W);
  }

  T precision_of(Offset row) const { return rows_.precision ? rows_.precision[row] : T(1); }

  // Lays features and solutions side by side. Gives the number of rows that have any weight.
  int stage(Offset first, int count) const {
    int staged = 0;
    for (Offset row = first; row < first + count; ++row) {
      const T weighted_counts = rows_.weighted_counts[row] > 0 ? rows_.weighted_counts[row] : T(1);
      const T scale = 1 / T(__builtin_sqrt(weighted_counts));
      T *const line = staged_.as<T>() + staged * vectors_ * W;
      line[0] = 1;
      line[1] = sizeof(T) == 4 ? __builtin_logf(weighted_counts) : __builtin_log(weighted_counts);
      for (int v = 0; v < row_vectors_; ++v)
        store(line + 2 + v * W, scale * read(rows_.neighbours, row, v));
      const T root = T(__builtin_sqrt(precision_of(row)));
      for (int v = 0; v < row_vectors_; ++v)
        store(line + 2 + width_ + v * W, root * read(rows_.solution, row, v));
      staged += rows_.weighted_counts[row] > 0;
    }
    return staged;
  }

  // Gives the sum of their logarithms.
  double add_variances(Offset first, int count) const {
    double logarithms = 0;
    for (int v = 0; v < row_vectors_; ++v) {
      V *const sums = variances_.as<V>() + v, total = {};
      LogSum<T> logs;
      for (Offset row = first; row < first + count; ++row)
        if (const T weighted_counts = rows_.weighted_counts[row]; weighted_counts > 0) {
          const V variance = read(rows_.variance, row, v);
          sums[rows_.bins[row] * row_vectors_] += weighted_counts * variance;
          total += variance;
          logs.add(variance);
        }
      sums[rows_.bin_count * row_vectors_] += total;
      logarithms += logs.total(width_ - v * W);
    }
    return logarithms;
  }

  void add_triangle(int count) const {
    for (int top = 0; top < side_; top += kPanel)
      for (int first = 0, last = top / W + 1; first < last; first += kMostVectors)
        with_constant<kMostVectors>(last - first,
                                    [&](auto vectors) { add_tile<vectors()>(top, first, count); });
  }

  template <int Vectors> GNLR_INLINE void add_tile(int top, int first, int count) const {
    V sums[kPanel][Vectors] = {};
    const Offset stride = vectors_;
    const V *line = staged_.as<V>() + first;
    const T *numbers = staged_.as<T>() + top;
    for (int e = 0; e < count; ++e, line += stride, numbers += stride * W)
      GNLR_UNROLL for (int i = 0; i < kPanel; ++i) {
        GNLR_UNROLL for (int v = 0; v < Vectors; ++v) { sums[i][v] += numbers[i] * line[v]; }
      }
    V *const to = gram_.as<V>() + top * stride + first;
    GNLR_UNROLL for (int i = 0; i < kPanel; ++i) {
      GNLR_UNROLL for (int v = 0; v < Vectors; ++v) { to[i * stride + v] += sums[i][v]; }
    }
  }

  const RowMoments<T> &rows_;
  const int width_, side_, vectors_, row_vectors_;
  const Memory staged_, gram_, variances_;
};

// Runs of rows are summed in T, and the runs in double, in an order that no thread count changes.
template <class T> void moments(const RowMoments<T> &rows, double *out, int threads) {
  constexpr Offset kRun = 1024, kMostSums = 1 << 21;
  const Offset size = rows.sums(), side = rows.side();
  const Offset shares = smaller(blocks_of(kRun / 2, rows.size),
                                smaller<Offset>(64, larger<Offset>(kMostSums / size, 4)));
  const Memory partial(sizeof(double) * size * shares);
  parallel_for(shares, threads_worth(0.1 * rows.size * side * side, threads), [&](Offset share) {
    double *const sums = partial.as<double>() + share * size;
    __builtin_memset(sums, 0, sizeof(double) * size);
    MomentSums<T> adder(rows);
    const Offset end = rows.size * (share + 1) / shares;
    for (Offset row = rows.size * share / shares; row < end; row += kRun)
      adder.add(row, smaller(end, row + kRun), sums);
  });
  __builtin_memset(out, 0, sizeof(double) * size);
  for (Offset share = 0; share < shares; ++share)
    for (Offset k = 0; k < size; ++k)
      out[k] += partial.as<double>()[share * size + k];
  for (Offset i = 0; i < side; ++i)
    for (Offset j = 0; j < i; ++j)
      out[j * side + i] = out[i * side + j];
}

} // namespace gnlr::GNLR_ISA
