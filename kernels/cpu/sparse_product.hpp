// A sparse matrix times a factor. For each entry it reads 8 bytes and one packed row.
#pragma once

#include "bands.hpp"

namespace gnlr::GNLR_ISA {

template <class T> class SparseRows {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;
  static constexpr int kChunk = 128, kAhead = 24, kMostVectors = 8;

public:
  SparseRows(Pattern pattern, const T *values, const Offset *order, const Packed<T> &right)
      : pattern_(pattern), values_(values), order_(order), right_(right) {}

  // Adds these entries of one row.
  void add(Offset begin, Offset end, Offset horizon, int rank, bool biased, T *out) {
    horizon_ = horizon;
    // Summing each chunk from zero keeps long rows accurate in single precision.
    for (Offset entry = begin; entry < end; entry += kChunk) {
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
    const Index *ahead = pattern_.indices + smaller(entry + kAhead, horizon_ - count);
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
  Offset horizon_; // entries up to here are worth prefetching
  T reordered_[kChunk];
};

// A factor of one column is read as it is: packed, it would take many times the cache.
template <class T>
void sparse_times_vector(Pattern pattern, const T *values, const T *vector, T *out, int threads) {
  constexpr Offset kTaskRows = 32;
  threads = threads_worth(pattern.entries(), threads);
  parallel_for(blocks_of(kTaskRows, pattern.rows), threads, [&](Offset task) {
    const Offset last = smaller(pattern.rows, (task + 1) * kTaskRows);
    for (Offset row = task * kTaskRows; row < last; ++row) {
      auto term = [&](Offset e) { return values[e] * vector[pattern.indices[e]]; };
      Offset e = pattern.offsets[row];
      const Offset end = pattern.offsets[row + 1];
      double sum = 0;
      for (; e + 4 <= end; e += 4)
        sum += (term(e) + term(e + 1)) + (term(e + 2) + term(e + 3));
      for (; e < end; ++e)
        sum += term(e);
      out[row] = T(sum);
    }
  });
}

template <class T>
void sparse_product(Pattern pattern, const T *values, const Offset *order, Factor<T> right, T *out,
                    int threads) {
  if (right.width() == 1 && !order)
    return sparse_times_vector(pattern, values, right.data, out, threads);
  constexpr Offset kTaskRows = 32, kFewestInBand = 32; // entries of an average row
  const Packed<T> packed(right, nullptr, threads);
  const Bands bands(right.rows, packed.stride);
  const bool banded = pattern.entries() >= kFewestInBand * bands.count() * pattern.rows;
  const Offset passes = banded ? bands.count() : 1;
  const Memory next(sizeof(Offset) * pattern.rows * (passes > 1));
  threads = threads_worth(4.0 * pattern.entries() * packed.vectors, threads);
  for (Offset band = 0; band < passes; ++band)
    parallel_for(blocks_of(kTaskRows, pattern.rows), threads, [&](Offset task) {
      SparseRows<T> rows(pattern, values, order, packed);
      const Offset last = smaller(pattern.rows, (task + 1) * kTaskRows);
      for (Offset row = task * kTaskRows; row < last; ++row) {
        T *const sums = out + row * right.width();
        for (int k = 0; band == 0 && k < right.width(); ++k)
          sums[k] = 0;
        const Offset begin = band == 0 ? pattern.offsets[row] : next.as<Offset>()[row];
        Offset end = pattern.offsets[row + 1];
        if (passes > 1)
          end = next.as<Offset>()[row] = bands.stop(band, pattern, begin, end);
        rows.add(begin, end, passes > 1 ? end : pattern.entries(), right.rank, right.biased, sums);
      }
    });
}

} // namespace gnlr::GNLR_ISA
