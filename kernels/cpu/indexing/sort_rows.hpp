// Sorts each row's entries by column, stably and in the cache.
#pragma once

#include "indexing/group_by.hpp"

namespace gnlr {

// Sorts a row's columns, each of which carries its place in the row in its lower half.
class RowSorter {
  static constexpr int kBits = 8, kDigits = 1 << kBits, kLongestByCounting = 40;

public:
  explicit RowSorter(Offset columns) {
    while (Offset(1) << passes_ * kBits < columns)
      ++passes_;
  }

  template <class Column> const std::uint64_t *sorted(std::uint32_t count, Column column) {
    if (keys_.size() < 2 * std::size_t(count))
      keys_.resize(2 * std::size_t(count));
    std::uint64_t *keys = keys_.data(), *spare = keys + count;
    for (std::uint32_t e = 0; e < count; ++e)
      keys[e] = std::uint64_t(column(e)) << 32 | e;
    if (count <= kLongestByCounting) { // each goes after as many as are less, with no branches
      for (std::uint32_t e = 0; e < count; ++e)
        spare[std::count_if(keys, keys + count, [own = keys[e]](auto x) { return x < own; })] =
            keys[e];
      return spare;
    }
    for (int pass = 0; pass < passes_; ++pass, std::swap(keys, spare)) {
      const auto digit = [shift = 32 + pass * kBits](std::uint64_t key) {
        return key >> shift & (kDigits - 1);
      };
      std::uint32_t next[kDigits] = {};
      for (std::uint32_t e = 0; e < count; ++e)
        ++next[digit(keys[e])];
      for (std::uint32_t d = 0, start = 0; d < kDigits; ++d)
        start += std::exchange(next[d], start);
      for (std::uint32_t e = 0; e < count; ++e)
        spare[next[digit(keys[e])]++] = keys[e];
    }
    return keys;
  }

private:
  int passes_ = 0;
  std::vector<std::uint64_t> keys_;
};

// The entries of row i of `given` really start at sources[i].
inline void sort_rows(Pattern given, const Offset *sources, Table table, Offset columns,
                      Index *indices, const std::vector<Payload> &payloads, int threads) {
  constexpr Offset kTaskRows = 256;
  Tasks tasks((given.rows + kTaskRows - 1) / kTaskRows);
  run_workers(threads_worth(8.0 * given.entries(), threads), [&] {
    RowSorter sorter(columns);
    for (Offset task; tasks.take(task);)
      for (Offset row = task * kTaskRows; row < std::min(given.rows, (task + 1) * kTaskRows);
           ++row) {
        const Offset from = sources[row], to = given.offsets[row],
                     count = given.offsets[row + 1] - to;
        if (from < 0 || from + count > given.entries() || count >> 32)
          throw std::out_of_range("a row is out of range");
        const Index *const own = given.indices + from;
        const std::uint64_t *const keys =
            sorter.sorted(count, [=](Offset e) { return table[own[e]]; });
        for (Offset e = 0; e < count; ++e)
          indices[to + e] = Index(keys[e] >> 32);
        for (const Payload payload : payloads)
          with_item_size(payload, [=](auto size) {
            for (Offset e = 0; e < count; ++e)
              std::memcpy(payload.to + size * (to + e),
                          payload.from + size * (from + std::uint32_t(keys[e])), size);
          });
      }
  });
}

} // namespace gnlr
