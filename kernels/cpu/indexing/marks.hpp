// Finds the separators and newlines of a text, 64 bytes at a time.
#pragma once

#include <cstdint>
#include <cstring>
#include <string_view>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "pattern.hpp"

namespace gnlr {

class MarkFinder {
  typedef signed char Bytes __attribute__((vector_size(16)));

public:
  static constexpr int kStep = 64;

  explicit MarkFinder(char separator) : separator_(separator) {}

  // Writes the places of the marks in up to kStep bytes from `first`, and gives their number. It
  // may write any kStep numbers.
  int find(std::string_view text, std::size_t first, std::uint32_t *places) {
    char spare[kStep];
    const char *from = text.data() + first;
    if (text.size() - first < kStep) {
      std::memset(spare, '0', kStep);
      from = static_cast<char *>(std::memcpy(spare, from, text.size() - first));
    }
    std::uint64_t marks = 0;
    Bytes returns = {};
    for (int k = 0; k < kStep; k += sizeof(Bytes)) {
      Bytes bytes;
      std::memcpy(&bytes, from + k, sizeof bytes);
      const Bytes is_mark = (bytes == separator_) | (bytes == '\n'), is_return = bytes == '\r';
      odd_ |= (bytes == '"') | (((bytes & ~31) == 0) & ~(is_mark | is_return));
      returns -= is_return;
      marks |= bits_of(is_mark) << k;
    }
    std::uint64_t halves[2];
    std::memcpy(halves, &returns, sizeof halves);
    this->returns += (halves[0] + halves[1]) * 0x0101010101010101 >> 56;
    return places_of(marks, std::uint32_t(first), places);
  }

  // Whether it has met a quotation mark or a control character.
  bool met_odd_bytes() const { return bits_of(odd_) != 0; }

  Offset returns = 0; // the carriage returns that it has met

private:
  static std::uint64_t bits_of(Bytes mask) {
#ifdef __SSE2__
    return std::uint64_t(_mm_movemask_epi8(__m128i(mask)));
#else
    std::uint64_t halves[2];
    std::memcpy(halves, &mask, sizeof halves);
    const auto gathered = [](std::uint64_t x) {
      return (x & 0x8040201008040201) * 0x0101010101010101 >> 56;
    };
    return gathered(halves[0]) | gathered(halves[1]) << 8;
#endif
  }

  // Four at a time, and so with a loop that seldom changes its length.
  static int places_of(std::uint64_t marks, std::uint32_t first, std::uint32_t *places) {
    int count = 0;
    for (std::uint32_t *to = places; marks; to += 4)
      for (int k = 0; k < 4; ++k, marks &= marks - 1)
        count += marks != 0, to[k] = first + __builtin_ctzll(marks | std::uint64_t(1) << 63);
    return count;
  }

  const signed char separator_;
  Bytes odd_ = {};
};

} // namespace gnlr
