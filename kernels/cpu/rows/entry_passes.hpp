// Passes over some entries of a row, which multiply by its system without forming it. With f the
// row of the design that an entry names, each takes the dot products f·x for a chunk of entries,
// and then sums multiples of those same f, which are by now in the first-level cache.
#pragma once

#include "packed.hpp"

namespace gnlr::GNLR_ISA {

enum class Pass {
  kResiduals, // with r = t − f·x: Σ w r², Σ w r f, Σ w f² and Σ w other
  kProduct,   // with r = f·x: Σ w r² and Σ w r f
  kCurvature, // with r = f·x: Σ w r²
};

// What passes add to. Each array has the layout of a row of the solution, padded with zeros.
template <class T> struct PassSums {
  Vector<T> *weighted, *squares, *neighbours;
  double energy;
};

template <class T, bool Weighted> class EntryPasses {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;
  static constexpr int kMostChunk = 64;
  static constexpr int kMostKept = 2048;        // weights, which a short row gathers only once
  static constexpr int kPanel = kRegisters / 4; // vectors, of each of up to three sums
  static constexpr int kAtOnce = smaller(W, 8); // rows, whose addresses all fit in registers

public:
  EntryPasses(const RowSystems<T> &systems, const Packed<T> &other)
      : systems_(systems), rows_(reinterpret_cast<const char *>(other.row(0))),
        biases_(other.biases(0)), row_bytes_(other.vectors * kVectorBytes), vectors_(other.vectors),
        chunk_(row_bytes_ <= 128 ? kMostChunk : kMostChunk / 2),
        bias_vector_(systems.other.rank / W) {
    for (int lane = 0; lane < W; ++lane) {
      lanes_[lane] = T(lane);
      bias_lane_[lane] = systems.other.biased && lane == systems.other.rank % W;
    }
  }

  // `Cold` says that the rows of these entries are not yet in the cache. If it is false, the last
  // pass was over the same entries.
  template <Pass P, bool Cold>
  __attribute__((noinline)) void add(Entries entries, const V *x, PassSums<T> &sums) {
    const T bias = systems_.other.biased ? x[bias_vector_][systems_.other.rank % W] : T(0);
    LaneSums lanes = {};
    const bool is_kept = entries.end - entries.begin <= kMostKept;
    for (Offset entry = entries.begin; entry < entries.end; entry += chunk_) {
      const int count = int(smaller<Offset>(chunk_, entries.end - entry));
      const Index *columns = systems_.pattern.indices + entry;
      const Index *ahead = columns + smaller<Offset>(chunk_, entries.horizon - entry - count);
      take_dots<Cold && P == Pass::kCurvature>(columns, ahead, count, x);
      T *const weights = weights_ + (Weighted && is_kept ? entry - entries.begin : 0);
      sums.energy += take_residuals<P>(entry, count, bias, lanes, weights, is_kept && !Cold);
      if constexpr (P != Pass::kCurvature)
        for (int first = 0; first < vectors_; first += kPanel)
          with_constant<kPanel>(vectors_ - first, [&](auto vectors) {
            add_panel<P, Cold, vectors()>(columns, ahead, count, first, weights, sums);
          });
    }
    if (P != Pass::kCurvature && systems_.other.biased) {
      sums.weighted[bias_vector_] += bias_lane_ * sum_lanes<T>(lanes.residual);
      if (P == Pass::kResiduals) {
        sums.squares[bias_vector_] += bias_lane_ * sum_lanes<T>(lanes.weight);
        sums.neighbours[bias_vector_] += bias_lane_ * sum_lanes<T>(lanes.bias);
      }
    }
  }

  // For callers that read entries in too many streams for the processor to follow.
  template <Pass P> GNLR_INLINE void prefetch_entries(Offset first) const {
    const Offset end = smaller(first + 2 * kMostChunk, systems_.pattern.entries());
    for (Offset e = first; e < end; e += kCacheLine / sizeof(T)) {
      __builtin_prefetch(systems_.pattern.indices + e);
      if (P == Pass::kResiduals && systems_.values.plain)
        __builtin_prefetch(systems_.values.plain + e);
      if (P == Pass::kResiduals && systems_.values.halves)
        __builtin_prefetch(systems_.values.halves + e);
      if (Weighted && systems_.weights)
        __builtin_prefetch(systems_.weights + e);
    }
  }

private:
  struct LaneSums {
    V residual, weight, bias;
  };

  static GNLR_INLINE const V *at(const char *start, Offset bytes) {
    return reinterpret_cast<const V *>(start + bytes);
  }

  template <bool Prefetching>
  GNLR_INLINE void take_dots(const Index *columns, const Index *ahead, int count, const V *x) {
    const char *const rows = rows_;
    const Offset row_bytes = row_bytes_;
    int e = 0;
    for (; e + W <= count; e += W) {
      for (Offset line = 0; Prefetching && line < row_bytes; line += kCacheLine) {
        const char *const lines = opaque(rows + line);
        GNLR_UNROLL for (int k = 0; k < W; ++k) {
          __builtin_prefetch(lines + ahead[e + k] * row_bytes);
        }
      }
      store(residuals_ + e, dots(rows, row_bytes, x, [&](int k) { return columns[e + k]; }));
    }
    if (e < count)
      store(residuals_ + e,
            dots(rows, row_bytes, x, [&](int k) { return columns[smaller(e + k, count - 1)]; }));
  }

  template <class Column>
  static GNLR_INLINE V dots(const char *rows, Offset row_bytes, const V *x, Column column) {
    V sums[W];
    GNLR_UNROLL for (int first = 0; first < W; first += kAtOnce) {
      Offset places[kAtOnce];
      GNLR_UNROLL for (int k = 0; k < kAtOnce; ++k) {
        places[k] = column(first + k) * row_bytes;
        sums[first + k] = x[0] * *at(rows, places[k]);
      }
      const V *part = x + 1;
      for (const char *start = rows + sizeof(V); start != rows + row_bytes; start += sizeof(V)) {
        const char *const hidden = opaque(start);
        const V numbers = *part++;
        GNLR_UNROLL for (int k = 0; k < kAtOnce; ++k) {
          sums[first + k] += numbers * *at(hidden, places[k]);
        }
      }
    }
    return sum_each<T>(sums);
  }

  // Turns the chunk's dot products into w r, and gives Σ w r².
  template <Pass P>
  GNLR_INLINE T take_residuals(Offset entry, int count, T bias, LaneSums &lanes, T *weights,
                               bool is_known) {
    const RowSystems<T> systems = systems_; // a copy that the stores cannot alias
    const T *const all_biases = biases_;
    V energy = {};
    const auto take = [&](int e, int left) __attribute__((always_inline)) {
      V r = load(residuals_ + e) + bias, w = V{} + 1;
      if constexpr (Weighted)
        w = is_known ? load(weights + e) : load_weights(systems, entry + e, left);
      else if (left < W)
        w = lanes_ < T(left) ? w : V{};
      if constexpr (P == Pass::kResiduals) {
        if constexpr (Weighted)
          store(weights + e, w);
        const V biases = gather(all_biases, systems.pattern.indices + entry + e, left);
        r = systems.values ? load_values(systems, entry + e, left) - biases - r : -r;
        lanes.weight += w;
        lanes.bias += w * biases;
      }
      energy += w * r * r;
      lanes.residual += w * r;
      store(residuals_ + e, w * r);
    };
    int e = 0;
    for (; e + W <= count; e += W)
      take(e, W);
    if (e < count)
      take(e, count - e);
    return sum_lanes<T>(energy);
  }

  // Summing each chunk from zero keeps long rows accurate in single precision.
  template <Pass P, bool Cold, int Vectors>
  GNLR_INLINE void add_panel(const Index *columns, const Index *ahead, Offset count, int first,
                             const T *weights, PassSums<T> &sums) const {
    V weighted[Vectors] = {}, squares[Vectors] = {}, neighbours[Vectors] = {};
    const char *const panel = opaque(rows_ + first * sizeof(V));
    const Offset row_bytes = row_bytes_;
#pragma GCC unroll 2
    for (Offset e = 0; e < count; ++e) {
      if constexpr (Cold)
        prefetch<T>(opaque(at(panel, ahead[e] * row_bytes)), Vectors);
      const V *row = opaque(at(panel, columns[e] * row_bytes));
      GNLR_UNROLL for (int v = 0; v < Vectors; ++v) {
        if constexpr (P == Pass::kResiduals) {
          const V f = in_register(row[v]), wf = Weighted ? weights[e] * f : f;
          weighted[v] += residuals_[e] * f;
          squares[v] += wf * f;
          neighbours[v] += wf;
        } else { // two sums, so that neither waits for its own last addition
          weighted[v] += residuals_[e] * row[v];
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

  const RowSystems<T> &systems_;
  const char *const rows_;
  const T *const biases_;
  const Offset row_bytes_;
  const int vectors_, chunk_, bias_vector_;
  V lanes_, bias_lane_;
  alignas(V) T residuals_[kMostChunk], weights_[Weighted ? kMostKept : 1];
};

} // namespace gnlr::GNLR_ISA
