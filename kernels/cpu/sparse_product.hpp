// A sparse matrix times a factor. For each entry it reads 8 bytes and one packed row.
#pragma once

#include "packed.hpp"

namespace gnlr::GNLR_ISA {

template <class T> class SparseRows {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;
  static constexpr int kChunk = 128, kAhead = 24, kMostVectors = 8;

public:
  SparseRows(Pattern pattern, const T *values, const Offset *order, const Packed<T> &right)
      : pattern_(pattern), values_(values), order_(order), right_(right) {}

  void multiply(Offset row, int rank, bool biased, T *out) {
    for (int k = 0; k < rank + biased; ++k)
      out[k] = 0;
    // Summing each chunk from zero keeps long rows accurate in single precision.
    const Offset end = pattern_.offsets[row + 1];
    for (Offset entry = pattern_.offsets[row]; entry < end; entry += kChunk) {
      const int count = int(smaller<Offset>(kChunk, end - entry));
      const T *values = order_ ? reorder(entry, count) : values_ + entry;
      for (int first = 0; first < right_.vectors; first += kMostVectors)
        with_constant<kMostVectors>(right_.vectors - first, [&](auto vectors) {
          add_chunk<vectors()>(entry, values, count, first, out + first * W, rank - first * W);
        });
      if (biased)
        out[rank] += sum(values, count);
    }
  }

private:
  static T sum(const T *values, int count) {
    V sums = {};
    for (int e = 0; e < count; e += W)
      sums += load_first(values + e, count - e);
    return sum_lanes<T>(sums);
  }

  const T *reorder(Offset entry, int count) {
    const Offset *ahead = order_ + smaller(entry + kChunk, pattern_.entries() - count);
    for (int e = 0; e < count; ++e) {
      prefetch_to_second_level(values_ + ahead[e]);
      reordered_[e] = values_[order_[entry + e]];
    }
    return reordered_;
  }

  template <int Vectors>
  void add_chunk(Offset entry, const T *values, int count, int first, T *out, int room) const {
    const Index *columns = pattern_.indices + entry;
    const Index *ahead = pattern_.indices + smaller(entry + kAhead, pattern_.entries() - count);
    V sums[Vectors] = {};
    for (int e = 0; e < count; ++e) {
      prefetch<T>(right_.row(ahead[e]) + first, Vectors);
      const V *row = right_.row(columns[e]) + first;
      GNLR_UNROLL for (int v = 0; v < Vectors; ++v) { sums[v] += values[e] * row[v]; }
    }
    GNLR_UNROLL for (int v = 0; v < Vectors; ++v) {
      store_first(out + v * W, load_first(out + v * W, room - v * W) + sums[v], room - v * W);
    }
  }

  const Pattern pattern_;
  const T *values_;
  const Offset *order_;
  const Packed<T> &right_;
  T reordered_[kChunk];
};

template <class T>
void sparse_product(Pattern pattern, const T *values, const Offset *order, Factor<T> right, T *out,
                    int threads) {
  constexpr Offset kTaskRows = 32;
  const Packed<T> packed(right, nullptr, threads);
  threads = threads_worth(4.0 * pattern.entries() * packed.vectors, threads);
  parallel_for(blocks_of(kTaskRows, pattern.rows), threads, [&](Offset task) {
    SparseRows<T> rows(pattern, values, order, packed);
    const Offset end = smaller(pattern.rows, (task + 1) * kTaskRows);
    for (Offset row = task * kTaskRows; row < end; ++row)
      rows.multiply(row, right.rank, right.biased, out + row * right.width());
  });
}

} // namespace gnlr::GNLR_ISA
