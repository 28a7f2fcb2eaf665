// A factor too large for the cache, cut into bands of rows. Taken one at a time, long rows of a
// pattern would each fetch their own sample of it from memory. If they all work through one band
// before any goes on to the next, it is fetched about once.
#pragma once

#include "packed.hpp"

namespace gnlr::GNLR_ISA {

class Bands {
  static constexpr Offset kFewest = 4;

public:
  Bands(Offset rows, int vectors, Offset bytes = 8 << 20)
      : rows_(rows), count_(rows * vectors * kVectorBytes / bytes) {}

  Offset count() const { return count_ < kFewest ? 1 : count_; }

  // About where the entries from `next` to `end` leave the band. Their order decides only speed.
  Offset stop(Offset band, Pattern pattern, Offset next, Offset end) const {
    constexpr Offset kStep = 16;
    const Offset bound = rows_ * (band + 1) / count();
    while (next < end && pattern.indices[next] < bound)
      next += kStep;
    return smaller(next, end);
  }

private:
  const Offset rows_, count_;
};

} // namespace gnlr::GNLR_ISA
