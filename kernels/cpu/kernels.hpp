// What the bindings know of the vectorised kernels: their arguments, and one table of
// functions for each instruction set. gnlr/backend/kernels.py gives each kernel's contract.
#pragma once

#include "pattern.hpp"

namespace gnlr {

// A row-major factor. If it is biased, a bias follows the `rank` numbers of each row.
template <class T> struct Factor {
  const T *data;
  Offset rows;
  int rank;
  bool biased;

  int width() const { return rank + biased; }
  const T *row(Offset i) const { return data + i * width(); }
  T bias(Offset i) const { return biased ? row(i)[rank] : T(0); }
};

// A matrix that may repeat one row or one column, by a stride of zero.
template <class T> struct Broadcast {
  const T *data;
  Offset row_stride, column_stride;

  T at(Offset row, int column) const { return data[row * row_stride + column * column_stride]; }
};

// Ratings are mostly halves of small whole numbers, and may then be stored as those, a byte each.
template <class T> struct EntryValues {
  const T *plain = nullptr;
  const std::int8_t *halves = nullptr;

  explicit operator bool() const { return plain || halves; }
};

// The entries of a sparse matrix: values[order[e]], or ones. If there are biases, they are instead
// w (value - row's bias - column's bias) / scale, or the squares of those.
template <class T> struct SparseEntries {
  EntryValues<T> values; // optional
  const Offset *order;   // optional
  const T *weights = nullptr, *row_biases = nullptr, *column_biases = nullptr;
  T scale = 1;
  bool squared = false, half_precision = false;
};

// One penalised least-squares problem for each row. Pointers marked optional may be null.
template <class T> struct RowSystems {
  Pattern pattern;
  Factor<T> other;
  const T *other_variance; // optional, in the shape of `other`
  EntryValues<T> values;   // optional, one for each entry
  T shift, scale;          // an entry's value is (values[e] - shift) / scale
  const T *weights;        // optional, one for each entry
  const T *other_weights;  // optional, one for each row of `other`; it multiplies those
  Broadcast<T> ridge;      // rows x width
  const T *rhs;            // optional, rows x width
  T *solution;             // rows x width
  T *misfit;               // one for each row
  T *variance;             // optional, rows x width
  T *neighbours;           // rows x width, given along with `variance`
  const T *start;          // optional, rows x width; the solution is then not negative
  int sweeps;              // of coordinate descent from there

  bool is_weighted() const { return weights || other_weights; }
};

// Conjugate-gradient steps on those problems, which then have no `other_variance`.
template <class T> struct RowSteps {
  RowSystems<T> systems;
  const T *start; // rows x width
  int count;
  int bins;               // may be 0
  const T *bin_weights;   // rows x bins
  const T *bin_variances; // bins x width
  bool half_precision;
  int live; // components; the rest are left as they start, in whole vectors
};

// Solved rows. Matrices have `size` rows of `width` numbers.
template <class T> struct RowMoments {
  const T *solution, *misfit, *variance, *neighbours, *weighted_counts;
  const T *precision; // optional, one for each row
  const Index *bins;
  Offset size;
  int width, bin_count;

  // The sums are the Gram matrix, of this side, then the variances, and then two scalars.
  int side() const { return 2 * width + 2; }
  Offset sums() const { return Offset(side()) * side() + (bin_count + 1) * width + 2; }
};

// The best `count` columns of each row of `scores`, less those that `seen` lists for that row.
template <class T> struct Ranking {
  T *scores; // size x columns
  Offset size, columns;
  Pattern seen;
  const Offset *rows; // the row of `seen` for each row of `scores`, or -1
  int count;
  Offset *best_columns; // size x count
  T *best_scores;       // size x count
};

// The vectors of ADMM's split, and a loss of Huber's family.
template <class T> struct Splitting {
  T *prediction;
  const T *b;
  T *multiplier;
  const T *weights; // optional
  Offset length;
  bool smooth;
  T bound, rho, next_rho;
};

// Normal rows of mean zero, with NaN in their gaps. All but `precision` are size x width.
template <class T> struct Conditionals {
  const T *precision, *rows;
  Offset size;
  int width;
  T *completed;
  T *variances; // optional; of each cell, given the other known ones
};

template <class T> struct Kernels {
  void (*sampled_product)(Pattern, Factor<T> left, Factor<T> right, const T *minus, T *out,
                          int threads);
  void (*sparse_product)(Pattern, const SparseEntries<T> &, Factor<T> right, T *out, int threads);
  void (*solve_rows)(const RowSystems<T> &, int threads);
  void (*refine_rows)(const RowSteps<T> &, int threads);
  void (*moments)(const RowMoments<T> &, double *sums, int threads);
  bool (*count_halves)(const T *values, Offset length, std::int8_t *halves, int threads);
  void (*inner_products)(const T *const *vectors, int count, const T *weights, Offset length,
                         double *out, int threads);
  void (*multiplier_update)(const Splitting<T> &, double *sums, int threads);
  void (*walsh_sampled)(Pattern, const T *left, const T *right, int width, T *out, int threads);
  void (*walsh_product)(Pattern, const T *values, const T *right, int width, Offset shares, T *out,
                        int threads);
  void (*best_columns)(const Ranking<T> &, int threads);
  void (*byte_product)(const std::int8_t *matrix, Offset rows, int width, const T *vector, T *out,
                       int threads);
  void (*descend_shared)(const T *gram, const T *targets, const T *start, Offset rows, int width,
                         int sweeps, T *out, int threads);
  void (*onto_basis)(const T *basis, int count, Offset length, const T *block, int width,
                     Offset shares, T *out, int threads);
  void (*less_basis)(const T *basis, int count, Offset length, const T *block, int width,
                     const T *coefficients, T *out, int threads);
  void (*condition_rows)(const Conditionals<T> &, int threads);
};

namespace portable {
template <class T> Kernels<T> kernels();
}
namespace avx2 {
template <class T> Kernels<T> kernels();
}
namespace avx512 {
template <class T> Kernels<T> kernels();
}

} // namespace gnlr
