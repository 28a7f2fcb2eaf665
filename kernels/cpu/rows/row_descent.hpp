// Conjugate gradients on one row's system. This is the algebra between the passes over the row's
// entries, which the caller makes. `RowSteps` in gnlr/backend/rows.py explains the preconditioner.
#pragma once

#include "rows/entry_passes.hpp"

namespace gnlr::GNLR_ISA {

template <class T> class RowDescent {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;
  static constexpr T kMeanShare = 0.95, kLongestSampledStep = 1.5;
  enum Part {
    kSolution,
    kWeighted,
    kSquares,
    kNeighbours,
    kDirection,
    kRest,
    kAdded,
    kSlope,
    kRidge,
    kInverse,
    kMean
  };

public:
  static constexpr int kParts = kMean + 1;

  // It works in kParts arrays of `vectors` vectors, which hold a row of the solution each.
  // `bin_variances` are packed into such arrays too.
  RowDescent(const RowSteps<T> &steps, const V *bin_variances, Offset row, V *memory, int vectors)
      : row(row), steps_(steps), width_(steps.systems.other.width()), vectors_(vectors),
        memory_(memory) {
    sums = {part(kWeighted), part(kSquares), part(kNeighbours), 0, 0};
    const RowSystems<T> &systems = steps.systems;
    const T *const bin_weights = steps.bin_weights + row * steps.bins;
    const Offset coming = smaller(row + 2, systems.pattern.rows - 1) * width_;
    const T *const matrices[] = {steps.start, systems.rhs, systems.solution, systems.variance,
                                 systems.neighbours};
    for (const T *matrix : matrices)
      for (int k = 0; matrix && k < width_; k += kCacheLine / sizeof(T))
        prefetch_to_second_level(matrix + coming + k);
    for (int v = 0, bins = steps.bins; v < vectors; ++v) {
      const V x = part(kSolution)[v] = read(steps.start, row, v);
      const V ridge = part(kRidge)[v] = read_ridge(v);
      V spread = {};
      for (int bin = 0; bin < bins; ++bin)
        spread += bin_weights[bin] * bin_variances[bin * vectors + v];
      part(kAdded)[v] = ridge + spread;
      part(kSlope)[v] = ridge * x - (systems.rhs ? read(systems.rhs, row, v) : V{});
      part(kWeighted)[v] = part(kSquares)[v] = part(kNeighbours)[v] = V{};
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
      step<P == Pass::kCurvature>(0);
  }

  // The last pass was over only this share of the entries. In case it missed those that matter,
  // the step is kept within what the preconditioner makes plausible.
  void after_sample(T share) {
    sums.energy /= share;
    step<true>(share < 1 ? size_ / kLongestSampledStep : T(0));
  }

  const Offset row;
  PassSums<T> sums;

private:
  V *part(Part which) const { return memory_ + which * vectors_; }

  V read(const T *matrix, Offset i, int v) const {
    return load_first(matrix + i * width_ + v * W, width_ - v * W);
  }

  V read_ridge(int v) const {
    const Broadcast<T> ridge = steps_.systems.ridge;
    if (ridge.column_stride)
      return read(ridge.data, ridge.row_stride ? row : 0, v);
    return V{} + ridge.at(row, 0);
  }

  void write(Part which, T *matrix) const {
    if (!matrix)
      return;
    const V *const from = part(which);
    const int width = width_;
    T *const to = matrix + row * width;
    for (int v = 0; v * W < width; ++v)
      store_first(to + v * W, from[v], width - v * W);
  }

  static V inverse_of(V numbers) { return numbers == 0 ? V{} : 1 / numbers; }

  // kRest is the residual of the system, which is minus half the gradient. The inverse of the
  // preconditioner is diag(kInverse) − coupling · kMean kMeanᵀ.
  void begin() {
    const Factor<T> other = steps_.systems.other;
    const T weight = sums.weight, share = weight > 0 ? kMeanShare / weight : T(0);
    V spread_energy = {}, reach = {};
    for (int v = 0; v < vectors_; ++v) {
      const V x = part(kSolution)[v], spread = part(kAdded)[v] - part(kRidge)[v];
      const V diagonal = part(kSquares)[v] + part(kAdded)[v];
      V sum = part(kNeighbours)[v];
      if (other.biased && v == other.rank / W)
        sum = lane_numbers<T>() == T(other.rank % W) ? V{} + weight : sum;
      const V inverse = part(kInverse)[v] = inverse_of(diagonal - share * sum * sum);
      reach += sum * (part(kMean)[v] = inverse * sum);
      part(kSquares)[v] = inverse_of(diagonal);
      part(kRest)[v] = part(kWeighted)[v] - spread * x - part(kSlope)[v];
      if (v * W >= steps_.live)
        part(kInverse)[v] = lane_numbers<T>() >= T(other.rank - v * W) ? inverse : V{};
      part(kWeighted)[v] = part(kDirection)[v] = V{};
      spread_energy += spread * x * x;
    }
    coupling_ = share / (1 + share * sum_lanes<T>(reach));
    misfit_ = std::exchange(sums.energy, 0) + sum_lanes<T>(spread_energy);
    size_ = 0;
    turn();
  }

  // To the next direction.
  void turn() {
    V along = {}, plain = {};
    for (int v = 0; v < vectors_; ++v) {
      along += part(kMean)[v] * part(kRest)[v];
      plain += part(kInverse)[v] * part(kRest)[v] * part(kRest)[v];
    }
    const T reach = sum_lanes<T>(along), correction = coupling_ * reach;
    const T last_size =
        std::exchange(size_, larger(sum_lanes<T>(plain) - correction * reach, T(0)));
    const T momentum = last_size > 0 ? size_ / last_size : T(0);
    for (int v = 0; v < vectors_; ++v)
      part(kDirection)[v] = part(kInverse)[v] * part(kRest)[v] - correction * part(kMean)[v] +
                            momentum * part(kDirection)[v];
  }

  // The objective falls by length · size. What the penalty does not lose, the misfit does.
  template <bool Last> void step(T least_curvature) {
    const V *const direction = part(kDirection);
    V added_curvature = {}, penalty_change = {};
    for (int v = 0; v < vectors_; ++v)
      added_curvature += part(kAdded)[v] * direction[v] * direction[v];
    const T found = T(std::exchange(sums.energy, 0)) + sum_lanes<T>(added_curvature);
    const T curvature = larger(found, least_curvature);
    const T length = curvature > 0 ? size_ / curvature : T(0);
    for (int v = 0; v < vectors_; ++v) {
      const V move = length * direction[v], slope = part(kSlope)[v];
      part(kSolution)[v] += move;
      penalty_change += move * (slope + (part(kSlope)[v] = slope + part(kRidge)[v] * move));
      if constexpr (!Last) {
        part(kRest)[v] -= length * part(kWeighted)[v] + part(kAdded)[v] * move;
        part(kWeighted)[v] = V{};
      }
    }
    misfit_ -= length * size_ + sum_lanes<T>(penalty_change);
    Last ? finish() : turn();
  }

  void finish() const {
    const RowSystems<T> &systems = steps_.systems;
    write(kSolution, systems.solution);
    write(kSquares, systems.variance);
    write(kNeighbours, systems.neighbours);
    systems.misfit[row] = T(misfit_);
  }

  const RowSteps<T> &steps_;
  const int width_, vectors_;
  V *const memory_;
  T size_; // of the residual, in the preconditioner's metric
  T coupling_;
  double misfit_;
};

} // namespace gnlr::GNLR_ISA
