// A sparse matrix times a factor. For each entry it reads 3 to 8 bytes and one packed row.
#pragma once

#include "bands.hpp"
#include "gathered.hpp"

namespace gnlr::GNLR_ISA {

// The values of a chunk of one row's entries, worked out if they cannot be read where they lie.
template <class T> class EntryChunk {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;

public:
  static constexpr int kMost = 128;

  EntryChunk(Pattern pattern, const SparseEntries<T> &entries)
      : pattern_(pattern), entries_(entries) {
    for (int e = 0; !entries.values && e < kMost; ++e)
      chunk_[e] = 1;
  }

  GNLR_INLINE const T *values(Offset row, Offset entry, const Index *columns, int count) {
    if (entries_.row_biases)
      centre(row, entry, columns, count);
    else if (entries_.order)
      reorder(entry, count);
    else if (entries_.values)
      return entries_.values.plain + entry;
    return chunk_;
  }

private:
  void centre(Offset row, Offset entry, const Index *columns, int count) {
    const SparseEntries<T> given = entries_; // a copy that the stores cannot alias
    const T row_bias = given.row_biases[row], factor = 1 / given.scale;
    for (int e = 0; e < count; e += W) {
      V value = load_values(given.values, entry + e, count - e) - row_bias;
      value = (value - gather(given.column_biases, columns + e, count - e)) * factor;
      if (given.weights)
        value *= load_first(given.weights + entry + e, count - e);
      store(chunk_ + e, given.squared ? value * value : value);
    }
  }

  void reorder(Offset entry, int count) {
    const Offset *order = entries_.order;
    const Offset *ahead = order + smaller(entry + kMost, pattern_.entries() - count);
    for (int e = 0; e < count; ++e) {
      prefetch_to_second_level(entries_.values.plain + ahead[e]);
      chunk_[e] = entries_.values.plain[order[entry + e]];
    }
  }

  const Pattern pattern_;
  const SparseEntries<T> &entries_;
  alignas(V) T chunk_[kMost];
};

// Right is a Gathered.
template <class T, class Right> class SparseRows {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;
  static constexpr int kChunk = EntryChunk<T>::kMost, kAhead = 24, kMostVectors = 8;

public:
  SparseRows(Pattern pattern, const SparseEntries<T> &entries, const Right &right)
      : pattern_(pattern), chunk_(pattern, entries), right_(right) {}

  void add(Entries entries, int rank, bool biased, T *out) {
    // Summing each chunk from zero keeps long rows accurate in single precision.
    for (Offset entry = entries.begin; entry < entries.end; entry += kChunk) {
      const int count = int(smaller<Offset>(kChunk, entries.end - entry));
      columns_.load(pattern_, entries, entry, count, kAhead);
      const T *values = chunk_.values(entries.row, entry, columns_.own, count);
      for (int first = 0; first < right_.vectors; first += kMostVectors)
        with_constant<kMostVectors>(right_.vectors - first, [&](auto vectors) {
          add_chunk<vectors()>(values, count, first, out + first * W, rank - first * W);
        });
      if (biased)
        out[rank] += sum(values, count);
    }
  }

  T dot(Entries entries, const T *vector) {
    double total = 0;
    for (Offset entry = entries.begin; entry < entries.end; entry += kChunk) {
      const int count = int(smaller<Offset>(kChunk, entries.end - entry));
      columns_.load(pattern_, entries, entry, count, 0);
      const T *values = chunk_.values(entries.row, entry, columns_.own, count);
      V sums = {};
      for (int e = 0; e < count; e += W)
        sums += load_first(values + e, count - e) * gather(vector, columns_.own + e, count - e);
      total += sum_lanes<T>(sums);
    }
    return T(total);
  }

private:
  static T sum(const T *values, int count) {
    V sums = {};
    for (int e = 0; e < count; e += W)
      sums += load_first(values + e, count - e);
    return sum_lanes<T>(sums);
  }

  // Few vectors would wait for their own last addition, so then entries take turns at several sums.
  template <int Vectors>
  void add_chunk(const T *values, int count, int first, T *out, int room) const {
    constexpr int kTurns = smaller(4, kMostVectors / Vectors);
    const Index *const columns = columns_.own, *const ahead = columns_.ahead;
    const auto *const panel = right_.row(0) + first;
    const Offset stride = right_.vectors;
    V sums[kTurns][Vectors] = {};
    const auto add_entry = [&](int e, V *to) __attribute__((always_inline)) {
      prefetch(panel + ahead[e] * stride, Vectors);
      const auto *row = opaque(panel + columns[e] * stride);
      GNLR_UNROLL for (int v = 0; v < Vectors; ++v) { to[v] += values[e] * widened(row[v]); }
    };
    int e = 0;
    for (; e + kTurns <= count; e += kTurns)
      GNLR_UNROLL for (int turn = 0; turn < kTurns; ++turn) { add_entry(e + turn, sums[turn]); }
    for (; e < count; ++e)
      add_entry(e, sums[0]);
    GNLR_UNROLL for (int v = 0; v < Vectors; ++v) {
      GNLR_UNROLL for (int turn = 1; turn < kTurns; ++turn) { sums[0][v] += sums[turn][v]; }
      store_first(out + v * W, load_first(out + v * W, room - v * W) + sums[0][v], room - v * W);
    }
  }

  const Pattern pattern_;
  EntryChunk<T> chunk_;
  const Right &right_;
  ChunkColumns<kChunk> columns_;
};

// A short row of plain entries, times a factor of one vector. Its chunk would cost more than it.
template <class T, class Right>
GNLR_INLINE Vector<T> short_row(const Index *columns, const T *values, int count,
                                const Right &right) {
  const auto *const rows = right.row(0);
  Vector<T> even = {}, odd = {};
  for (int e = count % 2; e < count; e += 2) {
    even += values[e] * widened(rows[columns[e]]);
    odd += values[e + 1] * widened(rows[columns[e + 1]]);
  }
  return count ? even + odd + T(count % 2) * values[0] * widened(rows[columns[0]]) : even;
}

template <class T, class Right>
void multiply_by_bands(Pattern pattern, const SparseEntries<T> &entries, Factor<T> right,
                       const Right &packed, T *out, int threads) {
  constexpr Offset kFewestInBand = 32; // entries of an average row
  const Offset task_rows = pattern.entries() < 128 * pattern.rows ? 256 : 32;
  const Bands bands(right.width() == 1 ? 0 : right.rows, packed.row_bytes);
  const bool banded = pattern.entries() >= kFewestInBand * bands.count() * pattern.rows;
  const Offset passes = banded ? bands.count() : 1;
  const Memory next(sizeof(Offset) * pattern.rows * (passes > 1));
  threads = threads_worth(4.0 * pattern.entries() * packed.vectors, threads);
  const bool is_plain = entries.values.plain && !entries.order && !entries.row_biases &&
                        passes == 1 && packed.vectors == 1 && right.rank > 1 && !right.biased &&
                        pattern.indices;
  for (Offset band = 0; band < passes; ++band)
    parallel_for(blocks_of(task_rows, pattern.rows), threads, [&](Offset task) {
      SparseRows<T, Right> rows(pattern, entries, packed);
      const Offset last = smaller(pattern.rows, (task + 1) * task_rows);
      for (Offset row = task * task_rows; row < last; ++row) {
        T *const sums = out + row * right.width();
        const Offset start = pattern.offsets[row], count = pattern.offsets[row + 1] - start;
        if (is_plain && count <= EntryChunk<T>::kMost) {
          const Vector<T> sum =
              short_row(pattern.indices + start, entries.values.plain + start, int(count), packed);
          store_first(sums, sum, right.rank);
          continue;
        }
        for (int k = 0; band == 0 && k < right.width(); ++k)
          sums[k] = 0;
        const Offset begin = band == 0 ? start : next.as<Offset>()[row];
        Offset end = start + count;
        if (passes > 1)
          end = next.as<Offset>()[row] = bands.stop(band, pattern, row, begin);
        const Offset horizon = passes > 1 ? end : pattern.entries();
        if (right.width() == 1)
          *sums = rows.dot({row, begin, end, horizon}, right.data);
        else
          rows.add({row, begin, end, horizon}, right.rank, right.biased, sums);
      }
    });
}

template <class T>
void sparse_product(Pattern pattern, const SparseEntries<T> &entries, Factor<T> right, T *out,
                    int threads) {
  // A factor of one column is read as it is: packed, it would take many times the cache.
  const Factor<T> copied = {right.data, right.width() == 1 ? 0 : right.rows, right.rank,
                            right.biased};
  with_gathered<T>(copied, nullptr, right.rank, entries.half_precision, threads,
                   [&](const auto &packed) {
                     multiply_by_bands(pattern, entries, right, packed, out, threads);
                   });
}

} // namespace gnlr::GNLR_ISA
