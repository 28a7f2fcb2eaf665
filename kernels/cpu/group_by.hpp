// A stable counting sort, which builds the index of a sparse matrix.
#pragma once

#include <algorithm>
#include <cstring>
#include <stdexcept>
#include <utility>
#include <vector>

#include "runtime.hpp"

namespace gnlr {

struct Payload {
  const char *from;
  char *to;
  std::size_t item_size;
};

template <std::size_t ItemSize>
void scatter(const Index *keys, Offset begin, Offset end, std::vector<Offset> next,
             Payload payload) {
  for (Offset e = begin; e < end; ++e) {
    char *to = payload.to + ItemSize * next[keys[e]]++;
    std::memcpy(to, payload.from + ItemSize * e, ItemSize);
    __builtin_prefetch(to + 64, 1); // too many streams for the processor to follow by itself
  }
}

// Each thread counts the keys of its own stretch of entries, and so knows where they go.
inline void group_by(const Index *keys, Offset length, Offset groups, Offset *offsets,
                     const std::vector<Payload> &payloads, int threads) {
  const int parts =
      int(std::clamp<Offset>(length / (groups + 1), 1, threads_worth(length, threads)));
  auto start_of = [&](Offset part) { return length * part / parts; };
  std::vector<std::vector<Offset>> starts(parts, std::vector<Offset>(groups));
  parallel_for(parts, parts, [&](Offset part) {
    for (Offset e = start_of(part), end = start_of(part + 1); e < end; ++e) {
      if (keys[e] < 0 || keys[e] >= groups)
        throw std::out_of_range("a key lies outside the groups");
      ++starts[part][keys[e]];
    }
  });
  offsets[0] = 0;
  for (Offset group = 0, next = 0; group < groups; offsets[++group] = next)
    for (auto &counts : starts)
      next += std::exchange(counts[group], next);
  parallel_for(parts, parts, [&](Offset part) {
    for (const Payload &payload : payloads) {
      const auto move = payload.item_size == 4   ? scatter<4>
                        : payload.item_size == 8 ? scatter<8>
                                                 : scatter<16>;
      move(keys, start_of(part), start_of(part + 1), starts[part], payload);
    }
  });
}

} // namespace gnlr
