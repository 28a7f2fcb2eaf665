// A few conjugate-gradient steps for each row. For each entry, s steps read 8 bytes and one packed
// row, make s + 1 passes over them, and do about (4 s + 5) · rank flops.
//
// A short row makes all its passes at once, while the rows that it has gathered stay in the cache.
// Long rows go in batches, which make each pass together, one band of the other factor at a time.
#pragma once

#include <new>

#include "bands.hpp"
#include "rows/row_descent.hpp"

namespace gnlr::GNLR_ISA {

// Which rows are long, and how they are dealt into batches. Only the bands affect the rounding.
class Batches {
  static constexpr Offset kBandBytes = 512 << 10, kBandRows = 4096;     // a band has at least both
  static constexpr Offset kFewestInBand = 32, kCachedBytes = 256 << 10; // and so has a long row
  static constexpr Offset kMostEntries = 1 << 22;

public:
  static constexpr Offset kMostRows = 128;

  Batches(Pattern pattern, Offset other_rows, int vectors, int threads)
      : bands(other_rows, vectors, larger(kBandBytes, kBandRows * vectors * kVectorBytes)),
        pattern_(pattern),
        shortest_(bands.count() == 1 ? pattern.entries() + 1
                                     : larger(kFewestInBand * bands.count(),
                                              kCachedBytes / (vectors * kVectorBytes))),
        firsts_(sizeof(Offset) * (pattern.entries() / shortest_ + 2)) {
    const Offset room = smaller(kMostEntries, pattern.entries() / (4 * threads));
    Offset rows = kMostRows, entries = 0;
    for (Offset row = 0; bands.count() > 1 && row < pattern.rows; ++row) {
      if (!is_long(row))
        continue;
      if (rows == kMostRows || entries > room)
        firsts_.as<Offset>()[count++] = row, rows = entries = 0;
      ++rows, entries += length(row);
    }
    firsts_.as<Offset>()[count] = pattern.rows;
  }

  bool is_long(Offset row) const { return length(row) >= shortest_; }
  // A batch has the long rows from its first to the next one's.
  Offset first(Offset batch) const { return firsts_.as<Offset>()[batch]; }

  const Bands bands;
  Offset count = 0;

private:
  Offset length(Offset row) const { return pattern_.offsets[row + 1] - pattern_.offsets[row]; }

  const Pattern pattern_;
  const Offset shortest_;
  const Memory firsts_;
};

template <class T, bool Weighted> class RowRefiner {
  using V = Vector<T>;
  using Descent = RowDescent<T>;

public:
  RowRefiner(const RowSteps<T> &steps, const Packed<T> &other, const Batches &batches)
      : steps_(steps), pattern_(steps.systems.pattern), batches_(batches),
        passes_(steps.systems, other), vectors_(blocks_of(kLanes<T>, steps.systems.other.width())),
        descents_(sizeof(Descent) * Batches::kMostRows),
        memory_(sizeof(V) * Descent::kParts * vectors_ * Batches::kMostRows) {}

  void refine_short(Offset row) {
    Descent descent(steps_, row, memory_.as<V>(), vectors_);
    const Entries entries = {pattern_.offsets[row], pattern_.offsets[row + 1], pattern_.entries()};
    for_each_pass([&](auto pass) {
      constexpr Pass P = decltype(pass)::value;
      passes_.template add<P, P == Pass::kResiduals>(entries, descent.operand(P), descent.sums);
      descent.template after<P>();
    });
  }

  void refine_batch(Offset batch) {
    Descent *const descents = descents_.as<Descent>();
    int count = 0;
    for (Offset row = batches_.first(batch); row < batches_.first(batch + 1); ++row)
      if (batches_.is_long(row)) {
        V *const memory = memory_.as<V>() + Offset(count) * Descent::kParts * vectors_;
        new (descents + count++) Descent(steps_, row, memory, vectors_);
      }
    for_each_pass([&](auto pass) { pass_by_bands<decltype(pass)::value>(descents, count); });
  }

private:
  template <class Body> GNLR_INLINE void for_each_pass(Body body) const {
    body(std::integral_constant<Pass, Pass::kResiduals>());
    for (int step = 1; step < steps_.count; ++step)
      body(std::integral_constant<Pass, Pass::kProduct>());
    body(std::integral_constant<Pass, Pass::kCurvature>());
  }

  template <Pass P> void pass_by_bands(Descent *descents, int count) {
    Offset next[Batches::kMostRows];
    for (int k = 0; k < count; ++k)
      next[k] = pattern_.offsets[descents[k].row];
    for (Offset band = 0; band < batches_.bands.count(); ++band)
      for (int k = 0; k < count; ++k) {
        Descent &descent = descents[k];
        const Offset end = pattern_.offsets[descent.row + 1];
        const Offset stop = batches_.bands.stop(band, pattern_, next[k], end);
        passes_.template prefetch_entries<P>(next[(k + 1) % count]);
        passes_.template add<P, true>({next[k], stop, end}, descent.operand(P), descent.sums);
        next[k] = stop;
      }
    for (int k = 0; k < count; ++k)
      descents[k].template after<P>();
  }

  const RowSteps<T> &steps_;
  const Pattern pattern_;
  const Batches &batches_;
  EntryPasses<T, Weighted> passes_;
  const int vectors_;
  const Memory descents_, memory_;
};

template <class T> void refine_rows(const RowSteps<T> &steps, int threads) {
  constexpr Offset kTaskRows = 64;
  const Pattern pattern = steps.systems.pattern;
  const Packed<T> other(steps.systems.other, nullptr, threads);
  const double passes = (pattern.entries() + 16.0 * pattern.rows) * (steps.count + 2);
  threads = threads_worth(passes * (other.vectors + 2), threads);
  const Batches batches(pattern, steps.systems.other.rows, other.vectors, threads);
  Tasks tasks(batches.count + blocks_of(kTaskRows, pattern.rows));
  with_flag(steps.systems.is_weighted(), [&](auto weighted) {
    run_workers(threads, [&] {
      RowRefiner<T, decltype(weighted)::value> refiner(steps, other, batches);
      for (Offset task; tasks.take(task);) {
        if (task < batches.count) {
          refiner.refine_batch(task);
          continue;
        }
        const Offset first = (task - batches.count) * kTaskRows;
        for (Offset row = first; row < smaller(pattern.rows, first + kTaskRows); ++row)
          if (!batches.is_long(row))
            refiner.refine_short(row);
      }
    });
  });
}

} // namespace gnlr::GNLR_ISA
