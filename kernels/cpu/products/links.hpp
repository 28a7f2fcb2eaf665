// Products of two sparse matrices, which follow links from a row to its columns and on to theirs.
// They are bound by memory's latency, so one copy serves every instruction set.
#pragma once

#include <algorithm>
#include <vector>

#include "runtime.hpp"

namespace gnlr {

struct SparseRows {
  Pattern pattern;
  const float *values; // optional

  template <class Body> void for_each_entry(Offset row, Body body) const {
    pattern.for_each_chunk(row, pattern.offsets[row], pattern.offsets[row + 1],
                           [&](Offset first, const Index *columns, int length) {
                             for (int e = 0; e < length; ++e)
                               body(columns[e], values ? values[first + e] : 1.0f);
                           });
  }
};

// Calls body(column, term) for each term of one row of left * right.
template <class Body> void for_each_term(SparseRows left, SparseRows right, Offset row, Body body) {
  left.for_each_entry(row, [&](Index link, float weight) {
    right.for_each_entry(link, [&](Index column, float value) { body(column, weight * value); });
  });
}

inline void dense_product(SparseRows left, SparseRows right, Offset width, float *out,
                          int threads) {
  threads = threads_worth(0.1 * left.pattern.rows * width, threads);
  parallel_for(left.pattern.rows, threads, [&](Offset row) {
    float *sums = out + row * width;
    std::fill_n(sums, width, 0.0f);
    for_each_term(left, right, row, [=](Index column, float term) { sums[column] += term; });
  });
}

// One row's sums. Its size follows the number of terms, so a wide matrix costs nothing more.
class SparseSums {
public:
  struct Sum {
    Index column;
    float value;
  };

  void reset(Offset terms, Offset width) {
    for (bits_ = 4; Offset(1) << bits_ < 2 * std::min(terms, width);)
      ++bits_;
    places_.assign(std::size_t(1) << bits_, -1);
    sums.clear();
  }

  void add(Index column, float term) {
    std::size_t slot = std::uint64_t(column) * 0x9E3779B97F4A7C15u >> (64 - bits_);
    while (places_[slot] >= 0 && sums[places_[slot]].column != column)
      slot = (slot + 1) & (places_.size() - 1);
    if (places_[slot] >= 0) {
      sums[places_[slot]].value += term;
    } else {
      places_[slot] = Index(sums.size());
      sums.push_back({column, term});
    }
  }

  std::vector<Sum> sums;

private:
  int bits_;
  std::vector<Index> places_;
};

// The `count` largest numbers in each row of left * right * diag(scales), and then zeros.
inline void strongest_products(SparseRows left, SparseRows right, const float *scales, Offset width,
                               Offset count, Index *columns, float *values, int threads) {
  const auto is_stronger = [](SparseSums::Sum a, SparseSums::Sum b) {
    return a.value > b.value || (a.value == b.value && a.column < b.column);
  };
  Tasks rows(left.pattern.rows);
  run_workers(threads_worth(20.0 * left.pattern.entries(), threads), [&] {
    SparseSums table;
    auto &sums = table.sums;
    for (Offset row; rows.take(row);) {
      Offset terms = 0;
      const Offset *offsets = right.pattern.offsets;
      left.for_each_entry(row,
                          [&](Index link, float) { terms += offsets[link + 1] - offsets[link]; });
      table.reset(terms, width);
      for_each_term(left, right, row, [&](Index column, float term) { table.add(column, term); });
      for (auto &sum : sums)
        sum.value *= scales[sum.column];
      const Offset kept = std::min<Offset>(count, sums.size());
      std::nth_element(sums.begin(), sums.begin() + kept, sums.end(), is_stronger);
      for (Offset k = 0; k < count; ++k) {
        columns[row * count + k] = k < kept ? sums[k].column : 0;
        values[row * count + k] = k < kept ? sums[k].value : 0;
      }
    }
  });
}

} // namespace gnlr
