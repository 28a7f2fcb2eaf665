// Stable counting sorts, which build the index of a sparse matrix and of its transpose.
#pragma once

#include <algorithm>
#include <cstring>
#include <stdexcept>
#include <utility>
#include <vector>

#include "indexing/scatter.hpp"

namespace gnlr {

struct Payload {
  const char *from;
  char *to;
  std::size_t item_size;
};

inline Index within(Index key, Offset limit) {
  if (std::uint64_t(key) >= std::uint64_t(limit))
    throw std::out_of_range("a key is out of range");
  return key;
}

inline void look_up(const Index *table, Offset size, const Index *keys, Offset length, Index *found,
                    int threads) {
  const int parts = threads_worth(0.5 * length, threads);
  parallel_for(parts, parts, [=](Offset part) {
    for (Offset e = length * part / parts, end = length * (part + 1) / parts; e < end; ++e)
      found[e] = table[within(keys[e], size)];
  });
}

// Adds each value to the sum of its key. One thread keeps up with memory, and keeps the order.
template <class T>
void group_sums(const Index *keys, const T *values, Offset length, double *sums, Offset groups) {
  for (Offset e = 0; e < length; ++e)
    sums[within(keys[e], groups)] += values[e];
}

// Each thread counts the keys of its own stretch of entries, and so knows where they go.
class CountingSort {
public:
  CountingSort(const Index *keys, Offset length, Offset groups, Offset *offsets, int threads)
      : keys_(keys), length_(length),
        parts_(int(std::clamp<Offset>(length / (groups + 1), 1, threads_worth(length, threads)))),
        starts_(parts_, std::vector<Offset>(groups)) {
    for_each_part([=](Offset begin, Offset end, std::vector<Offset> &counts) {
      for (Offset e = begin; e < end; ++e)
        ++counts[within(keys[e], groups)];
    });
    offsets[0] = 0;
    for (Offset group = 0, next = 0; group < groups; offsets[++group] = next)
      for (auto &counts : starts_)
        next += std::exchange(counts[group], next);
  }

  void move(Payload payload) {
    scatter(payload, [=, keys = keys_](Offset begin, Offset end, Offset *next, auto writer, auto) {
      const auto items = writer();
      for (Offset e = begin; e < end; ++e)
        items.put(keys[e], next[keys[e]]++, payload.from + payload.item_size * e);
      items.finish(next);
    });
  }

  // The keys are the pattern's columns. Writes each entry's row, along with any payload.
  void move_with_rows(Pattern pattern, Index *rows, Payload payload) {
    scatter(payload, [=](Offset begin, Offset end, Offset *next, auto writer, auto index_writer) {
      const auto items = writer();
      const auto indices = index_writer(rows);
      for (Index row = Index(row_of_entry(pattern, begin)); begin < end; ++row)
        for (const Offset stop = std::min(end, pattern.offsets[row + 1]); begin < stop; ++begin) {
          const Index column = pattern.indices[begin];
          const Offset place = next[column]++;
          indices.put(column, place, &row);
          if (payload.to)
            items.put(column, place, payload.from + payload.item_size * begin);
        }
      indices.finish(next);
      if (payload.to)
        items.finish(next);
    });
  }

private:
  template <class Body> void for_each_part(Body body) {
    parallel_for(parts_, parts_, [&](Offset part) {
      body(length_ * part / parts_, length_ * (part + 1) / parts_, starts_[part]);
    });
  }

  // Calls body(begin, end, next, writer, index_writer). The last two make the scatters to use.
  template <class Body> void scatter(Payload payload, Body body) {
    constexpr Offset kShortestBuffered = 64;
    const bool is_aligned = reinterpret_cast<std::uintptr_t>(payload.to) % 16 == 0;
    if (is_aligned && length_ >= kShortestBuffered * parts_ * Offset(starts_[0].size()))
      return scatter_with<BufferedScatter>(payload, body);
    scatter_with<DirectScatter>(payload, body);
  }

  template <template <std::size_t> class Scatter, class Body>
  void scatter_with(Payload payload, Body body) {
    for_each_part([=](Offset begin, Offset end, const std::vector<Offset> &starts) {
      std::vector<Offset> next = starts;
      const auto run = [&](auto size) {
        Body own = body; // a copy, which the stores cannot alias
        own(
            begin, end, next.data(),
            [&] { return Scatter<decltype(size)::value>(payload.to, starts); },
            [&](Index *to) {
              return Scatter<sizeof(Index)>(reinterpret_cast<char *>(to), starts);
            });
      };
      payload.item_size == 16  ? run(std::integral_constant<std::size_t, 16>())
      : payload.item_size == 1 ? run(std::integral_constant<std::size_t, 1>())
      : payload.item_size == 8 ? run(std::integral_constant<std::size_t, 8>())
                               : run(std::integral_constant<std::size_t, 4>());
    });
  }

  const Index *const keys_;
  const Offset length_;
  const int parts_;
  std::vector<std::vector<Offset>> starts_;
};

} // namespace gnlr
