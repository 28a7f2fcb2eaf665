// The highest scores of each row. One pass finds a bar that few more than those reach, and another
// collects what reaches it, so this runs at about the speed of reading them twice.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "runtime.hpp"
#include "simd.hpp"

namespace gnlr::GNLR_ISA {

template <class T> struct Candidate {
  T score;
  Offset column;

  // "Less" is better.
  bool operator<(const Candidate &other) const {
    return score > other.score || (score == other.score && column < other.column);
  }
};

template <class T> GNLR_INLINE bool any_reaches(const T *scores, int vectors, T bar) {
  Vector<T> highest = load(scores);
  GNLR_UNROLL for (int v = 1; v < vectors; ++v) {
    const Vector<T> next = load(scores + v * kLanes<T>);
    highest = next > highest ? next : highest;
  }
  const auto reaches = highest >= bar;
  std::uint64_t words[sizeof reaches / 8], any = 0;
  __builtin_memcpy(words, &reaches, sizeof reaches);
  for (const std::uint64_t word : words)
    any |= word;
  return any;
}

// The scores are dealt into groups. At least `count` of them reach the count-th highest maximum.
template <class T> T bar_for(const T *scores, Offset columns, Offset count) {
  constexpr T kLowest = -std::numeric_limits<T>::infinity();
  const Offset vectors = blocks_of<Offset>(kLanes<T>, larger<Offset>(2 * count, 64));
  const Offset groups = vectors * kLanes<T>;
  if (columns < groups)
    return kLowest;
  const Memory memory(sizeof(T) * groups);
  Vector<T> *const highest = memory.as<Vector<T>>();
  std::fill(highest, highest + vectors, Vector<T>{} + kLowest);
  for (Offset start = 0; start + groups <= columns; start += groups)
    for (Offset v = 0; v < vectors; ++v) {
      const Vector<T> next = load(scores + start + v * kLanes<T>);
      highest[v] = next > highest[v] ? next : highest[v];
    }
  T *const maxima = memory.as<T>();
  std::nth_element(maxima, maxima + count - 1, maxima + groups, [](T a, T b) { return a > b; });
  return maxima[count - 1];
}

template <class T> constexpr int kScoresAtOnce = 2 * kLanes<T>;

// `kept` has room for 2 · count + kScoresAtOnce.
template <class T>
void keep_best(const T *scores, Offset columns, Candidate<T> *kept, Offset count) {
  constexpr T kInfinity = std::numeric_limits<T>::infinity();
  T bar = bar_for(scores, columns, count);
  Offset size = 0;
  for (Offset start = 0; start < columns; start += kScoresAtOnce<T>) {
    const Offset end = smaller(columns, start + kScoresAtOnce<T>);
    if (end - start == kScoresAtOnce<T> && !any_reaches(scores + start, 2, bar))
      continue;
    for (Offset j = start; j < end; ++j) {
      kept[size] = {scores[j], j};
      size += scores[j] >= bar;
    }
    if (size >= 2 * count) { // there are many ties, of which the later ones lose
      std::nth_element(kept, kept + count - 1, kept + size);
      size = count;
      bar = std::nextafter(kept[count - 1].score, kInfinity);
    }
  }
  std::sort(kept, kept + size);
  for (; size < count; ++size) // some scores are NaN
    kept[size] = {-kInfinity, 0};
}

template <class T> void best_columns(const Ranking<T> &ranking, int threads) {
  constexpr T kExcluded = -std::numeric_limits<T>::infinity();
  const Pattern seen = ranking.seen;
  const int count = ranking.count;
  threads = threads_worth(0.25 * ranking.size * ranking.columns, threads);
  parallel_for(ranking.size, threads, [&](Offset i) {
    T *scores = ranking.scores + i * ranking.columns;
    if (const Offset row = ranking.rows[i]; row >= 0)
      seen.for_each_chunk(row, seen.offsets[row], seen.offsets[row + 1],
                          [=](Offset, const Index *columns, int length) {
                            for (int e = 0; e < length; ++e)
                              scores[columns[e]] = kExcluded;
                          });
    const Memory memory(sizeof(Candidate<T>) * (2 * Offset(count) + kScoresAtOnce<T>));
    Candidate<T> *best = memory.as<Candidate<T>>();
    keep_best(scores, ranking.columns, best, count);
    for (int k = 0; k < count; ++k) {
      ranking.best_columns[i * count + k] = best[k].column;
      ranking.best_scores[i * count + k] = best[k].score;
    }
  });
}

// out = matrix * vector. It reads one byte for each multiplication, where floats would need four.
template <class T>
void byte_product(const std::int8_t *matrix, Offset rows, int width, const T *vector, T *out,
                  int threads) {
  constexpr int kTogether = 4;
  constexpr Offset kTask = 2048;
  const int whole = width / kLanes<T> * kLanes<T>;
  threads = threads_worth(0.5 * rows * width, threads);
  parallel_for(blocks_of(kTask, rows), threads, [&](Offset task) {
    const Offset end = smaller(rows, (task + 1) * kTask);
    for (Offset first = task * kTask; first < end; first += kTogether) {
      const std::int8_t *lines[kTogether];
      Vector<T> sums[kTogether] = {};
      GNLR_UNROLL for (int i = 0; i < kTogether; ++i) {
        lines[i] = matrix + smaller(first + i, end - 1) * width;
      }
      for (int k = 0; k < whole; k += kLanes<T>)
        GNLR_UNROLL for (int i = 0; i < kTogether; ++i) {
          sums[i] += load_bytes<T>(lines[i] + k, kLanes<T>) * load(vector + k);
        }
      for (int i = 0; i < kTogether && first + i < end; ++i) {
        T sum = sum_lanes<T>(sums[i]);
        for (int k = whole; k < width; ++k)
          sum += lines[i][k] * vector[k];
        out[first + i] = sum;
      }
    }
  });
}

} // namespace gnlr::GNLR_ISA
