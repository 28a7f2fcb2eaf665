// The normal equations of one row: G = Σ w f fᵀ and Σ w t f, over the rows f of the other
// factor that its entries name. A chunk of entries at a time, those rows are copied side
// by side, where they cannot evict each other from the first-level cache. Tiles of G then pass
// over the copy, and prefetch the next chunk as they go.
#pragma once

#include "packed.hpp"

namespace gnlr::GNLR_ISA {

template <class T> struct RowSums {
  T weight, target, target_squared, bias; // each is Σ w times its name

  void operator+=(RowSums more) {
    weight += more.weight, target += more.target;
    target_squared += more.target_squared, bias += more.bias;
  }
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
        chunk_(other.vectors * kVectorBytes <= 256 ? kMostChunk : kMostChunk / 2),
        staged_(sizeof(V) * kMostChunk * other.vectors) {}

  RowSums<T> build(Offset row, V *block) {
    const Pattern pattern = systems_.pattern;
    return add({row, pattern.offsets[row], pattern.offsets[row + 1], pattern.entries()}, block,
               true);
  }

  // Adds these entries to the block or, if it is `fresh`, overwrites it.
  RowSums<T> add(Entries entries, V *block, bool fresh) {
    const Offset end = entries.end;
    Offset entry = entries.begin;
    weight_ = target_ = target_squared_ = bias_ = V{};
    first_chunk_ = fresh;
    do { // an empty row makes one empty pass, which clears the block
      count_ = int(smaller<Offset>(chunk_, end - entry));
      gather(entries, entry);
      stage(block);
      add_triangle(block);
      while (prefetched_bytes_ < row_bytes_)
        for_each_entry([] {});
      first_chunk_ = false;
      entry += count_;
    } while (entry < end);
    return {sum_lanes<T>(weight_), sum_lanes<T>(target_), sum_lanes<T>(target_squared_),
            sum_lanes<T>(bias_)};
  }

private:
  void gather(Entries entries, Offset entry) {
    const int count = count_;
    columns_.load(systems_.pattern, entries, entry, count, chunk_);
    const Index *const columns = columns_.own, *const ahead = columns_.ahead;
    prefetched_bytes_ = 0;
    const T *const biases = other_.biases(0);
    for (int e = 0; e < count; ++e) {
      biases_[e] = biases[columns[e]];
      prefetch_to_second_level(biases + ahead[e]);
    }
    for (int e = 0; e < count; e += W) {
      const V w = load_weights(systems_, entry + e, columns + e, count - e),
              bias = load(biases_ + e);
      const V t = systems_.values ? load_values(systems_, entry + e, count - e) - bias : V{};
      *reinterpret_cast<V *>(weights_ + e) = w;
      *reinterpret_cast<V *>(weighted_targets_ + e) = w * t;
      if (systems_.is_weighted())
        *reinterpret_cast<V *>(root_weights_ + e) = square_root<T>(w);
      weight_ += w;
      target_ += w * t;
      target_squared_ += w * t * t;
      bias_ += w * bias;
    }
  }

  // One pass over the chunk, which also prefetches one more cache line of each row to come.
  template <class Body> GNLR_INLINE void for_each_entry(Body body) {
    const Offset count = count_, row_bytes = row_bytes_;
    if (prefetched_bytes_ < row_bytes) {
      const char *line = opaque(reinterpret_cast<const char *>(other_.row(0)) + prefetched_bytes_);
      const Index *ahead = columns_.ahead;
#pragma GCC unroll 2
      for (Offset e = 0; e < count; ++e) {
        prefetch_to_second_level(line + ahead[e] * row_bytes);
        body();
      }
      prefetched_bytes_ += kCacheLine;
    } else {
#pragma GCC unroll 2
      for (Offset e = 0; e < count; ++e)
        body();
    }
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

  // Copies √w f, since w f fᵀ = (√w f)(√w f)ᵀ, and sums the extras on the way.
  template <int Vectors, bool Weighted, bool WithVariance> void stage_tile(V *block, int first) {
    V sums[WithVariance ? kExtras : kVariance][Vectors] = {};
    const Offset vectors = other_.vectors, stride = other_.stride;
    const V *const rows = other_.row(0) + first;
    const Index *const columns = columns_.own;
    V *staged = staged_.as<V>() + first;
    for (Offset e = 0, count = count_; e < count; ++e) {
      const V *row = opaque(rows + columns[e] * stride), *variances = opaque(row + vectors);
      const T w = Weighted ? weights_[e] : 1, root = Weighted ? root_weights_[e] : 1;
      const T target = weighted_targets_[e];
      GNLR_UNROLL for (int v = 0; v < Vectors; ++v) {
        const V f = row[v];
        sums[kSum][v] += w * f;
        sums[kTarget][v] += target * f;
        if constexpr (WithVariance)
          sums[kVariance][v] += w * variances[v];
        staged[v] = root * f;
      }
      staged += vectors;
    }
    add_to(block + Block::extra_row(kSum) * other_.vectors + first, sums);
  }

  void stage(V *block) {
    constexpr int kMost = kRegisters / 8;
    for (int first = 0; first < other_.vectors; first += kMost)
      with_constant<kMost>(other_.vectors - first, [&](auto vectors) {
        with_flag(systems_.is_weighted(), [&](auto weighted) {
          with_flag(systems_.other_variance, [&](auto uncertain) {
            stage_tile<vectors(), weighted(), uncertain()>(block, first);
          });
        });
      });
  }

  template <int Rows, int Vectors> void add_tile(V *block, Offset top, Offset first) {
    V sums[Rows][Vectors] = {};
    const Offset vectors = other_.vectors;
    const V *across = staged_.as<V>() + first;
    const T *down = staged_.as<T>() + top;
    for_each_entry([&]() __attribute__((always_inline)) {
      GNLR_UNROLL for (int i = 0; i < Rows; ++i) {
        GNLR_UNROLL for (int v = 0; v < Vectors; ++v) { sums[i][v] += down[i] * across[v]; }
      }
      across = opaque(across + vectors), down = opaque(down + vectors * W);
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

  const RowSystems<T> &systems_;
  const Packed<T> &other_;
  const int row_bytes_, chunk_;
  Memory staged_;

  V weight_, target_, target_squared_, bias_;
  alignas(V) T weights_[kMostChunk], root_weights_[kMostChunk], weighted_targets_[kMostChunk];
  alignas(V) T biases_[kMostChunk] = {};
  ChunkColumns<kMostChunk> columns_;
  int count_, prefetched_bytes_;
  bool first_chunk_;
};

} // namespace gnlr::GNLR_ISA
