// From a pattern with columns of four bytes to one with columns of two.
#pragma once

#include <algorithm>

#include "indexing/group_by.hpp"

namespace gnlr {

// Of a wide pattern whose columns are first looked up in the table. Gives false, and
// nothing of use, unless they then rise in every row.
inline bool narrow(Pattern pattern, Table table, std::uint16_t *low, Offset *runs, Offset spans,
                   int threads) {
  constexpr Offset kTaskRows = 256;
  bool is_spoilt = false;
  const Offset tasks = (pattern.rows + kTaskRows - 1) / kTaskRows;
  parallel_for(tasks, threads_worth(pattern.entries(), threads), [=, &is_spoilt](Offset task) {
    bool falls = __atomic_load_n(&is_spoilt, __ATOMIC_RELAXED);
    const Offset last_row = std::min(pattern.rows, (task + 1) * kTaskRows);
    for (Offset row = task * kTaskRows; row < last_row && !falls; ++row) {
      Offset e = pattern.offsets[row];
      const Offset end = pattern.offsets[row + 1];
      for (Offset span = 0, last = -1; span < spans; ++span) {
        if (runs)
          runs[row * spans + span] = e;
        for (Offset own; e < end && (own = table[pattern.indices[e]]) < (span + 1) * kRunColumns;
             ++e)
          falls |= own <= last, low[e] = std::uint16_t(last = own);
      }
      falls |= e < end;
    }
    if (falls)
      __atomic_store_n(&is_spoilt, true, __ATOMIC_RELAXED);
  });
  if (runs)
    runs[pattern.rows * spans] = pattern.entries();
  return !is_spoilt;
}

} // namespace gnlr
