// The normal equations of one row: G = Σ w f fᵀ and Σ w t f, over the rows f of the other
// factor that its entries name. Each f is fetched from memory once; the passes over a chunk
// of entries then find it in the first-level cache, and prefetch the next chunk as they go.
#pragma once

#include "packed.hpp"

namespace gnlr::GNLR_ISA {

template <class T> struct RowSums {
  T weight, target, target_squared, bias; // each is Σ w times its name
};

// A block is a matrix of `vectors` vectors to the row: the lower triangle of G, and below it
// Σ w f, Σ w t f and Σ w var f.
template <class T> struct GramBlock {
  enum Extra { kSum, kTarget, kVariance, kExtras };

  GramBlock(int rank, int vectors) : even_rank(rank + rank % 2), vectors(vectors) {}
  Offset block_size() const { return Offset(even_rank + kExtras) * vectors; }
  Offset extra_row(Extra extra) const { return even_rank + extra; }

  const int even_rank, vectors;
};

template <class T> class GramBuilder : public GramBlock<T> {
  using V = Vector<T>;
  using Block = GramBlock<T>;
  using Block::kSum, Block::kTarget, Block::kVariance, Block::kExtras, Block::even_rank;
  static constexpr int W = kLanes<T>;
  static constexpr int kMostChunk = 64;
  static constexpr int kPanel = smaller(W, kRegisters / 4); // Gram rows in a tile
  static constexpr int kMostVectors = 3;                    // and vectors across it

public:
  GramBuilder(const RowSystems<T> &systems, const Packed<T> &other)
      : Block(systems.other.rank, other.vectors), systems_(systems), other_(other),
        row_bytes_(other.stride * kVectorBytes),
        chunk_(row_bytes_ <= 256 ? kMostChunk : kMostChunk / 2),
        scaled_(systems.weights ? sizeof(V) * kMostChunk * other.vectors : 0) {}

  RowSums<T> build(Offset row, V *block) {
    const Offset end = systems_.pattern.offsets[row + 1];
    Offset entry = systems_.pattern.offsets[row];
    weight_ = target_ = target_squared_ = bias_ = V{};
    first_chunk_ = true;
    do { // an empty row makes one empty pass, which clears the block
      count_ = int(smaller<Offset>(chunk_, end - entry));
      gather(entry);
      add_extras(block);
      if (systems_.weights)
        scale_by_root_weights();
      add_triangle(block);
      while (prefetched_bytes_ < row_bytes_)
        for_each_entry([](int) {});
      first_chunk_ = false;
      entry += count_;
    } while (entry < end);
    return {sum_lanes<T>(weight_), sum_lanes<T>(target_), sum_lanes<T>(target_squared_),
            sum_lanes<T>(bias_)};
  }

private:
  void gather(Offset entry) {
    const Pattern pattern = systems_.pattern;
    const Index *columns = pattern.indices + entry;
    const int count = count_;
    ahead_ = pattern.indices + smaller(entry + chunk_, pattern.entries() - count);
    prefetched_bytes_ = 0;
    const V *const rows = other_.row(0);
    const T *const biases = other_.biases(0);
    const Index *const ahead = ahead_;
    const Offset stride = other_.stride;
    for (int e = 0; e < count; ++e) {
      rows_[e] = rows + columns[e] * stride;
      biases_[e] = biases[columns[e]];
      prefetch_to_second_level(biases + ahead[e]);
    }
    for (int e = 0; e < count; e += W) {
      const T *weights = systems_.weights ? systems_.weights + entry + e : kOnes;
      const V w = load_first(weights, count - e), bias = load(biases_ + e);
      const V t = systems_.values ? load_first(systems_.values + entry + e, count - e) - bias : V{};
      *reinterpret_cast<V *>(weights_ + e) = w;
      *reinterpret_cast<V *>(weighted_targets_ + e) = w * t;
      weight_ += w;
      target_ += w * t;
      target_squared_ += w * t * t;
      bias_ += w * bias;
    }
  }

  // One pass over the chunk, which also prefetches one more cache line of each row to come.
  template <class Body> GNLR_INLINE void for_each_entry(Body body) {
    const char *line = opaque(reinterpret_cast<const char *>(other_.row(0)) +
                              smaller(prefetched_bytes_, row_bytes_ - kVectorBytes));
    const Index *ahead = ahead_;
    const Offset count = count_, row_bytes = row_bytes_;
    for (Offset e = 0; e < count; ++e) {
      prefetch_to_second_level(line + ahead[e] * row_bytes);
      body(e);
    }
    prefetched_bytes_ += kCacheLine;
  }

  // Summing each chunk from zero keeps long rows accurate in single precision.
  template <int Rows, int Vectors> GNLR_INLINE void add_to(V *to, const V (&sums)[Rows][Vectors]) {
    const Offset stride = other_.vectors;
    const bool first = first_chunk_;
    GNLR_UNROLL for (int i = 0; i < Rows; ++i) {
      GNLR_UNROLL for (int v = 0; v < Vectors; ++v) {
        to[i * stride + v] = first ? sums[i][v] : to[i * stride + v] + sums[i][v];
      }
    }
  }

  template <int Vectors, bool WithVariance> void add_extras_tile(V *block, int first) {
    V sums[WithVariance ? kExtras : kVariance][Vectors] = {};
    const Offset vectors = other_.vectors;
    for_each_entry([&](Offset e) __attribute__((always_inline)) {
      const V *row = opaque(rows_[e] + first), *variances = opaque(row + vectors);
      GNLR_UNROLL for (int v = 0; v < Vectors; ++v) {
        sums[kSum][v] += weights_[e] * row[v];
        sums[kTarget][v] += weighted_targets_[e] * row[v];
        if constexpr (WithVariance)
          sums[kVariance][v] += weights_[e] * variances[v];
      }
    });
    add_to(block + Block::extra_row(kSum) * other_.vectors + first, sums);
  }

  void add_extras(V *block) {
    constexpr int kMost = kRegisters / 8;
    for (int first = 0; first < other_.vectors; first += kMost)
      with_constant<kMost>(other_.vectors - first, [&](auto vectors) {
        if (systems_.other_variance)
          add_extras_tile<vectors(), true>(block, first);
        else
          add_extras_tile<vectors(), false>(block, first);
      });
  }

  // w f fᵀ = (√w f)(√w f)ᵀ, so the tiles need not know of weights.
  void scale_by_root_weights() {
    for (int e = 0; e < count_; ++e) {
      const T root = T(__builtin_sqrt(weights_[e]));
      V *scaled = scaled_.as<V>() + e * other_.vectors;
      for (int v = 0; v < other_.vectors; ++v)
        scaled[v] = root * rows_[e][v];
      rows_[e] = scaled;
    }
  }

  template <int Rows, int Vectors> void add_tile(V *block, Offset top, Offset first) {
    V sums[Rows][Vectors] = {};
    for_each_entry([&](Offset e) __attribute__((always_inline)) {
      const V *across = opaque(rows_[e] + first);
      const T *down = opaque(reinterpret_cast<const T *>(rows_[e]) + top);
      GNLR_UNROLL for (int i = 0; i < Rows; ++i) {
        GNLR_UNROLL for (int v = 0; v < Vectors; ++v) { sums[i][v] += down[i] * across[v]; }
      }
    });
    add_to(block + top * other_.vectors + first, sums);
  }

  void add_triangle(V *block) {
    with_constant<W, 2>(even_rank, [&](auto rows) { add_tile<rows(), 1>(block, 0, 0); });
    for (int top = W; top < even_rank; top += kPanel) {
      const int across = top / W + 1;
      for (int first = 0, step; first < across; first += step) {
        // A last tile one vector wide would wait on its loads, so four are split evenly.
        step = across - first == kMostVectors + 1 ? 2 : smaller(kMostVectors, across - first);
        with_constant<kPanel, 2>(even_rank - top, [&](auto rows) {
          constexpr int kRows = rows();
          if (step == 2)
            add_tile<kRows, 2>(block, top, first);
          else
            add_tile<kRows, kMostVectors>(block, top, first);
        });
      }
    }
  }

  static constexpr T kOnes[16] = {1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1};

  const RowSystems<T> &systems_;
  const Packed<T> &other_;
  const int row_bytes_, chunk_;
  Memory scaled_;

  V weight_, target_, target_squared_, bias_;
  alignas(V) T weights_[kMostChunk], weighted_targets_[kMostChunk];
  alignas(V) T biases_[kMostChunk] = {};
  const V *rows_[kMostChunk];
  const Index *ahead_;
  int count_, prefetched_bytes_;
  bool first_chunk_;
};

} // namespace gnlr::GNLR_ISA
