// A factor too large for the cache, cut into bands of rows. Taken one at a time, long rows of a
// pattern would each fetch their own sample of it from memory. If they all work through one band
// before any goes on to the next, it is fetched about once.
#pragma once

#include "packed.hpp"

namespace gnlr::GNLR_ISA {

class Bands {
  static constexpr Offset kFewest = 4, kStep = 16;

public:
  Bands(Offset rows, Offset row_bytes, Offset bytes = 8 << 20)
      : rows_(rows), count_(rows * row_bytes / bytes) {}

  Offset count() const { return count_ < kFewest ? 1 : count_; }

  // About where a row's entries from `next` on leave the band. Their order decides only speed.
  Offset stop(Offset band, const Pattern &pattern, Offset row, Offset next) const {
    const Offset bound = rows_ * (band + 1) / count(), end = pattern.offsets[row + 1];
    if (bound == rows_)
      return end;
    const Offset *const run = pattern.runs + row * pattern.spans + (bound >> kRunBits);
    const Offset exact = pattern.indices ? first_beyond(pattern.indices, next, end, bound)
                                         : first_beyond(pattern.low, larger(next, run[0]), run[1],
                                                        bound % kRunColumns);
    return smaller(next + blocks_of(kStep, exact - next) * kStep, end);
  }

private:
  // By a scan, since the entries are about to be read anyway.
  template <class Column>
  static Offset first_beyond(const Column *columns, Offset next, Offset end, Offset bound) {
    while (next + kStep < end && columns[next + kStep] < bound)
      next += kStep;
    while (next < end && columns[next] < bound)
      ++next;
    return next;
  }

  const Offset rows_, count_;
};

} // namespace gnlr::GNLR_ISA
