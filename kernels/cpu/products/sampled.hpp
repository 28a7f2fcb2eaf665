// Entries of U Vᵀ on a pattern. For each entry they read 2 or 4 bytes and one packed row of V.
#pragma once

#include "packed.hpp"

namespace gnlr::GNLR_ISA {

constexpr int kColumnsAhead = 32;

// Some entries of one row. At least `readable` columns lie at `columns`, of them and of others.
struct Run {
  Offset row, begin, end;
  const Index *columns;
  Offset readable;
};

// Up to kLanes consecutive entries of one row, whose dot products are finished together.
template <class T> class EntryGroup {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;

public:
  GNLR_INLINE EntryGroup(const Run &run, const Packed<T> &right, Offset first)
      : first(first), count(int(smaller<Offset>(W, run.end - first))), right_(right),
        columns_(run.columns + (first - run.begin)) {
    const V *const rows = right.row(0);
    const Offset stride = right.stride;
    // Spare lanes work on the entries that follow, unless there are none.
    if (first - run.begin + kColumnsAhead + W > run.readable) {
      for (int e = 0; e < W; ++e)
        last_columns_[e] = columns_[smaller(e, count - 1)];
      columns_ = last_columns_;
    } else {
      for (int line = 0; line < stride; line += kCacheLine / kVectorBytes) {
        const V *start = opaque(rows + line);
        GNLR_UNROLL for (int e = 0; e < W; ++e) {
          __builtin_prefetch(start + columns_[kColumnsAhead + e] * stride);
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

  GNLR_INLINE V biases(int part) const { return gather(right_.biases(part), columns_, W); }

  const Offset first;
  const int count;

private:
  const Packed<T> &right_;
  const Index *columns_;
  Index last_columns_[W];
};

// Calls body(run) on all the entries, with a new body for each task. Tasks are runs
// of entries, not of rows, so uneven rows cannot unbalance them.
template <class MakeBody> void for_each_run(Pattern pattern, int threads, MakeBody make_body) {
  constexpr Offset kTaskEntries = 8192;
  parallel_for(blocks_of(kTaskEntries, pattern.entries()), threads, [&](Offset task) {
    const auto body = make_body();
    const Offset task_end = smaller(pattern.entries(), (task + 1) * kTaskEntries);
    Offset entry = task * kTaskEntries;
    Offset row = row_of_entry(pattern, entry);
    const Offset horizon = smaller(task_end + 2 * kColumnsAhead, pattern.entries());
    Index room[kTaskEntries + 2 * kColumnsAhead];
    for (const Index *columns = pattern.columns(row, entry, horizon, room); entry < task_end;
         ++row) {
      const Offset end = smaller(task_end, pattern.offsets[row + 1]);
      body(Run{row, entry, end, columns, horizon - entry});
      columns += end - entry, entry = end;
    }
  });
}

// Calls body(row, u, group), where u holds that row of `left`, packed.
template <class T, class Body>
void for_each_group(Pattern pattern, Factor<T> left, const Packed<T> &right, int threads,
                    Body body) {
  for_each_run(pattern, threads_worth(4.0 * pattern.entries() * right.stride, threads), [&] {
    return [&, memory = Memory(sizeof(Vector<T>) * right.vectors)](const Run &run) {
      Vector<T> *const u = memory.template as<Vector<T>>();
      pack(left.row(run.row), left.rank, u, right.vectors);
      for (Offset entry = run.begin; entry < run.end; entry += kLanes<T>)
        body(run.row, u, EntryGroup<T>(run, right, entry));
    };
  });
}

// A factor of rank 1 is read as it is: packed, it would take many times the cache.
template <class T>
void sampled_rank_one(Pattern pattern, Factor<T> left, Factor<T> right, const T *minus, T *out,
                      int threads) {
  for_each_run(pattern, threads_worth(pattern.entries(), threads), [&] {
    return [=](const Run &run) {
      const T u = left.row(run.row)[0], bias = left.bias(run.row);
      for (Offset e = run.begin; e < run.end; ++e) {
        const Index column = run.columns[e - run.begin];
        out[e] = u * right.row(column)[0] + (bias + right.bias(column)) - (minus ? minus[e] : 0);
      }
    };
  });
}

template <class T>
void sampled_product(Pattern pattern, Factor<T> left, Factor<T> right, const T *minus, T *out,
                     int threads) {
  if (right.rank == 1)
    return sampled_rank_one(pattern, left, right, minus, out, threads);
  const Packed<T> v(right, nullptr, threads);
  for_each_group<T>(pattern, left, v, threads, [&](Offset row, auto *u, const auto &group) {
    Vector<T> values = group.dots(u, 0, v.vectors);
    if (left.biased)
      values += left.bias(row) + group.biases(0);
    if (minus)
      values -= load_first(minus + group.first, group.count);
    store_first(out + group.first, values, group.count);
  });
}

} // namespace gnlr::GNLR_ISA
