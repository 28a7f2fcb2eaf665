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

// Calls body with that size as a compile-time constant.
template <class Body> void with_item_size(Payload payload, Body body) {
  payload.item_size == 16  ? body(std::integral_constant<std::size_t, 16>())
  : payload.item_size == 1 ? body(std::integral_constant<std::size_t, 1>())
  : payload.item_size == 8 ? body(std::integral_constant<std::size_t, 8>())
                           : body(std::integral_constant<std::size_t, 4>());
}

inline Index within(Index key, Offset limit) {
  if (std::uint64_t(key) >= std::uint64_t(limit))
    throw std::out_of_range("a key is out of range");
  return key;
}

// With no items, each key stands for itself.
struct Table {
  const Index *items;
  Offset size;

  Index operator[](Index key) const { return items ? items[within(key, size)] : key; }
};

inline void look_up(Table table, const Index *keys, Offset length, Index *found, int threads) {
  const int parts = threads_worth(0.5 * length, threads);
  parallel_for(parts, parts, [=](Offset part) {
    for (Offset e = length * part / parts, end = length * (part + 1) / parts; e < end; ++e)
      found[e] = table[keys[e]];
  });
}

// Adds each value to the sum of its key. One thread keeps up with memory, and keeps the order.
template <class T>
void group_sums(const Index *keys, const T *values, Offset length, double *sums, Offset groups) {
  for (Offset e = 0; e < length; ++e)
    sums[within(keys[e], groups)] += values[e];
}

// Neighbours count in separate tables, so that a run of one value need not wait for its own stores.
inline void count_bytes(const std::uint8_t *bytes, Offset length, Offset *counts) {
  constexpr int kTables = 8;
  Offset tables[kTables][256 + 8] = {}, e = 0;
  for (; e + kTables <= length; e += kTables)
    for (int table = 0; table < kTables; ++table)
      ++tables[table][bytes[e + table]];
  for (; e < length; ++e)
    ++counts[bytes[e]];
  for (const auto &table : tables)
    for (int byte = 0; byte < 256; ++byte)
      counts[byte] += table[byte];
}

// Each thread counts the keys of its own span of entries, and so knows where they go. The keys
// are the columns of a pattern.
class CountingSort {
public:
  CountingSort(Pattern keys, Offset groups, Offset *offsets, int threads)
      : keys_(keys), length_(keys.entries()),
        parts_(int(std::clamp<Offset>(length_ / (groups + 1), 1, threads_worth(length_, threads)))),
        starts_(parts_, std::vector<Offset>(groups)) {
    for_each_part([=](Offset begin, Offset end, std::vector<Offset> &counts) {
      for_each_key(keys, begin, end, [groups, counts = counts.data()](Index, Offset, Index key) {
        ++counts[within(key, groups)];
      });
    });
    offsets[0] = 0;
    for (Offset group = 0, next = 0; group < groups; offsets[++group] = next)
      for (auto &counts : starts_)
        next += std::exchange(counts[group], next);
  }

  void move(Payload payload) {
    scatter(payload, [=, keys = keys_](Offset begin, Offset end, Offset *next, auto writer, auto) {
      const auto items = writer();
      for_each_key(keys, begin, end, [=, &items](Index, Offset e, Index key) {
        items.put(key, next[key]++, payload.from + payload.item_size * e);
      });
      items.finish(next);
    });
  }

  // Writes each entry's row, along with any payload. If a Row has two bytes, it also writes where
  // each of the `spans` runs of each group starts.
  template <class Row> void move_with_rows(Row *rows, Offset *runs, Offset spans, Payload payload) {
    const Offset groups = starts_[0].size();
    scatter(payload, [=, keys = keys_](Offset begin, Offset end, Offset *next, auto writer,
                                       auto row_writer) {
      const auto items = writer();
      const auto indices = row_writer(rows);
      const auto start = [&](Offset span) {
        return span < spans ? keys.offsets[span << kRunBits] : keys.entries();
      };
      for (Offset span = 0; span < spans; ++span) {
        if (runs && begin <= start(span) && (start(span) < end || end == keys.entries()))
          for (Offset group = 0; group < groups; ++group)
            runs[group * spans + span] = next[group];
        for_each_key(keys, std::max(begin, start(span)), std::min(end, start(span + 1)),
                     [=, &items, &indices](Index row, Offset e, Index column) {
                       const Offset place = next[column]++;
                       const Row stored = Row(row);
                       indices.put(column, place, &stored);
                       if (payload.to)
                         items.put(column, place, payload.from + payload.item_size * e);
                     });
      }
      indices.finish(next);
      if (payload.to)
        items.finish(next);
    });
    if (runs)
      runs[groups * spans] = length_;
  }

private:
  // Calls body(row, entry, key).
  template <class Body>
  static void for_each_key(Pattern keys, Offset begin, Offset end, Body body) {
    for (Index row = Index(row_of_entry(keys, begin)); begin < end; ++row) {
      const Offset stop = std::min(end, keys.offsets[row + 1]);
      keys.for_each_chunk(row, std::exchange(begin, stop), stop,
                          [&](Offset entry, const Index *own, int count) {
                            for (int e = 0; e < count; ++e)
                              body(row, entry + e, own[e]);
                          });
    }
  }

  template <class Body> void for_each_part(Body body) {
    parallel_for(parts_, parts_, [&](Offset part) {
      body(length_ * part / parts_, length_ * (part + 1) / parts_, starts_[part]);
    });
  }

  // Calls body(begin, end, next, writer, row_writer). The last two make the scatters to use.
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
      with_item_size(payload, [&](auto size) {
        Body own = body; // a copy, which the stores cannot alias
        own(
            begin, end, next.data(),
            [&] { return Scatter<decltype(size)::value>(payload.to, starts); },
            [&](auto *to) { return Scatter<sizeof *to>(reinterpret_cast<char *>(to), starts); });
      });
    });
  }

  const Pattern keys_;
  const Offset length_;
  const int parts_;
  std::vector<std::vector<Offset>> starts_;
};

} // namespace gnlr
