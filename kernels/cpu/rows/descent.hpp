// Coordinate descent on x'Ax / 2 - b'x with x >= 0, for one system in each lane.
#pragma once

#include "rows/lanes.hpp"
#include "runtime.hpp"

namespace gnlr::GNLR_ISA {

// b - Ax for one row of A, which has vectors or, if all lanes share it, numbers.
template <class T, class Entry>
GNLR_INLINE Vector<T> slope_of(const Entry *row, Vector<T> b, const Vector<T> *x, int width) {
  constexpr int kTurns = 4; // one sum would wait for its own last addition
  Vector<T> sums[kTurns] = {b};
  int j = 0;
  for (; j + kTurns <= width; j += kTurns)
    GNLR_UNROLL for (int turn = 0; turn < kTurns; ++turn) {
      sums[turn] -= row[j + turn] * x[j + turn];
    }
  for (; j < width; ++j)
    sums[0] -= row[j] * x[j];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// Sets of systems lie `apart` vectors from each other, and take turns, since each coordinate must
// wait for the one before. `inverses` has one over the diagonal. A NaN is passed on.
template <class T, int Sets, class Entry>
void descend(const Entry *matrix, Offset stride, const Entry *inverses, const Vector<T> *b,
             Vector<T> *x, Offset apart, int width, int sweeps) {
  for (int sweep = 0; sweep < sweeps; ++sweep)
    for (int k = 0; k < width; ++k)
      GNLR_UNROLL for (int set = 0; set < Sets; ++set) {
        Vector<T> *const own = x + set * apart;
        const Vector<T> moved =
            own[k] + inverses[k] * slope_of<T>(matrix + k * stride, b[set * apart + k], own, width);
        own[k] = moved < 0 ? Vector<T>{} : moved;
      }
}

template <class T>
void descend_shared(const T *gram, const T *targets, const T *start, Offset rows, int width,
                    int sweeps, T *out, int threads) {
  constexpr int W = kLanes<T>, kSets = 4, kBatch = kSets * W, kTask = 8 * kBatch;
  const Offset apart = width + W;
  const Memory inverses(sizeof(T) * width);
  for (int k = 0; k < width; ++k) // an unknown on which nothing bears stays as it is
    inverses.as<T>()[k] = gram[k * width + k] == 0 ? 0 : 1 / gram[k * width + k];
  threads = threads_worth(double(rows) / W * width * (sweeps * (width + 4) + 20), threads);
  parallel_for(blocks_of<Offset>(kTask, rows), threads, [&](Offset task) {
    const Memory room(sizeof(Vector<T>) * 2 * kSets * apart);
    Vector<T> *const x = room.as<Vector<T>>(), *const b = x + kSets * apart;
    for (Offset first = task * kTask; first < smaller(rows, (task + 1) * kTask); first += kBatch) {
      LaneRows<T> sets[kSets];
      for (int set = 0; set < kSets; ++set) {
        const Offset own = first + set * W < rows ? first + set * W : first;
        sets[set] = {own, int(smaller<Offset>(W, rows - own)), width};
        sets[set].read({start, width, 1}, x + set * apart);
        sets[set].read({targets, width, 1}, b + set * apart);
      }
      descend<T, kSets>(gram, width, inverses.as<T>(), b, x, apart, width, sweeps);
      for (int set = 0; set < kSets; ++set)
        sets[set].write(x + set * apart, out);
    }
  });
}

} // namespace gnlr::GNLR_ISA
