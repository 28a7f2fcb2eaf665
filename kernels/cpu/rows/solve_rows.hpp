// The per-row ridge solves: Gram matrices one row at a time, then Cholesky, or coordinate
// descent, across the lanes.
// For each entry it reads 8 bytes and one packed row, and does about rank² flops.
#pragma once

#include <limits>

#include "rows/cholesky.hpp"
#include "rows/descent.hpp"
#include "rows/long_rows.hpp"
#include "rows/narrow_gram.hpp"

namespace gnlr::GNLR_ISA {

template <class T, class Builder> class BatchSolver {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;

  // The same rule as `damping` in gnlr/backend/rows.py, which gives the reason.
  static constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
  static constexpr T kDampingGrowth = 100;
  static constexpr int kAttempts = 3;

public:
  BatchSolver(const RowSystems<T> &systems, const Packed<T> &other, const LongRows<T> &long_rows)
      : systems_(systems), long_rows_(long_rows), rank_(systems.other.rank),
        width_(systems.other.width()), vectors_(other.vectors), builder_(systems, other),
        cholesky_(width_), blocks_(sizeof(V) * W * builder_.block_size()),
        columns_(sizeof(V) * 6 * (width_ + W)), target_(column(0)), ridge_(column(1)),
        rhs_(column(2)), added_(column(3)), solution_(column(4)), scratch_(column(5)) {}

  void solve(Offset first_row) {
    rows_ = {first_row, int(smaller<Offset>(W, systems_.pattern.rows - first_row)), width_};
    build_blocks();
    rows_.read(systems_.ridge, ridge_);
    static constexpr T kZero = 0;
    const bool pulled = systems_.rhs;
    rows_.read({pulled ? systems_.rhs : &kZero, pulled * width_, pulled}, rhs_);
    if (systems_.start)
      return descend_from_start();
    factor();
    for (int k = 0; k < width_; ++k)
      solution_[k] = target_[k] + rhs_[k];
    cholesky_.solve(solution_);
    rows_.write(solution_, systems_.solution);
    write_misfit();
    if (systems_.variance) {
      cholesky_.inverse_diagonal(scratch_);
      rows_.write(scratch_, systems_.variance);
      to_lanes(builder_.extra_row(GramBlock<T>::kSum), rank_, scratch_);
      scratch_[rank_] = sums_.bias;
      rows_.write(scratch_, systems_.neighbours);
    }
  }

private:
  V *column(int which) const { return columns_.as<V>() + which * (width_ + W); }
  V *block(int lane) const { return blocks_.as<V>() + lane * builder_.block_size(); }

  void build_blocks() {
    RowSums<T> row = {};
    for (int lane = 0; lane < W; ++lane) {
      if (const Offset i = rows_.first + lane; lane < rows_.count)
        row = long_rows_.has(i) ? long_rows_.copy(i, block(lane)) : builder_.build(i, block(lane));
      sums_.weight[lane] = row.weight;
      sums_.target[lane] = row.target;
      sums_.target_squared[lane] = row.target_squared;
      sums_.bias[lane] = row.bias;
    }
    to_lanes(builder_.extra_row(GramBlock<T>::kTarget), rank_, target_);
    target_[rank_] = sums_.target;
  }

  // Moves the start of one row of every block into the lanes. Writes up to W − 1 past `length`.
  void to_lanes(Offset row, int length, V *to) const {
    const Offset block_size = builder_.block_size();
    for (int v = 0; v * W < length; ++v) {
      const V *from = block(0) + row * vectors_ + v;
      V square[W];
      GNLR_UNROLL for (int lane = 0; lane < W; ++lane) {
        square[lane] = from[rows_.source(lane) * block_size];
      }
      transpose<T>(square);
      GNLR_UNROLL for (int k = 0; k < W; ++k) { to[v * W + k] = square[k]; }
    }
  }

  void assemble(V damping) {
    for (int i = 0; i < rank_; ++i)
      to_lanes(i, i + 1, cholesky_.row(i));
    if (systems_.other.biased) {
      to_lanes(builder_.extra_row(GramBlock<T>::kSum), rank_, cholesky_.row(rank_));
      cholesky_.row(rank_)[rank_] = sums_.weight;
    }
    if (systems_.other_variance) {
      to_lanes(builder_.extra_row(GramBlock<T>::kVariance), rank_, scratch_);
      for (int k = 0; k < rank_; ++k)
        cholesky_.row(k)[k] += scratch_[k];
    }
    for (int k = 0; k < width_; ++k) {
      V &diagonal = cholesky_.row(k)[k];
      added_[k] = ridge_[k] + damping * diagonal;
      added_[k] = diagonal + added_[k] == 0 ? V{} + 1 : added_[k];
      diagonal += added_[k];
    }
  }

  void factor() {
    V damping = V{} + kEpsilon * width_;
    for (int attempt = 0; attempt < kAttempts; ++attempt) {
      assemble(damping);
      cholesky_.factor();
      const V pivot = cholesky_.last_pivot();
      const V failed = pivot - pivot == 0 ? V{} : V{} + 1;
      if (sum_lanes<T>(failed) == 0)
        return;
      damping = failed == 0 ? damping : damping * kDampingGrowth;
    }
  }

  void descend_from_start() {
    assemble(V{});
    V *const inverses = ridge_, *const matrix = cholesky_.row(0);
    const Offset stride = cholesky_.row(1) - matrix;
    for (int i = 0; i < width_; ++i) {
      for (int j = 0; j < i; ++j)
        matrix[j * stride + i] = matrix[i * stride + j];
      inverses[i] = T(1) / matrix[i * stride + i];
      scratch_[i] = target_[i] + rhs_[i];
    }
    rows_.read({systems_.start, width_, 1}, solution_);
    descend<T, 1>(matrix, stride, inverses, scratch_, solution_, 0, width_, systems_.sweeps);
    rows_.write(solution_, systems_.solution);
    for (int k = 0; k < width_; ++k) // the answer is exact for a rhs that is less by the slope
      rhs_[k] -= slope_of<T>(matrix + k * stride, scratch_[k], solution_, width_);
    write_misfit();
  }

  // Σ w (t − f·x)² = Σ w t² − 2 x·target + xᵀG x, where (G + added) x = target + rhs.
  void write_misfit() const {
    V misfit = sums_.target_squared;
    for (int k = 0; k < width_; ++k)
      misfit += solution_[k] * (rhs_[k] - target_[k] - added_[k] * solution_[k]);
    store_first(systems_.misfit + rows_.first, misfit, rows_.count);
  }

  const RowSystems<T> &systems_;
  const LongRows<T> &long_rows_;
  const int rank_, width_, vectors_;
  Builder builder_;
  LaneCholesky<T> cholesky_;
  Memory blocks_, columns_;
  V *const target_, *const ridge_, *const rhs_, *const added_, *const solution_, *const scratch_;
  struct {
    V weight, target, target_squared, bias;
  } sums_;
  LaneRows<T> rows_;
};

template <class T, class Builder>
void solve_batches(const RowSystems<T> &systems, const Packed<T> &other, int threads) {
  const double rank = systems.other.rank, rows = systems.pattern.rows;
  const double operations = (systems.pattern.entries() + rows * rank) * (rank + 8) * other.vectors;
  const LongRows<T> long_rows(systems, other, threads);
  Tasks batches(blocks_of<Offset>(kLanes<T>, systems.pattern.rows));
  run_workers(int(smaller<Offset>(threads_worth(operations, threads), batches.count())), [&] {
    BatchSolver<T, Builder> solver(systems, other, long_rows);
    for (Offset batch; batches.take(batch);)
      solver.solve(batch * kLanes<T>);
  });
}

template <class T> void solve_rows(const RowSystems<T> &systems, int threads) {
  Packed<T> other(systems.other, systems.other_variance, threads);
  if (!NarrowGramBuilder<T>::suits(systems.other.rank))
    return solve_batches<T, GramBuilder<T>>(systems, other, threads);
  NarrowGramBuilder<T>::move_biases_inside(other, systems.other);
  solve_batches<T, NarrowGramBuilder<T>>(systems, other, threads);
}

} // namespace gnlr::GNLR_ISA
