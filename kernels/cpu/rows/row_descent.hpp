// Conjugate gradients on one row's system, preconditioned by its diagonal. This is the algebra
// between the passes over the row's entries, which the caller makes.
#pragma once

#include "rows/entry_passes.hpp"

namespace gnlr::GNLR_ISA {

template <class T> class RowDescent {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;
  enum Part { kSolution, kWeighted, kSquares, kNeighbours, kDirection, kRest, kAdded, kSlope };

public:
  static constexpr int kParts = kSlope + 1;

  // It works in kParts arrays of `vectors` vectors, which hold a row of the solution each.
  RowDescent(const RowSteps<T> &steps, Offset row, V *memory, int vectors)
      : row(row), steps_(steps), width_(steps.systems.other.width()), vectors_(vectors),
        memory_(memory) {
    sums = {part(kWeighted), part(kSquares), part(kNeighbours), 0};
    const RowSystems<T> &systems = steps.systems;
    const T *const bin_weights = steps.bin_weights + row * steps.bins;
    for (int v = 0; v < vectors; ++v) {
      const V x = part(kSolution)[v] = read(steps.start, row, v), ridge = read_ridge(v);
      V spread = {};
      for (int bin = 0; bin < steps.bins; ++bin)
        spread += bin_weights[bin] * read(steps.bin_variances, bin, v);
      part(kAdded)[v] = ridge + spread;
      part(kSlope)[v] = ridge * x - (systems.pull ? read(systems.pull, row, v) : V{});
      sums.weighted[v] = sums.squares[v] = sums.neighbours[v] = V{};
    }
  }

  // What the next pass multiplies by.
  const V *operand(Pass pass) const {
    return part(pass == Pass::kResiduals ? kSolution : kDirection);
  }

  template <Pass P> void after() {
    if constexpr (P == Pass::kResiduals)
      begin();
    else
      step<P == Pass::kCurvature>();
  }

  const Offset row;
  PassSums<T> sums;

private:
  V *part(Part which) const { return memory_ + which * vectors_; }
  V *inverse_diagonal() const { return sums.squares; }

  V read(const T *matrix, Offset i, int v) const {
    return load_first(matrix + i * width_ + v * W, width_ - v * W);
  }

  V read_ridge(int v) const {
    const Broadcast<T> ridge = steps_.systems.ridge;
    if (ridge.column_stride)
      return read(ridge.data, ridge.row_stride ? row : 0, v);
    return V{} + ridge.at(row, 0);
  }

  void write(const V *from, T *matrix) const {
    for (int v = 0; matrix && v < vectors_; ++v)
      store_first(matrix + row * width_ + v * W, from[v], width_ - v * W);
  }

  // kRest is the residual of the system, which is minus half the gradient.
  void begin() {
    V spread_energy = {}, size = {};
    for (int v = 0; v < vectors_; ++v) {
      const V x = part(kSolution)[v], spread = part(kAdded)[v] - read_ridge(v);
      const V diagonal = sums.squares[v] + part(kAdded)[v];
      inverse_diagonal()[v] = diagonal == 0 ? V{} : 1 / diagonal;
      const V rest = part(kRest)[v] = sums.weighted[v] - spread * x - part(kSlope)[v];
      size += rest * (part(kDirection)[v] = inverse_diagonal()[v] * rest);
      spread_energy += spread * x * x;
      sums.weighted[v] = V{};
    }
    size_ = sum_lanes<T>(size);
    misfit_ = std::exchange(sums.energy, 0) + sum_lanes<T>(spread_energy);
  }

  // The objective falls by length · size. What the penalty does not lose, the misfit does.
  template <bool Last> void step() {
    V *const direction = part(kDirection);
    V added_curvature = {}, penalty_change = {}, size = {};
    for (int v = 0; v < vectors_; ++v)
      added_curvature += part(kAdded)[v] * direction[v] * direction[v];
    const T curvature = T(std::exchange(sums.energy, 0)) + sum_lanes<T>(added_curvature);
    const T length = curvature > 0 ? size_ / curvature : T(0);
    for (int v = 0; v < vectors_; ++v) {
      const V move = length * direction[v], slope = part(kSlope)[v];
      part(kSolution)[v] += move;
      penalty_change += move * (slope + (part(kSlope)[v] = slope + read_ridge(v) * move));
      if constexpr (!Last) {
        const V rest = part(kRest)[v] -= length * sums.weighted[v] + part(kAdded)[v] * move;
        size += rest * rest * inverse_diagonal()[v];
        sums.weighted[v] = V{};
      }
    }
    misfit_ -= length * size_ + sum_lanes<T>(penalty_change);
    if constexpr (Last)
      return finish();
    const T last_size = std::exchange(size_, sum_lanes<T>(size));
    const T momentum = last_size > 0 ? size_ / last_size : T(0);
    for (int v = 0; v < vectors_; ++v)
      direction[v] = inverse_diagonal()[v] * part(kRest)[v] + momentum * direction[v];
  }

  void finish() const {
    const RowSystems<T> &systems = steps_.systems;
    write(part(kSolution), systems.solution);
    write(inverse_diagonal(), systems.variance);
    write(sums.neighbours, systems.neighbours);
    systems.misfit[row] = T(misfit_);
  }

  const RowSteps<T> &steps_;
  const int width_, vectors_;
  V *const memory_;
  T size_; // of the residual, in the preconditioner's metric
  double misfit_;
};

} // namespace gnlr::GNLR_ISA
