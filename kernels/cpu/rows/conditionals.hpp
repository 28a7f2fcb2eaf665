// The distribution of a row's gaps given its other cells, for normal rows of one precision matrix.
// The system has a side for each gap, so a row that is nearly whole costs nearly nothing.
#pragma once

#include "runtime.hpp"
#include "simd.hpp"

namespace gnlr::GNLR_ISA {

// Cholesky's method on the first `count` columns, which also solves forward for all the others.
// The diagonal is left holding the reciprocals of the factor's.
template <class T> void eliminate(T *system, int count, int stride) {
  constexpr int W = kLanes<T>, kTogether = 2;
  for (int i = 0; i < count; ++i) {
    T *const row = system + i * stride;
    T scale = 0;
    for (int first = i / W * W; first < stride - W; first += kTogether * W) {
      Vector<T> sums[kTogether];
      GNLR_UNROLL for (int v = 0; v < kTogether; ++v) { sums[v] = load(row + first + v * W); }
      for (const T *above = system; above < row; above += stride)
        GNLR_UNROLL for (int v = 0; v < kTogether; ++v) {
          sums[v] -= above[i] * load(above + first + v * W);
        }
      if (first <= i)
        scale = T(1 / __builtin_sqrt(sums[0][i - first]));
      GNLR_UNROLL for (int v = 0; v < kTogether; ++v) {
        store(row + first + v * W, sums[v] * scale);
      }
    }
    row[i] = scale;
  }
}

// A line of the system has a gap's precision with the other gaps, then the right-hand side,
// and then, for the variances, its precision with those.
template <class T>
void condition_row(const Conditionals<T> &all, Offset row, Index *gaps, T *system) {
  constexpr int W = kLanes<T>;
  const int width = all.width;
  const T *const given = all.rows + row * width;
  T *const out = all.completed + row * width;
  int count = 0;
  for (int j = 0; j < width; ++j) {
    const bool is_gap = given[j] != given[j];
    gaps[count] = j;
    count += is_gap;
    out[j] = is_gap ? 0 : given[j];
  }

  const int more = count + 1, stride = (blocks_of(W, more + (all.variances ? width : 0)) + 1) * W;
  for (int i = 0; i < count; ++i) {
    const T *const precision = all.precision + gaps[i] * width;
    T *const line = system + i * stride;
    for (int first = count / W * W; first < stride; first += W)
      store(line + first, Vector<T>{});
    for (int k = i / W * W; k < count; ++k)
      line[k] = precision[gaps[k]];
    Vector<T> rhs = {};
    for (int j = 0; j < width; j += W)
      rhs -= load_first(precision + j, width - j) * load_first(out + j, width - j);
    line[count] = sum_lanes<T>(rhs);
    if (all.variances) {
      __builtin_memcpy(line + more, precision, sizeof(T) * width);
      for (int k = 0; k < count; ++k)
        line[more + gaps[k]] = k == i;
    }
  }
  eliminate(system, count, stride);

  for (int i = count - 1; i >= 0; --i) {
    const T value = out[gaps[i]] = system[i * stride + count] * system[i * stride + i];
    for (int k = 0; k < i; ++k)
      system[k * stride + count] -= system[k * stride + i] * value;
  }
  if (!all.variances)
    return;
  T *const variances = all.variances + row * width;
  for (int j = 0; j < width; j += W) {
    Vector<T> squares = {};
    for (const T *line = system + more; line < system + count * stride; line += stride)
      squares += load(line + j) * load(line + j);
    store_first(variances + j, squares, width - j);
  }
  for (int j = 0; j < width; ++j)
    if (given[j] == given[j])
      variances[j] = 1 / (all.precision[j * width + j] - variances[j]);
}

template <class T> void condition_rows(const Conditionals<T> &all, int threads) {
  constexpr Offset kRowsAtOnce = 64;
  const Offset width = all.width;
  Tasks tasks(blocks_of(kRowsAtOnce, all.size));
  run_workers(threads_worth(10.0 * all.size * width, threads), [&] {
    const Memory gaps(sizeof(Index) * (width + 1));
    const Memory system(sizeof(T) * width * (2 * width + 1 + 2 * kLanes<T>));
    for (Offset task; tasks.take(task);)
      for (Offset row = task * kRowsAtOnce; row < smaller((task + 1) * kRowsAtOnce, all.size);
           ++row)
        condition_row(all, row, gaps.as<Index>(), system.as<T>());
  });
}

} // namespace gnlr::GNLR_ISA
