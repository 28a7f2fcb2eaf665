// Passes over some entries of a row, which multiply by its system without forming it. With f the
// row of the design that an entry names, each takes the dot products f·x for a chunk of entries,
// and then sums multiples of those same f, which are by now in the first-level cache.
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

// Other is a Gathered.
template <class T, class Other> class EntryPasses {
  using V = Vector<T>;
  using Word = typename Other::Word;
  static constexpr int W = kLanes<T>, kAhead = EntryWindow<T>::kAhead;
  static constexpr int kMostChunk = 256, kChunkBytes = 16 << 10;
  static constexpr int kAtOnce = smaller(W, 8); // rows, whose addresses all fit in registers

public:
  EntryPasses(const RowSystems<T> &systems, const Other &other, const EntryWindow<T> &window)
      : window_(window), row_bytes_(other.row_bytes), vectors_(other.vectors),
        chunk_(smaller(kMostChunk, larger(32, kChunkBytes / int(row_bytes_) / W * W))),
        bias_(systems.other.biased ? systems.other.rank : -1),
        bias_lane_(lane_numbers<T>() == T(bias_ % W) ? V{} + 1 : V{}) {}

  // `Cold` says that the rows of these entries are not yet in the cache.
  template <Pass P, bool Cold>
  __attribute__((noinline)) void add(Stretch<T> stretch, const V *x, PassSums<T> &sums) {
    // As many vectors as leave room for their sums, of which there are three or one.
    constexpr int kPanel = P == Pass::kResiduals ? kRegisters / 4 : 8;
    const T bias = bias_ < 0 ? T(0) : x[bias_ / W][bias_ % W];
    V residual = {}, energy = {};
    for (int entry = stretch.begin; entry < stretch.end; entry += chunk_) {
      const int count = smaller(chunk_, stretch.end - entry);
      take_residuals<P, Cold>(entry, count, x, bias, residual, energy);
      if constexpr (has_sums(P))
        for (int first = 0; first < vectors_; first += kPanel)
          with_constant<kPanel>(vectors_ - first, [&](auto vectors) {
            add_panel<P, vectors()>(entry, count, first, sums);
          });
    }
    sums.energy += sum_lanes<T>(energy);
    if constexpr (P == Pass::kResiduals)
      sums.weight += stretch.weight;
    if (has_sums(P) && bias_ >= 0) {
      sums.weighted[bias_ / W] += bias_lane_ * sum_lanes<T>(residual);
      if (P == Pass::kResiduals) {
        sums.squares[bias_ / W] += bias_lane_ * stretch.weight;
        sums.neighbours[bias_ / W] += bias_lane_ * stretch.bias;
      }
    }
  }

private:
  static GNLR_INLINE V read(const char *row, Offset bytes) {
    return widened(*reinterpret_cast<const Word *>(row + bytes));
  }

  // Keeps each w r of a chunk, and adds up those and w r².
  template <Pass P, bool Cold>
  GNLR_INLINE void take_residuals(int entry, int count, const V *x, T bias, V &residual,
                                  V &energy) {
    const Offset row_bytes = row_bytes_;
    const char *const *const rows = window_.rows + entry;
    for (Offset e = 0; e < count; e += W) {
      for (Offset line = 0; Cold && line < row_bytes; line += kCacheLine)
        GNLR_UNROLL for (int k = 0; k < W; ++k) {
          __builtin_prefetch(opaque(rows + e)[kAhead + k] + line);
        }
      store(residuals_ + e, dots(rows + e, row_bytes, x));
    }
    const T *const targets = window_.targets + entry, *const weights = window_.weights + entry;
    for (Offset e = 0; e < count; e += W) {
      V r = load(residuals_ + e) + bias;
      if constexpr (P == Pass::kResiduals || P == Pass::kErrors)
        r = load(targets + e) - r;
      const V weighted = load(weights + e) * r;
      energy += weighted * r;
      if constexpr (has_sums(P))
        residual += weighted, store(residuals_ + e, weighted);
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
  template <Pass P, int Vectors>
  __attribute__((noinline)) void add_panel(int entry, int count, int first,
                                           PassSums<T> &sums) const {
    V weighted[Vectors] = {}, squares[Vectors] = {}, neighbours[Vectors] = {};
    const char *const *const rows = window_.rows + entry;
    const T *const weights = window_.weights + entry;
#pragma GCC unroll 2
    for (Offset e = 0; e < count; ++e) {
      const char *const panel = opaque(rows[e] + first * sizeof(Word));
      GNLR_UNROLL for (int v = 0; v < Vectors; ++v) {
        const V f = read(panel, v * sizeof(Word));
        if constexpr (P == Pass::kResiduals) {
          const V held = in_register(f), wf = in_register(weights[e] * held);
          weighted[v] += residuals_[e] * held;
          squares[v] += wf * held;
          neighbours[v] += wf;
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

  const EntryWindow<T> &window_;
  const Offset row_bytes_;
  const int vectors_, chunk_, bias_;
  const V bias_lane_;
  alignas(V) T residuals_[kMostChunk];
};

} // namespace gnlr::GNLR_ISA
