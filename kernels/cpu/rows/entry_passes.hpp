// Passes over some entries of a row, which multiply by its system without forming it. With f the
// row of the design that an entry names, each takes the dot products f·x for a chunk of entries,
// and then sums multiples of those same f, which are by now in the first-level cache.
//
// Each f was gathered with the root of its column's weight in it, which saves a multiplication.
#pragma once

#include "gathered.hpp"
#include "rows/entry_window.hpp"

namespace gnlr::GNLR_ISA {

enum class Pass {
  kResiduals, // with r = t − f·x: Σ w r², Σ w r f, Σ w f² and Σ w other
  kProduct,   // with r = f·x: Σ w r² and Σ w r f
  kErrors,    // with r = t − f·x: Σ w r²
  kCurvature, // with r = f·x: Σ w r²
};

constexpr bool has_sums(Pass pass) { return pass == Pass::kResiduals || pass == Pass::kProduct; }

// What passes add to. Each array has the layout of a row of the solution, padded with zeros.
template <class T> struct PassSums {
  Vector<T> *weighted, *squares, *neighbours;
  double energy;
  T weight; // Σ w
};

// All that an entry takes from the other factor besides its row, in one place.
template <class T> class ColumnTerms {
public:
  // The last pair is for padding.
  explicit ColumnTerms(const RowSystems<T> &systems)
      : memory_(sizeof(T) * 2 * (systems.other.rows + 1)) {
    T *pair = memory_.as<T>();
    for (Offset i = 0; i < systems.other.rows; ++i) {
      *pair++ = systems.other.bias(i);
      *pair++ = systems.other_weights ? T(__builtin_sqrt(systems.other_weights[i])) : T(1);
    }
    pair[0] = pair[1] = 0;
  }

  // For each column, its bias and the root of its weight.
  const T *pairs() const { return memory_.as<T>(); }

private:
  const Memory memory_;
};

// Other is a Gathered.
template <class T, class Other> class EntryPasses {
  using V = Vector<T>;
  using Word = typename Other::Word;
  static constexpr int W = kLanes<T>, kAhead = EntryWindow<T>::kAhead;
  static constexpr int kAtOnce = smaller(W, 8); // rows, whose addresses all fit in registers

public:
  EntryPasses(const RowSystems<T> &systems, const Other &other, const ColumnTerms<T> &terms,
              EntryWindow<T> &window)
      : window_(window), pairs_(terms.pairs()), row_bytes_(other.row_bytes),
        vectors_(other.vectors), chunk_(row_bytes_ <= 128 ? kAhead : kAhead / 2),
        bias_(systems.other.biased ? systems.other.rank : -1), has_values_(systems.values),
        has_weights_(systems.weights),
        bias_lane_(lane_numbers<T>() == T(bias_ % W) ? V{} + 1 : V{}) {}

  // `Cold` says that this is the first pass over the span, so that its rows are not yet in the
  // cache, and the window has no `roots` for them.
  template <Pass P, bool Cold>
  __attribute__((noinline)) void add(Span span, const V *x, PassSums<T> &sums) {
    // As many vectors as leave room for their sums, of which there are three or one.
    constexpr int kPanel = P == Pass::kResiduals ? kRegisters / 4 : 8;
    const T bias = bias_ < 0 ? T(0) : x[bias_ / W][bias_ % W];
    LaneSums lanes = {};
    for (int entry = span.begin; entry < span.end; entry += chunk_) {
      const int count = smaller(chunk_, span.end - entry);
      take_dots<Cold && !has_sums(P)>(entry, count, x);
      take_residuals<P, Cold>(entry, count, bias, lanes);
      if constexpr (has_sums(P))
        for (int first = 0; first < vectors_; first += kPanel)
          with_constant<kPanel>(vectors_ - first, [&](auto vectors) {
            if (P == Pass::kResiduals && has_weights_)
              add_panel<P, Cold, vectors(), true>(entry, count, first, sums);
            else
              add_panel<P, Cold, vectors(), false>(entry, count, first, sums);
          });
    }
    sums.energy += sum_lanes<T>(lanes.energy);
    const T weight = sum_lanes<T>(lanes.weight);
    if constexpr (P == Pass::kResiduals)
      sums.weight += weight;
    if (has_sums(P) && bias_ >= 0) {
      sums.weighted[bias_ / W] += bias_lane_ * sum_lanes<T>(lanes.residual);
      if (P == Pass::kResiduals) {
        sums.squares[bias_ / W] += bias_lane_ * weight;
        sums.neighbours[bias_ / W] += bias_lane_ * sum_lanes<T>(lanes.bias);
      }
    }
  }

private:
  struct LaneSums {
    V residual, energy, weight, bias;
  };

  static GNLR_INLINE V read(const char *row, Offset bytes) {
    return widened(*reinterpret_cast<const Word *>(row + bytes));
  }

  template <bool Prefetching> GNLR_INLINE void take_dots(int entry, int count, const V *x) {
    const Offset row_bytes = row_bytes_, ahead = chunk_;
    const char *const *const rows = window_.rows + entry;
    for (Offset e = 0; e < count; e += W) {
      for (Offset line = 0; Prefetching && line < row_bytes; line += kCacheLine) {
        const char *const *const coming = opaque(rows + e + ahead);
        GNLR_UNROLL for (int k = 0; k < W; ++k) { __builtin_prefetch(coming[k] + line); }
      }
      store(residuals_ + e, dots(rows + e, row_bytes, x));
    }
  }

  // Turns the chunk's dot products into the multiples of its rows that are summed.
  template <Pass P, bool Cold>
  GNLR_INLINE void take_residuals(int entry, int count, T bias, LaneSums &lanes) {
    constexpr bool kHasTargets = P == Pass::kResiduals || P == Pass::kErrors;
    static_assert(Cold || !kHasTargets);
    const bool has_values = has_values_, has_weights = has_weights_;
    const T *const pairs = pairs_, *const values = window_.values + entry;
    const Index *const columns = window_.columns + entry;
    const T *const weights = window_.weights + entry;
    T *const roots = window_.roots + entry;
    for (Offset e = 0; e < count; e += W) {
      V root, biases, added = bias - V{};
      if constexpr (Cold) {
        gather_pairs(pairs, columns + e, biases, root);
        store(roots + e, root);
      } else {
        root = load(roots + e);
      }
      if (kHasTargets && has_values)
        added -= load(values + e) - biases;
      const V r = (kHasTargets ? -1 : 1) * (load(residuals_ + e) + root * added); // times the root
      const V weighted = has_weights ? load(weights + e) * r : r;
      lanes.energy += weighted * r;
      if constexpr (has_sums(P))
        lanes.residual += weighted * root, store(residuals_ + e, weighted);
      if constexpr (P == Pass::kResiduals) {
        const V share = has_weights ? load(weights + e) * root : root;
        store(shares_ + e, share);
        lanes.weight += share * root, lanes.bias += share * root * biases;
      }
    }
  }

  static GNLR_INLINE V dots(const char *const *rows, Offset row_bytes, const V *x) {
    V sums[W];
    GNLR_UNROLL for (int first = 0; first < W; first += kAtOnce) {
      const char *own[kAtOnce];
      GNLR_UNROLL for (int k = 0; k < kAtOnce; ++k) {
        own[k] = opaque(rows[first + k]);
        sums[first + k] = x[0] * read(own[k], 0);
      }
      const V *part = x + 1;
      for (Offset bytes = sizeof(Word); bytes != row_bytes; bytes += sizeof(Word)) {
        const V numbers = *part++;
        GNLR_UNROLL for (int k = 0; k < kAtOnce; ++k) {
          sums[first + k] += numbers * read(own[k], bytes);
        }
      }
    }
    return sum_each<T>(sums);
  }

  // Summing each chunk from zero keeps long rows accurate in single precision.
  template <Pass P, bool Cold, int Vectors, bool Weighted>
  __attribute__((noinline)) void add_panel(int entry, int count, int first,
                                           PassSums<T> &sums) const {
    V weighted[Vectors] = {}, squares[Vectors] = {}, neighbours[Vectors] = {};
    const char *const *const rows = window_.rows + entry;
    const T *const weights = window_.weights + entry;
    const char *const *const coming = rows + chunk_;
    const Index *const coming_columns = window_.columns + entry + chunk_;
    const T *const pairs = pairs_;
#pragma GCC unroll 2
    for (Offset e = 0; e < count; ++e) {
      if constexpr (Cold) { // this loop is the longest, and itself waits for nothing
        prefetch(reinterpret_cast<const Word *>(coming[e]) + first, Vectors);
        if (first == 0)
          __builtin_prefetch(pairs + 2 * Offset(coming_columns[e]));
      }
      const char *const panel = opaque(rows[e] + first * sizeof(Word));
      GNLR_UNROLL for (int v = 0; v < Vectors; ++v) {
        const V f = read(panel, v * sizeof(Word));
        if constexpr (P == Pass::kResiduals) {
          const V held = in_register(f);
          weighted[v] += residuals_[e] * held;
          neighbours[v] += shares_[e] * held;
          squares[v] += (Weighted ? weights[e] * held : held) * held;
        } else {
          weighted[v] += residuals_[e] * f;
          if constexpr (Vectors <= 4) // or each would wait for its own last addition
            std::swap(weighted[v], squares[v]);
        }
      }
    }
    GNLR_UNROLL for (int v = 0; v < Vectors; ++v) {
      if constexpr (P == Pass::kResiduals) {
        sums.weighted[first + v] += weighted[v];
        sums.squares[first + v] += squares[v];
        sums.neighbours[first + v] += neighbours[v];
      } else {
        sums.weighted[first + v] += weighted[v] + squares[v];
      }
    }
  }

  EntryWindow<T> &window_;
  const T *const pairs_;
  const Offset row_bytes_;
  const int vectors_, chunk_, bias_;
  const bool has_values_, has_weights_;
  const V bias_lane_;
  alignas(V) T residuals_[kAhead], shares_[kAhead];
};

} // namespace gnlr::GNLR_ISA
