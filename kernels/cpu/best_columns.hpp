// The highest scores of each row. Nearly every vector of scores is dismissed by one comparison
// with the worst score kept so far, so this runs at the speed of reading them.
#pragma once

#include <algorithm>
#include <limits>

#include "runtime.hpp"
#include "simd.hpp"

namespace gnlr::GNLR_ISA {

template <class T> struct Candidate {
  T score;
  Offset column;

  // "Less" is better, which puts the worst candidate on top of a standard heap.
  bool operator<(const Candidate &other) const {
    return score > other.score || (score == other.score && column < other.column);
  }
};

template <class T> GNLR_INLINE bool any_above(const T *scores, int vectors, T bar) {
  Vector<T> highest = load(scores);
  GNLR_UNROLL for (int v = 1; v < vectors; ++v) {
    const Vector<T> next = load(scores + v * kLanes<T>);
    highest = next > highest ? next : highest;
  }
  const auto above = highest > bar;
  std::uint64_t words[sizeof above / 8], any = 0;
  __builtin_memcpy(words, &above, sizeof above);
  for (const std::uint64_t word : words)
    any |= word;
  return any;
}

template <class T> void keep_best(const T *scores, Offset columns, Candidate<T> *heap, int count) {
  constexpr int kVectors = 8, kStride = kVectors * kLanes<T>;
  for (int k = 0; k < count; ++k)
    heap[k] = {scores[k], k};
  std::make_heap(heap, heap + count);
  for (Offset start = count; start < columns; start += kStride) {
    if (start + kStride <= columns && !any_above(scores + start, kVectors, heap[0].score))
      continue;
    for (Offset j = start; j < smaller(columns, start + kStride); ++j)
      if (scores[j] > heap[0].score) {
        std::pop_heap(heap, heap + count);
        heap[count - 1] = {scores[j], j};
        std::push_heap(heap, heap + count);
      }
  }
  std::sort_heap(heap, heap + count);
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
    const Memory memory(sizeof(Candidate<T>) * count);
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
