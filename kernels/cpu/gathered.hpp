// The copy of a factor that a kernel gathers its rows from, in 16 bits where that is allowed.
#pragma once

#include "halves.hpp"
#include "packed.hpp"

namespace gnlr::GNLR_ISA {

template <class T, bool Halved> struct WordOf {
  using Word = Vector<T>;
};
template <> struct WordOf<float, true> {
  using Word = Halves;
};

template <class T, bool Halved> class Gathered {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;

public:
  using Word = typename WordOf<T, Halved>::Word;

  // It has only the first `live` numbers of each row, times the root of the row's weight if there
  // are `weights`. One more row, of zeros, serves as padding.
  Gathered(Factor<T> factor, const T *weights, int live, int threads)
      : vectors(blocks_of(W, live)), row_bytes(vectors * sizeof(Word)),
        memory_(row_bytes * (factor.rows + 1)) {
    constexpr Offset kTaskRows = 1024;
    const Offset tasks = blocks_of(kTaskRows, factor.rows);
    const Memory peaks(sizeof(V) * tasks);
    parallel_for(tasks, threads_worth(8.0 * factor.rows * vectors, threads), [&](Offset task) {
      V peak = {};
      for (Offset i = task * kTaskRows; i < smaller(factor.rows, (task + 1) * kTaskRows); ++i) {
        const T root = weights ? T(__builtin_sqrt(weights[i])) : T(1);
        for (int v = 0; v < vectors; ++v) {
          const V numbers = root * load_first(factor.row(i) + v * W, live - v * W);
          memory_.as<Word>()[i * vectors + v] = stored(numbers);
          peak = numbers * numbers > peak ? numbers * numbers : peak;
        }
      }
      peaks.as<V>()[task] = peak;
    });
    __builtin_memset(memory_.as<Word>() + factor.rows * vectors, 0, row_bytes);
    for (Offset k = 0; k < tasks * W; ++k)
      largest_square = larger(largest_square, peaks.as<T>()[k]);
  }

  const Word *row(Offset i) const { return memory_.as<Word>() + i * vectors; }

  const int vectors; // in a row
  const Offset row_bytes;
  T largest_square = 0;

private:
  static GNLR_INLINE Word stored(V numbers) {
    if constexpr (Halved)
      return halved(numbers);
    else
      return numbers;
  }

  const Memory memory_;
};

// Calls body with the copy. It has 16 bits only if its largest number is well inside their range.
template <class T, class Body>
void with_gathered(Factor<T> factor, const T *weights, int live, bool may_halve, int threads,
                   Body body) {
  if constexpr (std::is_same_v<T, float> && kHasHalves) {
    if (may_halve) {
      const Gathered<T, true> halved(factor, weights, live, threads);
      if (halved.largest_square > 0x1p-12f && halved.largest_square < 0x1p30f)
        return body(halved);
    }
  }
  body(Gathered<T, false>(factor, weights, live, threads));
}

} // namespace gnlr::GNLR_ISA
