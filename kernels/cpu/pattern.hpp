// The cells of a sparse matrix, with columns of four bytes or of two.
#pragma once

#include <cstdint>

namespace gnlr {

using Offset = std::int64_t;
using Index = std::int32_t;

constexpr int kRunBits = 16;
constexpr Offset kRunColumns = Offset(1) << kRunBits;

// Row i holds the entries offsets[i] to offsets[i + 1]; indices gives their columns.
//
// A narrow pattern has no `indices`. Each of its rows is sorted, and cut into `spans` runs: the
// k-th has the columns from 65536 k on, and `low` has what each column is beyond that.
//
// The methods are always inlined, or the linker could give everyone the AVX-512 copy of them.
struct Pattern {
  const Offset *offsets;
  const Index *indices;
  Offset rows;
  const std::uint16_t *low = nullptr;
  const Offset *runs = nullptr; // where each starts, row by row, and then where the last ends
  Offset spans = 1;

  __attribute__((always_inline)) Offset entries() const { return offsets[rows]; }

  // The columns of the entries from `begin`, which is in this row or a later one, to `end`.
  __attribute__((always_inline)) void copy_columns(Offset row, Offset begin, Offset end,
                                                   Index *to) const {
    if (indices) {
      __builtin_memcpy(to, indices + begin, sizeof(Index) * (end - begin));
      return;
    }
    const Offset *ends = runs + row * spans + 1;
    for (Offset span = spans > 1 ? span_of(ends, begin) : 0; begin < end; ++span) {
      if (span == spans)
        span = 0, ends += spans;
      const Offset stop = spans > 1 && ends[span] < end ? ends[span] : end;
      const std::uint16_t *__restrict from = low + begin;
      for (Offset e = 0; e < stop - begin; ++e)
        to[e] = Index(span << kRunBits) + from[e];
      if (stop > begin)
        to += stop - begin, begin = stop;
    }
  }

  // The same, but where they lie if the pattern is wide.
  __attribute__((always_inline)) const Index *columns(Offset row, Offset begin, Offset end,
                                                      Index *room) const {
    if (indices)
      return indices + begin;
    copy_columns(row, begin, end, room);
    return room;
  }

  // Calls body(entry, columns, count) for these entries of one row.
  template <class Body>
  __attribute__((always_inline)) void for_each_chunk(Offset row, Offset begin, Offset end,
                                                     Body body) const {
    constexpr Offset kChunk = 1024;
    Index room[kChunk];
    for (; begin < end; begin += kChunk) {
      const Offset stop = end - begin < kChunk ? end : begin + kChunk;
      body(begin, columns(row, begin, stop, room), int(stop - begin));
    }
  }

private:
  __attribute__((always_inline)) Offset span_of(const Offset *ends, Offset entry) const {
    Offset span = 0;
    for (Offset left = spans; left > 1; left -= left / 2)
      span += ends[span + left / 2 - 1] <= entry ? left / 2 : 0;
    return span;
  }
};

} // namespace gnlr
