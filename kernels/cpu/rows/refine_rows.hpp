// A few conjugate-gradient steps for each row. For each entry, s steps read 3 to 8 bytes and one
// gathered row, make s + 1 passes over them, and do about (4 s + 5) · rank flops.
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
  static constexpr Offset kBandBytes = 1 << 20, kBandRows = 4096;       // a band has at least both
  static constexpr Offset kFewestInBand = 32, kCachedBytes = 256 << 10; // and so has a long row
  static constexpr Offset kMostEntries = 1 << 22;

public:
  static constexpr Offset kMostRows = 128;

  Batches(Pattern pattern, Offset other_rows, Offset row_bytes, Offset longest, int threads)
      : bands(other_rows, row_bytes, larger(kBandBytes, kBandRows * row_bytes)), pattern_(pattern),
        shortest_(bands.count() == 1 ? longest
                                     : smaller(longest, larger(kFewestInBand * bands.count(),
                                                               kCachedBytes / row_bytes))),
        firsts_(sizeof(Offset) * (pattern.entries() / shortest_ + 2)) {
    const Offset room = smaller(kMostEntries, pattern.entries() / (4 * threads));
    Offset rows = kMostRows, entries = 0;
    for (Offset row = 0; row < pattern.rows; ++row) {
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

template <class T, class Other> class RowRefiner {
  using V = Vector<T>;
  using Descent = RowDescent<T>;
  using Window = EntryWindow<T>;
  // A sample has so many runs of entries, or else one run in so many, whichever is more.
  static constexpr Offset kRun = 32, kFewestRuns = 16, kOneRunIn = 16;
  static constexpr Offset kMostPrefetched = 512;

public:
  RowRefiner(const RowSteps<T> &steps, const Other &other, const ColumnTerms<T> &terms,
             const Batches &batches)
      : steps_(steps), pattern_(steps.systems.pattern), batches_(batches),
        window_(steps.systems, other.row(0), other.row_bytes),
        passes_(steps.systems, other, terms, window_),
        vectors_(blocks_of(kLanes<T>, steps.systems.other.width())),
        descents_(sizeof(Descent) * Batches::kMostRows),
        memory_(sizeof(V) * Descent::kParts * vectors_ * Batches::kMostRows),
        bin_variances_(sizeof(V) * steps.bins * vectors_) {
    const int width = steps.systems.other.width();
    for (int bin = 0; bin < steps.bins; ++bin)
      pack(steps.bin_variances + bin * width, width, bin_variances_.as<V>() + bin * vectors_,
           vectors_);
  }

  void refine_short(Offset first, Offset end) {
    while (first < end) {
      for (; first < end && !window_.is_full(); ++first)
        if (!batches_.is_long(first))
          window_.append(first, first, pattern_.offsets[first], pattern_.offsets[first + 1]);
      window_.flush([&](Offset row, Span span) {
        Descent descent(steps_, bin_variances_.as<V>(), row, memory_.as<V>(), vectors_);
        for_each_pass([&](auto pass) {
          constexpr Pass P = decltype(pass)::value;
          passes_.template add<P, P == Pass::kResiduals>(span, descent.operand(P), descent.sums);
          descent.template after<P>();
        });
      });
    }
  }

  void refine_batch(Offset batch) {
    int count = 0;
    for (Offset row = batches_.first(batch); row < batches_.first(batch + 1); ++row)
      if (batches_.is_long(row)) {
        V *const memory = memory_.as<V>() + Offset(count) * Descent::kParts * vectors_;
        new (&descent(count++)) Descent(steps_, bin_variances_.as<V>(), row, memory, vectors_);
      }
    for_each_pass([&](auto pass) {
      constexpr Pass P = decltype(pass)::value;
      // One heavy weight could hold most of the curvature, and a sample would miss it.
      if (P == Pass::kCurvature && steps_.half_precision && !steps_.systems.weights)
        return step_by_samples(count);
      pass_by_bands<P>(count);
      for (int k = 0; k < count; ++k)
        descent(k).template after<P>();
    });
  }

private:
  Descent &descent(Offset k) const { return descents_.as<Descent>()[k]; }

  template <class Body> GNLR_INLINE void for_each_pass(Body body) const {
    body(std::integral_constant<Pass, Pass::kResiduals>());
    for (int step = 1; step < steps_.count; ++step)
      body(std::integral_constant<Pass, Pass::kProduct>());
    body(std::integral_constant<Pass, Pass::kCurvature>());
  }

  // What a window of a batch's spans is flushed with.
  template <Pass P> auto adding() {
    return [this](Offset k, Span span) {
      passes_.template add<P, true>(span, descent(k).operand(P), descent(k).sums);
    };
  }

  template <Pass P> void feed(int k, Offset begin, Offset end) {
    window_.feed(k, descent(k).row, begin, end, adding<P>());
  }

  template <Pass P> void pass_by_bands(int count) {
    Offset next[Batches::kMostRows];
    for (int k = 0; k < count; ++k)
      next[k] = pattern_.offsets[descent(k).row];
    for (Offset band = 0; band < batches_.bands.count(); ++band)
      for (int k = 0; k < count; ++k) {
        const int coming = (k + 1) % count;
        const Offset left = pattern_.offsets[descent(coming).row + 1] - next[coming];
        const Offset expected = left / (batches_.bands.count() - band) + kRun;
        window_.prefetch(next[coming],
                         next[coming] + smaller(smaller(left, expected), kMostPrefetched));
        const Offset stop = batches_.bands.stop(band, pattern_, descent(k).row, next[k]);
        feed<P>(k, std::exchange(next[k], stop), stop);
      }
    window_.flush(adding<P>());
  }

  // The last pass only finds the length of a step, which an even sample of a long row tells.
  void step_by_samples(int count) {
    T shares[Batches::kMostRows];
    for (int k = 0; k < count; ++k) {
      const Offset begin = pattern_.offsets[descent(k).row];
      const Offset length = pattern_.offsets[descent(k).row + 1] - begin;
      const Offset runs = larger(kFewestRuns, length / (kOneRunIn * kRun));
      shares[k] = 2 * runs * kRun > length ? T(1) : T(runs * kRun) / T(length);
      if (shares[k] == 1)
        feed<Pass::kCurvature>(k, begin, begin + length);
      const auto start = [&](Offset run) { return begin + length / runs * run; };
      for (Offset run = 0; shares[k] < 1 && run < runs; ++run) {
        const Offset coming = start(smaller(run + 4, runs - 1));
        window_.prefetch(coming, coming + kRun + 1);
        feed<Pass::kCurvature>(k, start(run), start(run) + kRun);
      }
    }
    window_.flush(adding<Pass::kCurvature>());
    for (int k = 0; k < count; ++k)
      descent(k).after_sample(shares[k]);
  }

  const RowSteps<T> &steps_;
  const Pattern pattern_;
  const Batches &batches_;
  Window window_;
  EntryPasses<T, Other> passes_;
  const int vectors_;
  const Memory descents_, memory_, bin_variances_;
};

template <class T> void refine_rows(const RowSteps<T> &steps, int threads) {
  constexpr Offset kTaskRows = 64;
  const RowSystems<T> &systems = steps.systems;
  const Pattern pattern = systems.pattern;
  const ColumnTerms<T> terms(systems);
  const int live = smaller(blocks_of(kLanes<T>, steps.live) * kLanes<T>, systems.other.rank);
  with_gathered(
      systems.other, systems.other_weights, live, steps.half_precision, threads,
      [&](const auto &other) {
        const double passes = (pattern.entries() + 16.0 * pattern.rows) * (steps.count + 2);
        threads = threads_worth(passes * (other.vectors + 2), threads);
        const Batches batches(pattern, systems.other.rows, other.row_bytes,
                              EntryWindow<T>::kLongest, threads);
        Tasks tasks(batches.count + blocks_of(kTaskRows, pattern.rows));
        run_workers(threads, [&] {
          RowRefiner<T, std::decay_t<decltype(other)>> refiner(steps, other, terms, batches);
          for (Offset task; tasks.take(task);) {
            const Offset first = (task - batches.count) * kTaskRows;
            if (task < batches.count)
              refiner.refine_batch(task);
            else
              refiner.refine_short(first, smaller(pattern.rows, first + kTaskRows));
          }
        });
      });
}

} // namespace gnlr::GNLR_ISA
