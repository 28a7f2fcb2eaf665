// Two ways to write items to many places that each move forward, as a counting sort does.
#pragma once

#include <algorithm>
#include <cstring>
#include <vector>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "runtime.hpp"

namespace gnlr {

// Group g's items go to the places from starts[g] on.
template <std::size_t ItemSize> class DirectScatter {
public:
  DirectScatter(char *items, const std::vector<Offset> &) : items_(items) {}

  void put(Index, Offset place, const void *item) const {
    std::memcpy(items_ + ItemSize * place, item, ItemSize);
    __builtin_prefetch(items_ + ItemSize * place + 64, 1); // too many streams for the processor
  }

  void finish(const Offset *) const {}

private:
  char *const items_;
};

// Each group fills a cache line of its own, which then goes to memory whole. That spares reading
// the output before it is written, and halves the time if the groups are long. Items must be
// aligned.
template <std::size_t ItemSize> class BufferedScatter {
  static constexpr Offset kLine = 64, kInLine = kLine / ItemSize;

public:
  BufferedScatter(char *items, const std::vector<Offset> &starts)
      : items_(items), starts_(starts.data()), groups_(starts.size()), memory_(kLine * groups_),
        lines_(memory_.as<char>()),
        phase_(reinterpret_cast<std::uintptr_t>(items) / ItemSize % kInLine) {}

  void put(Index group, Offset place, const void *item) const {
    const Offset slot = slot_of(place);
    char *const line = lines_ + kLine * group;
    std::memcpy(line + ItemSize * slot, item, ItemSize);
    if (__builtin_expect(slot < kInLine - 1, 1))
      return;
    if (place - slot < starts_[group]) // the line begins with another's items
      return write_part(group, place + 1, kInLine);
    char *const to = items_ + ItemSize * (place - slot);
#ifdef __SSE2__
    for (int k = 0; k < kLine / 16; ++k)
      _mm_stream_si128(reinterpret_cast<__m128i *>(to) + k, reinterpret_cast<__m128i *>(line)[k]);
#else
    std::memcpy(to, line, kLine);
#endif
  }

  void finish(const Offset *ends) const {
    for (Offset group = 0; group < groups_; ++group)
      write_part(group, ends[group], slot_of(ends[group]));
#ifdef __SSE2__
    _mm_sfence();
#endif
  }

private:
  Offset slot_of(Offset place) const { return (place + phase_) & (kInLine - 1); }

  // The group's own items among the `filled` slots that end at the place `end`.
  void write_part(Offset group, Offset end, Offset filled) const {
    const Offset count = std::min(filled, end - starts_[group]);
    std::memcpy(items_ + ItemSize * (end - count),
                lines_ + kLine * group + ItemSize * (filled - count), ItemSize * count);
  }

  char *const items_;
  const Offset *const starts_;
  const Offset groups_;
  const Memory memory_;
  char *const lines_;
  const Offset phase_;
};

} // namespace gnlr
