// Entries of U Vᵀ on a pattern. For each entry they read 4 bytes and one packed row of V.
#pragma once

#include "packed.hpp"

namespace gnlr::GNLR_ISA {

// Up to kLanes consecutive entries of one row, whose dot products are finished together.
template <class T> class EntryGroup {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>, kAhead = 32;

public:
  GNLR_INLINE EntryGroup(Pattern pattern, const Packed<T> &right, Offset first, int count)
      : first(first), count(count), right_(right), columns_(pattern.indices + first) {
    const V *const rows = right.row(0);
    const Offset stride = right.stride;
    // Spare lanes work on the entries that follow, unless the pattern ends there.
    if (first + kAhead + W > pattern.entries()) {
      for (int e = 0; e < W; ++e)
        last_columns_[e] = columns_[smaller(e, count - 1)];
      columns_ = last_columns_;
    } else {
      for (int line = 0; line < stride; line += kCacheLine / kVectorBytes) {
        const V *start = opaque(rows + line);
        GNLR_UNROLL for (int e = 0; e < W; ++e) {
          __builtin_prefetch(start + columns_[kAhead + e] * stride);
        }
      }
    }
  }

  // The dot products of u with `vectors` vectors of each packed row, from vector `start` on.
  GNLR_INLINE V dots(const V *u, int start, int vectors) const {
    V sums[W] = {};
    const Offset stride = right_.stride;
    for (int k = 0; k < vectors; ++k) {
      const V *rows = opaque(right_.row(0) + start + k);
      const Index *columns = opaque(columns_);
      GNLR_UNROLL for (int e = 0; e < W; ++e) { sums[e] += u[k] * rows[columns[e] * stride]; }
    }
    return sum_each<T>(sums);
  }

  GNLR_INLINE V biases(int part) const {
    const T *all = right_.biases(part);
    V biases;
    GNLR_UNROLL for (int e = 0; e < W; ++e) { biases[e] = all[columns_[e]]; }
    return biases;
  }

  const Offset first;
  const int count;

private:
  const Packed<T> &right_;
  const Index *columns_;
  Index last_columns_[W];
};

// Calls body(row, u, group), where u holds that row of each of `left`, packed side by side.
// Tasks are runs of entries, not of rows, so uneven rows cannot unbalance them.
template <class T, int Parts, class Body>
void for_each_group(Pattern pattern, const Factor<T> (&left)[Parts], const Packed<T> &right,
                    int threads, Body body) {
  constexpr Offset kTaskEntries = 16384;
  const Offset entries = pattern.entries();
  threads = threads_worth(4.0 * entries * right.stride, threads);
  parallel_for(blocks_of(kTaskEntries, entries), threads, [&](Offset task) {
    const Memory memory(sizeof(Vector<T>) * Parts * right.vectors);
    Vector<T> *const u = memory.as<Vector<T>>();
    const Offset task_end = smaller(entries, (task + 1) * kTaskEntries);
    Offset entry = task * kTaskEntries;
    for (Offset row = row_of_entry(pattern, entry); entry < task_end; ++row) {
      for (int part = 0; part < Parts; ++part)
        pack(left[part].row(row), left[part].rank, u + part * right.vectors, right.vectors);
      for (const Offset end = smaller(task_end, pattern.offsets[row + 1]); entry < end;) {
        const int count = int(smaller<Offset>(kLanes<T>, end - entry));
        body(row, u, EntryGroup<T>(pattern, right, entry, count));
        entry += count;
      }
    }
  });
}

template <class T>
void sampled_product(Pattern pattern, Factor<T> left, Factor<T> right, const T *minus, T *out,
                     int threads) {
  const Packed<T> v(right, nullptr, threads);
  for_each_group<T>(pattern, {left}, v, threads, [&](Offset row, auto *u, const auto &group) {
    Vector<T> values = group.dots(u, 0, v.vectors);
    if (left.biased)
      values += left.bias(row) + group.biases(0);
    if (minus)
      values -= load_first(minus + group.first, group.count);
    store_first(out + group.first, values, group.count);
  });
}

// With rows packed as (dU, U) and (V, dV), the linear term is one dot product of both parts.
template <class T>
void sampled_line(Pattern pattern, Factor<T> left, Factor<T> right, Factor<T> left_step,
                  Factor<T> right_step, T *linear, T *quadratic, int threads) {
  const Packed<T> v(right, right_step.data, threads);
  auto body = [&](Offset row, auto *u, const auto &group) {
    Vector<T> values = group.dots(u, 0, v.stride);
    if (left.biased)
      values += left_step.bias(row) + group.biases(1);
    store_first(linear + group.first, values, group.count);
    store_first(quadratic + group.first, group.dots(u, v.vectors, v.vectors), group.count);
  };
  for_each_group<T>(pattern, {left_step, left}, v, threads, body);
}

} // namespace gnlr::GNLR_ISA
