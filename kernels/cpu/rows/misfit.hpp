// The weighted squared error of all the entries, in one pass that writes nothing for each.
#pragma once

#include "rows/entry_passes.hpp"

namespace gnlr::GNLR_ISA {

// The rows' numbers are in `solution`. Tasks are added in an order that no thread count changes.
template <class T> double misfit(const RowSystems<T> &systems, const T *solution, int threads) {
  using Window = EntryWindow<T>;
  using Other = Gathered<T, false>;
  constexpr Offset kTaskEntries = 1 << 15;
  const Pattern pattern = systems.pattern;
  const Other other(systems.other, systems.other_weights, systems.other.rank, threads);
  const ColumnTerms<T> terms(systems);
  const int width = systems.other.width(), vectors = blocks_of(kLanes<T>, width);
  Tasks tasks(blocks_of(kTaskEntries, pattern.entries()));
  const Memory energies(sizeof(double) * tasks.count());
  run_workers(threads_worth(2.0 * pattern.entries() * vectors, threads), [&] {
    Window window(systems, other.row(0), other.row_bytes);
    EntryPasses<T, Other> passes(systems, other, terms, window);
    const Memory x(sizeof(Vector<T>) * vectors);
    for (Offset task; tasks.take(task);) {
      PassSums<T> sums = {};
      const auto add = [&](Offset row, Stretch stretch) {
        pack(solution + row * width, width, x.as<Vector<T>>(), vectors);
        passes.template add<Pass::kErrors, true>(stretch, x.as<Vector<T>>(), sums);
      };
      Offset entry = task * kTaskEntries;
      const Offset last = smaller(entry + kTaskEntries, pattern.entries());
      for (Offset row = row_of_entry(pattern, entry); entry < last; ++row) {
        const Offset end = smaller(last, pattern.offsets[row + 1]);
        window.feed(row, row, std::exchange(entry, end), end, add);
      }
      window.flush(add);
      energies.as<double>()[task] = sums.energy;
    }
  });
  double total = 0;
  for (Offset task = 0; task < tasks.count(); ++task)
    total += energies.as<double>()[task];
  return total;
}

} // namespace gnlr::GNLR_ISA
